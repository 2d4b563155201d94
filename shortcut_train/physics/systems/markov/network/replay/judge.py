"""Following a protocol again, with the work summed from the changes of the energies.

The state is followed by a row z for each variance, which is the mean of its tally X so far, resolved by the state. Then
comes one for each exponential mean, with the mean of exp X. Unlike in the fast path, X grows at the start of each step
by the change of the state's energy, and within the step only by what a jump adds beyond that.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.special import entr, softmax

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.regimes import wanted_end
from shortcut_train.physics.control.goals.of_models import ModelGoals, statistics_of
from shortcut_train.physics.control.goals.tallies import WORK, Jumps, Tally
from shortcut_train.physics.control.scoring.comparison import Replay
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.markov.network.model import NetworkModel
from shortcut_train.physics.systems.markov.network.replay.links import AllLinks, Hops
from shortcut_train.physics.systems.markov.network.replay.solvers import Solvers

_SMALL = 2.0**-7  # the factor on the totals while they ride along, so that they do not add to the matrix's norm
_STEEPEST = 600.0
# Totals whose names no quantity can have. Energies are in k_B T.
_WORK = "total work"
_FORCES = "work of the forces"
_FLOW = "entropy flow"


class Periodic(NamedTuple):
    """Where the fast path says that a cycle begins. The replay checks that all of it comes back."""

    state: Array
    first_moments: dict[str, Array]


class Replayed(NamedTuple):
    replay: Replay
    quantities: dict[str, float]
    unsettled: float  # by how much a cycle's first moments fail to come back


def replay(model: NetworkModel, goals: ModelGoals, protocol: Protocol, periodic: Periodic | None) -> Replayed:
    """`protocol` is `clocked`."""
    return _Judge(model, goals, periodic).run(protocol)


def _square_of(name: str) -> str:
    return f"square of {name}"


class _Judge:
    def __init__(self, model: NetworkModel, goals: ModelGoals, periodic: Periodic | None) -> None:
        self._model = model
        self._quantities = goals.quantities
        self._periodic = periodic
        self._links = links = AllLinks(model)
        statistics = statistics_of(goals)
        self._variances = dict(statistics.variances)
        if periodic:  # what the system stores stays bounded, and so adds nothing in the long run
            self._variances = {name: replace(tally, stored=0.0) for name, tally in self._variances.items()}
        self._exponentials = statistics.exponentials
        self._means = {_WORK: WORK.with_energies_times(model.beta_scale), **statistics.means, **self._variances}
        self._units = {name: self._quantities.total_unit(name) for name in self._quantities.integrals}
        squares = map(_square_of, self._variances)
        self._totals = [*self._means, *squares, _FORCES, _FLOW, *model.baths.heat_names, *self._units]
        self._solvers = Solvers(links.count, links.source, links.target, len(self._totals))

    def run(self, protocol: Protocol) -> Replayed:
        model = self._model
        start = self._periodic.state if self._periodic else self._stated(model.explicit_start, model.points.initial)
        moments = self._periodic.first_moments if self._periodic else dict.fromkeys(self._variances, 0 * start)
        rows = np.array([start, *moments.values(), *[start] * len(self._exponentials)])
        totals = dict.fromkeys(self._totals, 0.0)
        states = [start]
        initial, final = protocol.first_and_last_jump(model.problem)
        energies = self._links.energies(initial)
        for first, last, duration in zip(protocol.values, protocol.along(1), protocol.durations, strict=True):
            before = energies
            energies = self._links.energies(first)
            self._shift(rows, totals, energies - before)
            rows = self._step(rows, totals, energies, (first, last), duration)
            states.append(rows[0].copy())
        self._shift(rows, totals, self._links.energies(final) - energies)
        misses = [
            np.abs(end - totals[name] * rows[0] - z).sum() / (1 + np.abs(z).sum())
            for (name, z), end in zip(moments.items(), rows[1:], strict=False)
        ]
        second = self._summed_up(np.array(states), totals)
        return Replayed(second, self._read(second, rows, totals), max(misses, default=0.0) if self._periodic else 0.0)

    def _stated(self, given: Array | None, point: Array) -> Array:
        """The state that is `given`, or else the steady one at that `point`."""
        if given is not None:
            return given
        if beta := self._model.baths.gibbs_beta(point):
            return softmax(self._model.state_entropy - beta * self._links.energies(point))
        return self._solvers.stationary(self._links.hops(point).rates)

    def _shift(self, rows: Array, totals: dict[str, float], change: Array) -> None:
        """Adds a `change` of the energies to each tally."""
        state = rows[0]
        for name, tally in self._means.items():
            totals[name] += tally.stored * (state @ change)
        for (name, tally), z in zip(self._variances.items(), rows[1:], strict=False):
            gain = tally.stored * change
            totals[_square_of(name)] += (2 * z + gain * state) @ gain
            z += gain * state
        for tally, z in zip(self._exponentials.values(), rows[1 + len(self._variances) :], strict=True):
            z *= np.exp((tally.stored * change).clip(max=_STEEPEST))

    def _step(
        self, rows: Array, totals: dict[str, float], energies: Array, ends: tuple[Array, Array], duration: float
    ) -> Array:
        """The `rows` after a step between these two `ends`. It adds to the `totals`."""
        first, last = ends
        rises = energies[self._links.target] - energies[self._links.source]
        before = np.append(rows, np.zeros(len(totals)))
        if np.array_equal(first, last):
            after = self._solvers.constant(self._matrix(first, rises, duration), before)
        else:
            after = self._solvers.changing(
                lambda share: self._matrix(first + share * (last - first), rises, duration), before
            )
        for name, gained in zip(self._totals, after[rows.size :], strict=True):
            totals[name] += gained / _SMALL
        return after[: rows.size].reshape(rows.shape)

    def _kicks(self, tally: Tally, hops: Hops, rises: Array) -> Array:
        """What each jump adds to the `tally`, with the rise of the energy that it had at the step's start."""
        links = self._links
        kicks = tally.stored * rises
        for number, own in enumerate(links.of_baths):
            direction = np.repeat([1, -1], (own.stop - own.start) // 2)
            kicks[own] += tally.weights(
                Jumps(number, hops.released[own], direction, links.source[own], links.target[own])
            )
        return kicks

    def _matrix(self, point: Array, rises: Array, duration: float) -> coo_array:
        """It acts on the rows one after another, followed by the totals."""
        links = self._links
        count = links.count
        hops = links.hops(point)
        rates = duration * hops.rates
        states = np.arange(count)
        size = count * (1 + len(self._variances) + len(self._exponentials))
        entries: list[tuple[Array, Array, Array]] = []

        def leaving(weights: Array | float, jumps: slice = slice(None)) -> Array:
            return np.bincount(links.source[jumps], (rates * weights)[jumps], count)

        def add_gains(row: int, from_row: int, weights: Array | float) -> None:
            entries.append((rates * weights, row * count + links.target, from_row * count + links.source))

        def add_total(name: str, from_row: int, by_state: Array) -> None:
            entries.append(
                (_SMALL * by_state, np.full(count, size + self._totals.index(name)), from_row * count + states)
            )

        tilts = [np.exp(self._kicks(tally, hops, rises).clip(max=_STEEPEST)) for tally in self._exponentials.values()]
        for row, weights in enumerate([*[1.0] * (1 + len(self._variances)), *tilts]):
            add_gains(row, row, weights)
            entries.append((-leaving(1.0), row * count + states, row * count + states))
        kicks = {name: self._kicks(tally, hops, rises) for name, tally in self._means.items()}
        for name, weights in kicks.items():
            add_total(name, 0, leaving(weights))
        for row, name in enumerate(self._variances, 1):
            add_gains(row, 0, kicks[name])
            add_total(_square_of(name), 0, leaving(kicks[name] ** 2))
            add_total(_square_of(name), row, 2 * leaving(kicks[name]))
        beta = self._model.beta_scale
        add_total(_FORCES, 0, beta * leaving(hops.pushed))
        add_total(_FLOW, 0, -leaving(hops.betas * hops.released))
        for name, jumps in zip(self._model.baths.heat_names, links.of_baths, strict=True):
            add_total(name, 0, -beta * leaving(hops.released, jumps))
        for name, integral in self._quantities.integrals.items():
            observable = np.ones(count) if integral.observable is None else integral.observable
            add_total(name, 0, duration * integral.integrand(point) * observable / self._units[name])
        values, to, source = map(np.concatenate, zip(*entries, strict=True))
        return coo_array((values, (to, source)), (size + len(self._totals),) * 2)

    def _summed_up(self, states: Array, totals: dict[str, float]) -> Replay:
        model = self._model
        start, end = states[[0, -1]]
        before, after = (entr(state.clip(0)).sum() + state @ model.state_entropy for state in (start, end))
        wanted = wanted_end(model.problem, start, lambda: self._stated(model.explicit_target, model.points.final))
        return Replay(
            states,
            entropy_production=float(after - before - totals[_FLOW]),
            work=totals[_WORK] / model.beta_scale,
            distance=0.0 if wanted is None else float(np.abs(end - wanted).sum()),
            heats=np.array([totals[name] for name in model.baths.heat_names]) / model.beta_scale,
            condition_values=np.array([observable @ end for observable in model.observables.conditioned]),
        )

    def _read(self, second: Replay, rows: Array, totals: dict[str, float]) -> dict[str, float]:
        """The problem's quantities."""
        model = self._model
        quantities = self._quantities
        values = {
            "entropy_production": second.entropy_production,
            "work": second.work,
            "control_work": second.work - totals[_FORCES] / model.beta_scale,
            "heat": second.heats.sum(),
        }
        values |= zip(model.baths.heat_names, second.heats, strict=True)
        values |= {name: totals[name] * unit for name, unit in self._units.items()}
        values |= {name: totals[name] for name in self._means if name != _WORK}
        for name in self._variances:
            values[name] = (totals[_square_of(name)] - totals[name] ** 2) * quantities.total_unit(name)
        values |= zip(self._exponentials, rows[1 + len(self._variances) :].sum(axis=1), strict=True)
        values |= {name: observable @ rows[0] for name, observable in quantities.finals.items()}
        return {name: float(value) for name, value in quantities.from_totals(values).items()}
