"""Exact samples of the Gibbs state of two or three coordinates, by rejection.

Space is cut into boxes, in each of which interval arithmetic bounds the energy from below. That gives an envelope of
the Boltzmann weight, under which no well can hide, however narrow or far it is. Boxes are halved until it is tight.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.resolution.intervals import Interval
from shortcut_train.physics.resolution.places import halved

MOST_COORDINATES = 3
_MOST_BOXES = 2**17
_MOST_ROUNDS = 400
_TIGHT = 12.0  # the envelope's weight, over one that the Gibbs state is known to have at least
_LEAST_ACCEPTED = 0.02
_TRIED = 4096
_FIRST_DECADES = 2.0**-12  # of a side that ends at 0: where it is cut
_AT_THE_EDGE = 1e-3  # of the reach, beyond which no sample may lie

Bounds = Callable[[Array, Array], Interval]  # on U/k_B T in the boxes between lows and highs (d, boxes)


@dataclass(frozen=True, eq=False)
class Envelope:
    energy: Callable[[Array], Array]  # U/k_B T at positions (d, n)
    lows: Array  # (d, boxes)
    highs: Array
    least: Array  # (boxes,): the least energy that each may have

    @np.errstate(all="ignore")
    def accepted(self, tried: int, rng: np.random.Generator) -> Array:
        """Those of so many proposals that are kept, (d, n)."""
        weights = _log_volumes(self.lows, self.highs) - self.least
        totals = np.exp(weights - weights.max()).cumsum()
        boxes = totals.searchsorted(totals[-1] * rng.random(tried))
        x = self.lows[:, boxes] + (self.highs - self.lows)[:, boxes] * rng.random((len(self.lows), tried))
        return x[:, self.energy(x) - self.least[boxes] < rng.exponential(size=tried)]

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        found = self.accepted(2 * count, rng)
        while found.shape[1] < count:
            found = np.hstack([found, self.accepted(max(_TRIED, 4 * count), rng)])
        return found[:, :count]


@np.errstate(all="ignore")
def envelope(
    energy: Callable[[Array], Array], bounds: Bounds, ranges: Array, is_angle: Array, is_walled: Array
) -> Envelope | None:
    """Within the `ranges` (d, 2). None if that takes too many boxes, or if the energy does not confine."""
    lows, highs = ranges.T[..., None]
    least, most = _bounded(bounds, lows, highs)
    for _ in range(_MOST_ROUNDS):
        volumes = _log_volumes(lows, highs)
        known = np.logaddexp.reduce(volumes - most)
        at_most = np.exp(np.where(least < np.inf, volumes - least - known, -np.inf))  # over what is known to be there
        if at_most.sum() <= _TIGHT:
            break
        loose = at_most - np.nan_to_num(np.exp(volumes - most - known)) > 1 / len(least)
        if len(least) + loose.sum() > _MOST_BOXES:
            break
        *halves, least_of_halves, most_of_halves = _best_halves(bounds, lows[:, loose], highs[:, loose], is_angle)
        kept = ~loose & (at_most > 1e-12)
        lows, highs = (np.hstack([old[:, kept], new]) for old, new in zip((lows, highs), halves, strict=True))
        least = np.append(least[kept], least_of_halves)
        most = np.append(most[kept], most_of_halves)
    if not (len(least) and np.isfinite(least.min())):
        return None
    found = Envelope(energy, lows, highs, least)
    x = found.accepted(_TRIED, np.random.default_rng(0))
    is_far = np.abs(x) > _AT_THE_EDGE * ranges[:, 1:]
    return found if x.shape[1] >= _LEAST_ACCEPTED * _TRIED and not is_far[~(is_angle | is_walled)].any() else None


def _log_volumes(lows: Array, highs: Array) -> Array:
    return np.log(highs - lows).sum(axis=0)


def _bounded(bounds: Bounds, lows: Array, highs: Array) -> tuple[Array, Array]:
    """Where the energy is no number, there is a wall."""
    least, most = (np.broadcast_to(end, lows.shape[1]) for end in bounds(lows, highs))
    return np.where(np.isnan(least), np.inf, least), np.where(np.isnan(most), np.inf, most)


def _best_halves(bounds: Bounds, lows: Array, highs: Array, is_angle: Array) -> tuple[Array, Array, Array, Array]:
    """Each box is cut along the axis whose length leaves the energy least certain. Also returns their bounds."""
    middles = _middles(lows, highs, is_angle)
    doubts = []
    for axis in range(len(lows)):
        is_whole = np.arange(len(lows))[:, None] == axis
        across_it = _bounded(bounds, np.where(is_whole, lows, middles), np.where(is_whole, highs, middles))
        without_it = _bounded(bounds, np.where(is_whole, middles, lows), np.where(is_whole, middles, highs))
        doubts.append(np.nan_to_num(across_it[1] - across_it[0]) + np.nan_to_num(without_it[0]) / 2)
    # Where that says nothing, as in a wall, the turn is random.
    doubts = np.array(doubts) - np.min(doubts, axis=0)
    rng = np.random.default_rng(lows.shape[1])
    is_unclear = ~(doubts.max(axis=0) > 0) | (rng.random(lows.shape[1]) < 0.25)
    axes = np.where(is_unclear, rng.integers(len(lows), size=lows.shape[1]), doubts.argmax(axis=0))
    halves = halved(lows, highs, axes, middles)
    return *halves, *_bounded(bounds, *halves)


def _middles(lows: Array, highs: Array, is_angle: Array) -> Array:
    """A side that spans decades is cut at their middle, so that no units need to be known."""
    near = np.minimum(np.abs(lows), np.abs(highs))
    far = np.maximum(np.abs(lows), np.abs(highs))
    geometric = np.sign(lows + highs) * np.where(near > 0, np.sqrt(near * far), _FIRST_DECADES * far)
    return np.where((far > 4 * near) & ~is_angle[:, None], geometric, (lows + highs) / 2)
