"""Places at which a formula of several variables has a narrow feature, such as a small well that lines would miss.

Boxes are halved, along one variable after another. Only a few are kept each time: first those in which the formula is
not smooth, and of these the ones in which it may change most, or may be lowest.
"""

from collections.abc import Sequence

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.formula import Formula
from shortcut_train.physics.resolution.intervals import Box, Interval, nodes_of
from shortcut_train.physics.resolution.variation import switches, varies

_KEPT = 24  # for each of the two reasons
_MOST_HALVINGS = 30  # along each variable
_WHILE_SMOOTH = 2  # further halvings along each, which bring the middle of a box near that of its feature
_GIVEN = 4


def narrow_places(term: Formula, others: Box, names: Sequence[str], low: Array, high: Array) -> Array:
    """(names, places), within the ranges from `low` to `high` (names,). There are none if the term is smooth there."""
    lows = low[:, None]
    highs = high[:, None]
    smooth_for = 0
    for level in range(_MOST_HALVINGS * len(names)):
        lows, highs = halved(lows, highs, np.full(lows.shape[1], level % len(names)))
        nodes = nodes_of(term, {**others, **dict(zip(names, map(Interval, lows, highs), strict=True))})
        is_smooth = np.ones(lows.shape[1], dtype=bool)
        for node in nodes:
            is_smooth &= ~np.logical_or(varies(node), switches(node))
        if level == 0 and is_smooth.all():
            return np.zeros((len(names), 0))
        bounds = nodes[-1].value
        with np.errstate(invalid="ignore"):
            steepest = np.lexsort([-bounds.width, is_smooth])
        lowest = np.lexsort([bounds.low, is_smooth])
        smooth_for += int(is_smooth.all())
        is_last = smooth_for > _WHILE_SMOOTH * len(names) or level == _MOST_HALVINGS * len(names) - 1
        count = _GIVEN if is_last else _KEPT
        kept = np.union1d(steepest[:count], lowest[:count])
        lows = lows[:, kept]
        highs = highs[:, kept]
        if is_last:
            break
    return (lows + highs) / 2


def halved(lows: Array, highs: Array, axes: Array, middles: Array | None = None) -> tuple[Array, Array]:
    """Boxes (variables, boxes), each cut along its own of the `axes`: first all lower halves, and then the upper."""
    is_cut = np.arange(len(lows))[:, None] == axes
    middles = (lows + highs) / 2 if middles is None else middles
    return np.hstack([lows, np.where(is_cut, middles, lows)]), np.hstack([np.where(is_cut, middles, highs), highs])
