"""How the end of an episode depends on each value of its protocol.

Each step alone is differenced, and the later steps' linear maps carry the change to the end. That takes
2 × controls + 1 steps for each step, where differences of whole episodes would take as many episodes.
"""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.dynamics.base import HEAT, Dynamics

_DIFFERENCE_STEP = 1e-5  # in `units`; balances rounding against the third derivative
_SMALL = 4  # up to this size of the state, a call costs more than a whole matrix does


def final_tangents(
    dynamics: Dynamics, start: Array, protocol: Array, durations: Array, units: Array
) -> tuple[Array, Array]:
    """The final state with its flows (size + 2,), and its derivatives (steps × controls, size + 2)."""
    size, (steps, count) = dynamics.size, protocol.shape
    shifts = _DIFFERENCE_STEP * units
    offsets = np.zeros((2 * count + 1, count))
    offsets[1 : count + 1] = np.diag(shifts)
    offsets[count + 1 :] = -offsets[1 : count + 1]
    variants = protocol[:, None] + offsets  # (steps, as given and then shifted, controls)

    def advance(states: Array, which: slice) -> Array:
        controls = variants[:, which]
        repeats = controls.shape[1]
        after = dynamics.advance(states, controls.reshape(-1, count), durations.repeat(repeats))
        return after.reshape(steps, repeats, -1, size + 2)

    known = 2 * count + 1 if size <= _SMALL else 1
    matrices = advance(np.eye(size)[None].repeat(steps * known, axis=0), slice(known))
    maps = np.zeros((steps, size + 2, size + 2))  # act on rows, and add to the flows so far
    maps[:, :HEAT], maps[:, HEAT:, HEAT:] = matrices[:, 0], np.eye(2)

    states, onward = np.zeros((steps + 1, size + 2)), np.empty_like(maps)
    states[0, :HEAT], onward[-1] = start, np.eye(size + 2)
    for before, matrix, after in zip(states, maps, states[1:], strict=False):
        before.dot(matrix, out=after)
    for later, matrix, earlier in zip(onward[::-1], maps[::-1], onward[-2::-1], strict=False):
        matrix.dot(later, out=earlier)

    before = states[:-1, None, :HEAT]
    shifted = (
        before[:, None] @ matrices[:, 1:] if known > 1 else advance(before.repeat(2 * count, axis=0), slice(1, None))
    )
    slopes = (shifted[:, :count, 0] - shifted[:, count:, 0]) / (2 * shifts[:, None])
    return states[-1], (slopes @ onward).reshape(steps * count, size + 2)
