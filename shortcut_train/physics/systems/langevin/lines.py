"""Gibbs distributions of one coordinate, found and sampled without knowing its units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array

_OUTWARDS = np.geomspace(1e-30, 1e30, 6001)
_EVERYWHERE = np.concatenate([-_OUTWARDS[::-1], [0], _OUTWARDS])
_NEGLIGIBLE = 36.0  # k_B T above the minimum
_MOST_ZOOMS = 8


@dataclass(frozen=True, eq=False)
class Line:
    """A distribution of one coordinate, as its cumulative distribution function on a rising grid."""

    x: Array
    below: Array  # the probability of less than each x

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.quantiles(rng.random(count))

    def quantiles(self, shares: Array) -> Array:
        return np.interp(shares, self.below, self.x)


def gibbs_line(energy: Callable[[Array], Array], period: float | None, points: int) -> Line | None:
    """The Gibbs distribution on a grid of about so many `points`, or None if the potential does not confine.

    `energy` gives U/k_B T on a rising grid; where it is no number, there is a wall. Without a `period`, the grid
    starts out over sixty decades on each side of 0, and zooms in on where the probability lies.
    """
    x = _EVERYWHERE if period is None else np.linspace(-period / 2, period / 2, points)
    for zoom in range(_MOST_ZOOMS):
        with np.errstate(all="ignore"):
            values = np.nan_to_num(energy(x), nan=np.inf, posinf=np.inf, neginf=-np.inf)
        least = values.min()
        if not np.isfinite(least):
            return None
        inside = np.flatnonzero(values <= least + _NEGLIGIBLE + 1e-9 * np.abs(least))
        reaches_an_end = inside[0] == 0 or inside[-1] == len(x) - 1
        if x is _EVERYWHERE and reaches_an_end:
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
    weights = np.exp(least - values)
    below = np.append(0, np.cumsum(np.diff(x) * np.sqrt(weights[1:] * weights[:-1])))
    return Line(x, below / below[-1]) if below[-1] > 0 else None
