"""Gibbs distributions of one coordinate, found and sampled without knowing its units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array

_OUTWARDS = np.geomspace(1e-30, 1e30, 6001)
EVERYWHERE = np.concatenate([-_OUTWARDS[::-1], [0], _OUTWARDS])
NEGLIGIBLE = 36.0  # k_B T above the minimum
_BETWEEN_WALLS = 2049  # equally spaced positions
_MOST_ZOOMS = 8
_MOST_HALVINGS = 40
_STEEP = 0.2  # k_B T from one point to the next
_RARE = 1e-7  # of the probability


@dataclass(frozen=True, eq=False)
class Line:
    """A distribution of one coordinate, as its cumulative distribution function on a rising grid."""

    x: Array
    below: Array  # the probability of less than each x

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.quantiles(rng.random(count))

    def quantiles(self, shares: Array) -> Array:
        return np.interp(shares, self.below, self.x)


def all_over(domain: Array) -> Array:
    """Rising positions over sixty decades on each side of 0, or else over all scales between two walls."""
    left, right = domain
    if np.isinf(left):
        return EVERYWHERE
    return np.union1d(np.linspace(left, right, _BETWEEN_WALLS), EVERYWHERE.clip(left, right))


@np.errstate(all="ignore")
def gibbs_line(
    energy: Callable[[Array], Array], period: float, domain: Array, points: int, features: Array | None = None
) -> Line | None:
    """The Gibbs distribution on a grid of about so many `points`, or None if the potential does not confine.

    `energy` gives U/k_B T on a rising grid; where it is no number, there is a wall. If the `period` is 0, the grid
    starts out all over the `domain`, and zooms in on where the probability lies. If positions that show all `features`
    are given, it has those too, and is then refined wherever the energy is steep.
    """

    def energies(x: Array) -> Array:
        return np.nan_to_num(energy(x), nan=np.inf, posinf=np.inf, neginf=-np.inf)

    x = np.linspace(-period / 2, period / 2, points) if period else all_over(domain)
    x = x if features is None else np.union1d(x, features)
    for zoom in range(_MOST_ZOOMS):
        values = energies(x)
        least = values.min()
        if not np.isfinite(least):
            return None
        inside = np.flatnonzero(values <= least + NEGLIGIBLE + 1e-9 * np.abs(least))
        reaches_an_end = inside[0] == 0 or inside[-1] == len(x) - 1
        if reaches_an_end and not (zoom or period or np.isfinite(domain).all()):
            return None
        resolved = zoom > 0 and len(inside) > points // 4
        if period or resolved or zoom == _MOST_ZOOMS - 1:
            break
        # Each stretch of the line that the particle visits gets equal steps, and keeps the points that it had.
        breaks = np.flatnonzero(np.diff(inside) > 1)
        lows = np.append(inside[0], inside[breaks + 1]) - 1
        highs = np.append(inside[breaks], inside[-1]) + 1
        stretches = np.linspace(x[lows.clip(0)], x[highs.clip(max=len(x) - 1)], max(3, points // len(lows)))
        x = np.union1d(stretches, x[inside])
    for _ in range(0 if features is None else _MOST_HALVINGS):
        at_most = np.diff(x) * np.exp(values.min() - np.minimum(values[1:], values[:-1]))
        steep = (np.abs(np.diff(values)) > _STEEP) & (at_most > _RARE * at_most.sum())
        if not steep.any():
            break
        x = np.union1d(x, (x[1:] + x[:-1])[steep] / 2)
        values = energies(x)
    weights = np.exp(values.min() - values)
    below = np.append(0, np.cumsum(np.diff(x) * np.sqrt(weights[1:] * weights[:-1])))
    return Line(x, below / below[-1]) if below[-1] > 0 else None
