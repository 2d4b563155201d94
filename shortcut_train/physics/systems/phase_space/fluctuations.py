"""The second method for the fluctuations of linear Langevin equations. It uses that the state stays Gaussian.

With M = ⟨wwᵀ⟩ and its first column m, Wick's theorem gives the covariance of a form F with wwᵀ:

    C(F) = 2 MFM − 2 (m·Fm) mmᵀ.

So the covariance N of a tally with wwᵀ, and the tally's variance, follow from M without any higher moments.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import LinearOperator, gmres

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.tallies import Tally
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.phase_space.equations import Equations, Terms


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def _covariance(form: Array, moments: Array) -> Array:
    mean = moments[0]
    return 2 * moments @ form @ moments - 2 * (mean @ form @ mean) * np.outer(mean, mean)


def _step(
    equations: Equations, rates: Callable[[Terms, Array], Array], vector: Array, first: Array, last: Array, time: float
) -> Array:
    """The `vector` after the controls have run from `first` to `last`."""
    held = equations.terms(first) if np.array_equal(first, last) else None

    def slope(share: float, now: Array) -> Array:
        return time * rates(held or equations.terms(first + share * (last - first)), now)

    found = solve_ivp(slope, (0, 1), vector, "LSODA", rtol=1e-11, atol=1e-12)
    if not found.success:
        raise RunError(f"The replay could not integrate a step: {found.message}")
    return found.y[:, -1]


def _rate_and_slopes(terms: Terms, tally: Tally) -> tuple[Array, Array]:
    """The form of the tally's mean rate, and in each row what a kick to that entry of w adds to it."""
    return -tally.released * _symmetric(np.sum(terms.heats, axis=0)), -tally.released * np.asarray(terms.heat_slopes)


@dataclass(frozen=True)
class VarianceReplay:
    """Of one `tally`. The `protocol` is `clocked`, and each method takes M at the start."""

    equations: Equations
    protocol: Protocol
    tally: Tally

    def between_two_ends(self, start: Array) -> float:
        first, last = (
            self.tally.stored * _symmetric(self.equations.energy(point))
            for point in self.protocol.outside(self.equations.problem)
        )
        end, covariance, variance = self._followed(start, -_covariance(first, start))
        variance += np.vdot(first, _covariance(first, start)) + np.vdot(last, 2 * covariance + _covariance(last, end))
        return float(variance)

    def of_a_cycle(self, start: Array) -> float:
        """What a period adds, once N comes back too."""
        gained = self._followed(start, 0 * start)[1].ravel()
        size = np.abs(gained).max()

        def settling(entries: Array) -> Array:
            after = self._followed(start, size * entries.reshape(start.shape))[1].ravel()
            return entries - (after - gained) / size

        if not size:
            return self._followed(start, 0 * start)[2]
        operator = LinearOperator((start.size,) * 2, settling, dtype=float)
        settled = size * gmres(operator, gained / size, rtol=1e-9, restart=start.size, maxiter=1)[0]
        return self._followed(start, settled.reshape(start.shape))[2]

    def _followed(self, moments: Array, covariance: Array) -> tuple[Array, Array, float]:
        """M and N at the end, and what the heat has added to the variance."""
        protocol = self.protocol
        covariance = covariance.copy()
        covariance[0, 0] = 0  # as a constant varies with nothing
        vector = np.concatenate([moments.ravel(), covariance.ravel(), [0.0]])
        for first, last, duration in zip(protocol.values, protocol.along(1), protocol.durations, strict=True):
            vector = _step(self.equations, self._rates, vector, first, last, duration)
        moments, covariance = vector[:-1].reshape(2, *moments.shape)
        return moments, covariance, float(vector[-1])

    def _rates(self, terms: Terms, vector: Array) -> Array:
        moments, covariance = vector[:-1].reshape(2, *terms.drift.shape)
        rate, slopes = _rate_and_slopes(terms, self.tally)
        kicks = terms.diffusion[:, None] * slopes
        of_moments = terms.drift @ moments + moments @ terms.drift.T + np.diag(terms.diffusion)
        of_covariance = terms.drift @ covariance + covariance @ terms.drift.T
        of_covariance += 2 * _symmetric(kicks @ moments) + _covariance(rate, moments)
        of_covariance[0, 0] = 0  # where a light mass would twice magnify what rounding leaves
        of_variance = 2 * np.vdot(rate, covariance) + np.vdot(slopes.T @ kicks, moments)
        return np.concatenate([of_moments.ravel(), of_covariance.ravel(), [of_variance]])


def replayed_exponential(equations: Equations, protocol: Protocol, tally: Tally, start: Array) -> float:
    """If it is finite. Given w, the mean of exp(the rest of the tally) is exp(w·Gw), and G is followed back."""
    first, last = (tally.stored * _symmetric(equations.energy(point)) for point in protocol.outside(equations.problem))

    def rates(terms: Terms, entries: Array) -> Array:
        form = entries.reshape(start.shape)
        rate, slopes = _rate_and_slopes(terms, tally)
        by_a_kick = slopes + 2 * form
        change = rate + 2 * _symmetric(form @ terms.drift) + by_a_kick.T @ (terms.diffusion[:, None] * by_a_kick) / 2
        change[0, 0] += terms.diffusion @ form.diagonal()
        return change.ravel()

    entries = last.ravel()
    for before, after, duration in zip(
        protocol.values[::-1], protocol.along(1)[::-1], protocol.durations[::-1], strict=True
    ):
        entries = _step(equations, rates, entries, after, before, duration)
    form = entries.reshape(start.shape) - first
    mean = start[0]
    covariance = start - np.outer(mean, mean)
    widening = np.eye(len(mean)) - 2 * covariance @ form
    return float(np.exp(mean @ form @ np.linalg.solve(widening, mean)) / np.sqrt(np.linalg.det(widening)))
