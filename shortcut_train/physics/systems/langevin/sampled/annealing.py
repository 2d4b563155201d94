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

_MOVES = 4
_LAST_MOVES = 24  # at each temperature, and at the last
_FEWEST_ROUNDS = 4
_MOST_ROUNDS = 16  # in which the hot population spreads out
_STILL_SPREADING = 1.25
_EFFECTIVE = 0.8  # the share of the walkers that a step of cooling leaves effective
_ACCEPTED = 0.55


@dataclass
class _Walkers:
    x: Array
    values: Array  # the energy and its gradient
    size: float = 0.5

    def root(self, coldness: float) -> Array:
        """Of the covariance of a step. The gradients tell the width of a well, and the spread that of a flat part."""
        spreads = self.x.std(axis=1)[:, None]
        precision = np.cov(coldness * spreads * self.values[1:]) + np.linalg.pinv(np.corrcoef(self.x), hermitian=True)
        values, axes = np.linalg.eigh(precision)
        return spreads * axes / np.sqrt(values.clip(1e-12))

    def move(self, energy: Energy, coldness: float, root: Array, rng: np.random.Generator) -> None:
        draws = rng.standard_normal(self.x.shape)
        step = self.size * root
        there = draws - coldness / 2 * step.T @ self.values[1:]
        values = energy(x := self.x + step @ there)
        back = there - coldness / 2 * step.T @ values[1:]
        gain = coldness * (self.values[0] - values[0]) + np.sum(draws**2 - back**2, axis=0) / 2
        accepted = np.isfinite(values).all(axis=0) & (gain > -rng.exponential(size=len(gain)))
        self.x = np.where(accepted, x, self.x)
        self.values = np.where(accepted, values, self.values)
        self.size *= np.exp(1.5 * (accepted.mean() - _ACCEPTED))

    def weights(self, cooling: float) -> Array:
        weights = np.exp(-cooling * (self.values[0] - self.values[0].min()))
        return weights / weights.sum()

    def resample(self, weights: Array, rng: np.random.Generator) -> None:
        chosen = weights.cumsum().searchsorted((rng.random() + np.arange(len(weights))) / len(weights))
        self.x, self.values = (one[:, chosen.clip(max=len(weights) - 1)] for one in (self.x, self.values))


@np.errstate(all="ignore")
def annealed(energy: Energy, hot: Array, coldness: float, periods: Array, rng: np.random.Generator) -> Array | None:
    """From positions `hot` (d, n) that roughly have the inverse temperature `coldness` × β. None if U does not confine.

    `periods` (d,) are 0 for coordinates on a line.
    """
    halves = [_Walkers(x, energy(x)) for x in np.array_split(hot, 2, axis=1)]
    angles = periods > 0
    for half in halves:
        finite = np.isfinite(half.values).all(axis=0)
        half.resample(finite / finite.sum(), rng)

    def moved(times: int) -> Array:
        for own, other in (halves, halves[::-1]):
            root = other.root(coldness)
            for _ in range(times):
                own.move(energy, coldness, root, rng)
            own.x[angles] -= periods[angles, None] * np.round(own.x[angles] / periods[angles, None])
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
        while min(1 / np.sum(half.weights(cooling) ** 2) / half.x.shape[1] for half in halves) < _EFFECTIVE:
            cooling *= 0.8
        coldness = 1.0 if cooling == 1 - coldness else coldness + cooling
        for half in halves:
            half.resample(half.weights(cooling), rng)
        moved(_MOVES)
    return moved(_LAST_MOVES)
