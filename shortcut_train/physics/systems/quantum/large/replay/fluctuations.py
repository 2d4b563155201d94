"""The replay of an open system's variances and exponential means, by full counting statistics."""

from typing import NamedTuple

import numpy as np
import scipy
from scipy.sparse.linalg import LinearOperator, gmres

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.systems.quantum.large.replay.master_equation import MasterEquation, Passage


class FirstMatrices(NamedTuple):
    """The matrices of the tallies at the start, where H is that `energy`."""

    master: MasterEquation
    energy: Array

    def between_two_ends(self, start: Array) -> list[Array]:
        statistics = self.master.statistics
        energy = _traceless(self.energy)
        moments = [-tally.stored * (energy @ start + start @ energy) / 2 for tally in statistics.variances.values()]
        halves = [_exponential(-tally.stored / 2, energy) for tally in statistics.exponentials.values()]
        return [*moments, *(half @ start @ half for half in halves)]

    def of_a_cycle(self, start: Array) -> list[Array]:
        return self.master.without_tallies(start)[1:]


class Variance(NamedTuple):
    """Of the tally with that `name`. H is `before` at the start, and `after` at the end."""

    master: MasterEquation
    name: str
    before: Array
    after: Array

    def between_two_ends(self, passage: Passage) -> float:
        """The tally also has the energy at the end, less that at the start."""
        stored = self.master.statistics.variances[self.name].stored
        before = stored * _traceless(self.before)
        after = stored * _traceless(self.after)
        start, final = passage.states[0], passage.states[-1]
        first = passage.ends[self.master.lanes[self.name]]
        mean = np.trace(first + after @ final).real
        at_the_ends = np.trace(before @ before @ start + 2 * after @ first + after @ after @ final).real
        return float(passage.totals[f"second {self.name}"] + at_the_ends - mean**2)

    def of_a_cycle(self, passage: Passage) -> float:
        """The second derivative of the logarithm of the tilted period's leading eigenvalue, by perturbation theory."""
        start = passage.states[0]
        lane = self.master.lanes[self.name]
        mean = passage.totals[f"first {self.name}"]

        def period(state: Array, first: Array) -> Passage:
            matrices = self.master.without_tallies(state)
            matrices[lane] = first
            return self.master.passage(matrices)

        def settling(entries: Array) -> Array:
            first = entries.reshape(start.shape)
            return (first - period(0 * start, first).ends[lane] + np.trace(first) * start).ravel()

        operator = LinearOperator((start.size,) * 2, settling, dtype=complex)
        gained = (passage.ends[lane] - mean * start).ravel()
        periodic = gmres(operator, gained, rtol=1e-9, atol=1e-12, restart=120, maxiter=1)[0]
        return period(start, periodic.reshape(start.shape)).totals[f"second {self.name}"] - mean**2


def exponential_mean(stored: float, tilted: Array, before: Array, after: Array) -> float:
    """From the `tilted` state at the end. `stored` is the tally's factor on the change of the energy."""
    shift = np.trace(after - before).real / len(after)
    return float(np.trace(_exponential(stored, after) @ tilted).real * np.exp(stored * shift))


def _traceless(energy: Array) -> Array:
    return energy - np.trace(energy) / len(energy) * np.eye(len(energy))


def _exponential(factor: float, energy: Array) -> Array:
    return scipy.linalg.expm(factor * _traceless(energy))
