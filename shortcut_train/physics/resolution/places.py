"""Places at which a formula of several variables has a narrow feature, such as a small well that lines would miss.

Boxes are halved, along one variable after another. Only a few are kept each time: of those in which the formula is not
smooth, the ones in which it may change most, or may be lowest; and the lowest of all.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.formula import Formula
from shortcut_train.physics.resolution.intervals import Box, Interval, bounds_of, nodes_of
from shortcut_train.physics.resolution.variation import switches, varies

_KEPT = 24  # for each of the three reasons
_MOST_HALVINGS = 30  # along each variable
_WHILE_SMOOTH = 2  # further halvings along each, which bring the middle of a box near that of its feature
_GIVEN = 4
_MOST_WELLS = 32  # in one term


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
            orders = np.lexsort([-bounds.width, is_smooth]), np.lexsort([bounds.low, is_smooth]), bounds.low.argsort()
        smooth_for += int(is_smooth.all())
        is_last = smooth_for > _WHILE_SMOOTH * len(names) or level == _MOST_HALVINGS * len(names) - 1
        count = _GIVEN if is_last else _KEPT
        kept = np.unique([order[:count] for order in orders])
        lows = lows[:, kept]
        highs = highs[:, kept]
        if is_last:
            break
    return (lows + highs) / 2


def bottoms(term: Formula, others: Box, names: Sequence[str], low: Array, high: Array) -> Array:
    """(names, places): the bottom of each well, where a term is a minimum or a sum of exponentials of several."""
    wells = []
    for function, arguments in term.calls():
        if function is np.minimum:
            wells += arguments
        elif function is np.exp:
            wells.append(replace(arguments[0], program=(*arguments[0].program, (np.negative, 1))))
    found = [np.zeros((len(names), 0))]
    for well in wells[:_MOST_WELLS] if len(wells) > 1 else ():
        lows = low[:, None]
        highs = high[:, None]
        for level in range(_MOST_HALVINGS * len(names) * (not well.names.isdisjoint(names))):
            lows, highs = halved(lows, highs, np.full(lows.shape[1], level % len(names)))
            box = {**others, **dict(zip(names, map(Interval, lows, highs), strict=True))}
            kept = bounds_of(well, box).low.argsort()[:_KEPT]
            lows = lows[:, kept]
            highs = highs[:, kept]
        found.append((lows + highs)[:, :1] / 2)
    return np.hstack(found)


def halved(lows: Array, highs: Array, axes: Array, middles: Array | None = None) -> tuple[Array, Array]:
    """Boxes (variables, boxes), each cut along its own of the `axes`: first all lower halves, and then the upper."""
    is_cut = np.arange(len(lows))[:, None] == axes
    middles = (lows + highs) / 2 if middles is None else middles
    return np.hstack([lows, np.where(is_cut, middles, lows)]), np.hstack([np.where(is_cut, middles, highs), highs])
