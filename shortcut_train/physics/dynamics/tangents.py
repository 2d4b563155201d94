"""How an episode depends on each value of its protocol, to second order.

A step is linear in the state, so each step alone is differenced, and the others' maps carry the change to the end.
That costs a few steps for each step, where differences of whole episodes would cost a few episodes.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.dynamics.base import HEAT, apply_maps

_WIDE_STEP = 5e-3
_STEP = 2e-4  # in a control's units; balances the slope's truncation against the curvature's rounding
_NUMBERS_AT_ONCE = 500_000

# From the arguments (batch, p) of some steps, and which steps they are (batch,), to their maps (batch, size, size + 2).
StepMaps = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Tangents:
    """A step has p arguments: its controls, or those at both ends of a ramp. The flows follow the state."""

    maps: Array  # (steps, size, size + 2)
    path: Array  # (steps + 1, size + 2)
    map_slopes: Array  # (steps, p, size, size + 2)
    slopes: Array  # (steps, p, size + 2): of the state after the step
    curvatures: Array  # (steps, p, p, size + 2): likewise

    def sensitivities(self, ends: Array) -> Array:
        """How linear functions (size + 2, k) of the end depend on the state after each step: (steps, size + 2, k)."""
        later = np.empty((len(self.maps), *ends.shape))
        later[:] = ends
        for matrix, after, before in zip(self.maps[::-1], later[::-1], later[-2::-1, :HEAT], strict=False):
            matrix.dot(after, out=before)
        return later


@functools.cache
def _stencil(count: int, wide: bool) -> tuple[Array, Array]:
    """Shifts of the arguments, and the weights that make first and then second derivatives of the values there."""
    one, (first, second) = np.eye(count), np.triu_indices(count, 1)
    shifts = np.vstack([np.zeros(count), one, -one, one[first] + one[second], -one[first] - one[second]])
    centre, up, down, both = np.split(np.eye(len(shifts)), [1, count + 1, 2 * count + 1])
    bends, curvatures = up + down - 2 * centre, np.zeros((count, count, len(shifts)))
    curvatures[range(count), range(count)] = bends
    across = sum(np.split(both, 2)) - 2 * centre - bends[first] - bends[second]
    curvatures[first, second] = curvatures[second, first] = across / 2

    def weights(step: float) -> Array:
        return np.vstack([(up - down) / (2 * step), curvatures.reshape(count**2, -1) / step**2])

    if not wide:
        return _STEP * shifts, weights(_STEP)
    # Richardson's extrapolation from two widths.
    return _WIDE_STEP * np.vstack([shifts, 2 * shifts]), np.hstack(
        [4 * weights(_WIDE_STEP), -weights(2 * _WIDE_STEP)]
    ) / 3


def tangents(step_maps: StepMaps, start: Array, arguments: Array, units: Array, *, wide: bool = False) -> Tangents:
    """Of the steps with `arguments` (steps, p), by those arguments over their `units` (p,).

    `wide` differences take twice the time, and are for maps with large rounding errors.
    """
    (steps, count), size = arguments.shape, len(start)
    shifts, weights = _stencil(count, wide)
    stride, parts, path = max(1, _NUMBERS_AT_ONCE // (len(shifts) * size**2)), [], [np.append(start, [0, 0])[None]]
    for first in range(0, steps, stride):
        which = np.arange(first, min(steps, first + stride))
        shifted = (arguments[which, None] + units * shifts).reshape(-1, count)
        maps = step_maps(shifted, which.repeat(len(shifts))).reshape(len(which), len(shifts), size, size + 2)
        centre, reached = np.ascontiguousarray(maps[:, 0]), path[-1][-1]
        states = apply_maps(reached[:HEAT], centre)
        states[:, HEAT:] += reached[HEAT:]
        path.append(states[1:])
        maps = maps - centre[:, None]
        changes = weights @ (states[:-1, None, None, :HEAT] @ maps)[:, :, 0]
        map_slopes = (weights[:count] @ maps.reshape(len(which), len(shifts), -1)).reshape(-1, count, size, size + 2)
        parts.append((centre, map_slopes, changes[:, :count], changes[:, count:]))
    centre, map_slopes, slopes, curvatures = (
        parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    )
    return Tangents(centre, np.concatenate(path), map_slopes, slopes, curvatures.reshape(steps, count, count, -1))
