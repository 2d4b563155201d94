"""Sampling the Gibbs state of coupled coordinates by population annealing, which gets across high barriers.

A hot population is cooled in small steps. At each, it is resampled by the change of its Boltzmann weights, and then
moved by the Metropolis-adjusted Langevin algorithm. There are two halves, and each gives the other its step sizes:
steps that depended on a walker's own position would break detailed balance.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array

Energy = Callable[[Array], Array]  # from positions (d, n) to (1 + d, n): U/k_B T, and its gradient

_MOVES = 4  # at each temperature
_LAST_MOVES = 24  # at the last temperature
# The hot population spreads out in rounds of moves, until no round widens it by the factor _STILL_SPREADING.
_FEWEST_ROUNDS = 4
_MOST_ROUNDS = 16
_STILL_SPREADING = 1.25
_EFFECTIVE = 0.8  # the share of the walkers that a step of cooling leaves effective
_ACCEPTED = 0.55  # the acceptance rate to which the step size is tuned


@dataclass
class _Walkers:
    """One half of the population. `coldness` is always its inverse temperature over the final one."""

    x: Array  # (d, n)
    values: Array  # (1 + d, n): the energy and its gradient
    step_size: float = 0.5

    def step_root(self, coldness: float) -> Array:
        """A square root (d, d) of the covariance of a step.

        The gradients tell the width of a well, and the spread that of a flat part.
        """
        spreads = self.x.std(axis=1)[:, None]
        precision = np.cov(coldness * spreads * self.values[1:]) + np.linalg.pinv(np.corrcoef(self.x), hermitian=True)
        eigenvalues, eigenvectors = np.linalg.eigh(precision)
        return spreads * eigenvectors / np.sqrt(eigenvalues.clip(1e-12))

    def move(self, energy: Energy, coldness: float, root: Array, rng: np.random.Generator) -> None:
        """Make one Metropolis-adjusted Langevin move, written as a leapfrog step, and then tune the step size."""
        momenta = rng.standard_normal(self.x.shape)
        step = self.step_size * root
        midway_momenta = momenta - coldness / 2 * step.T @ self.values[1:]
        proposed = self.x + step @ midway_momenta
        values = energy(proposed)
        final_momenta = midway_momenta - coldness / 2 * step.T @ values[1:]
        log_ratio = coldness * (self.values[0] - values[0]) + np.sum(momenta**2 - final_momenta**2, axis=0) / 2
        accepted = np.isfinite(values).all(axis=0) & (log_ratio > -rng.exponential(size=len(log_ratio)))
        self.x = np.where(accepted, proposed, self.x)
        self.values = np.where(accepted, values, self.values)
        self.step_size *= np.exp(1.5 * (accepted.mean() - _ACCEPTED))

    def weights(self, cooling: float) -> Array:
        """The normalised importance weights (n,) for a rise of the coldness by `cooling`."""
        weights = np.exp(-cooling * (self.values[0] - self.values[0].min()))
        return weights / weights.sum()

    def effective_share(self, cooling: float) -> float:
        """The effective sample size after this `cooling`, as a share of the walkers."""
        return 1 / np.sum(self.weights(cooling) ** 2) / self.x.shape[1]

    def resample(self, weights: Array, rng: np.random.Generator) -> None:
        """Draw the walkers anew in proportion to `weights`, by systematic resampling."""
        count = len(weights)
        quantiles = (rng.random() + np.arange(count)) / count
        chosen = weights.cumsum().searchsorted(quantiles).clip(max=count - 1)
        self.x = self.x[:, chosen]
        self.values = self.values[:, chosen]


@np.errstate(all="ignore")
def annealed(energy: Energy, hot: Array, coldness: float, periods: Array, rng: np.random.Generator) -> Array | None:
    """Positions (d, n) from the Gibbs state, or None if U does not confine.

    The positions `hot` (d, n) roughly have the inverse temperature `coldness` × β.
    `periods` (d,) are 0 for coordinates on a line.
    """
    halves = [_Walkers(x, energy(x)) for x in np.array_split(hot, 2, axis=1)]
    angles = periods > 0
    for half in halves:
        finite = np.isfinite(half.values).all(axis=0)
        half.resample(finite / finite.sum(), rng)

    def moved(times: int) -> Array:
        for moving, resting in (halves, halves[::-1]):
            root = resting.step_root(coldness)
            for _ in range(times):
                moving.move(energy, coldness, root, rng)
            moving.x[angles] -= periods[angles, None] * np.round(moving.x[angles] / periods[angles, None])
        return np.hstack([half.x for half in halves])

    spreads = hot.std(axis=1)
    for done in range(1, _MOST_ROUNDS + 1):
        before = spreads
        spreads = moved(2 * _MOVES).std(axis=1)
        if done == _MOST_ROUNDS or not np.all(spreads < 1e6 * hot.std(axis=1)):
            return None
        if done >= _FEWEST_ROUNDS and np.all(spreads < _STILL_SPREADING * before):
            break
    while coldness < 1:
        cooling = min(1 - coldness, coldness)
        while min(half.effective_share(cooling) for half in halves) < _EFFECTIVE:
            cooling *= 0.8
        coldness = 1.0 if cooling == 1 - coldness else coldness + cooling
        for half in halves:
            half.resample(half.weights(cooling), rng)
        moved(_MOVES)
    return moved(_LAST_MOVES)
