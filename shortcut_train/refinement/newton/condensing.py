"""Solving with the Hessian of a whole protocol, in a time that is linear in its steps.

That Hessian is dense, but the past reaches the future only through the state and the last controls. So the steps are
joined into blocks, all blocks at once, and a Riccati recursion runs over the blocks. A sparse solver would serve, but
none in SciPy tells how many eigenvalues are negative, without which Newton's method also ends on saddles.
"""

import functools
import math
from typing import Any

import numpy as np
from scipy.linalg.lapack import dsysv

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.tangents import SecondOrder

_VALUES_IN_A_BLOCK = 48  # where the arithmetic within a block costs about as much as Python's loop over blocks


def solve_symmetric(matrix: Array, right: Array) -> tuple[Array, int] | None:
    """The solutions, and the number of negative eigenvalues; None if `matrix` is singular."""
    factors, pivots, solutions, singular = dsysv(matrix, right, lwork=32 * len(matrix))
    # A 2 × 2 pivot has one negative eigenvalue.
    in_blocks = np.count_nonzero(pivots < 0) // 2
    on_diagonal = np.count_nonzero(factors.diagonal()[pivots > 0] < 0)
    return None if singular else (solutions, int(in_blocks + on_diagonal))


@functools.cache
def _places(entry: int, length: int, controls: int, arguments: int) -> tuple[Any, Any]:
    """Indices of each step's slopes among the states, and of its own curvatures among its rows.

    A step's arguments are the variables up to its own values.
    """
    steps = np.arange(length)[:, None]
    every = slice(None)
    places = entry + controls * (steps + 1) - arguments + np.arange(arguments)
    slope_places = (steps + 1, every, places)
    curvature_places = (every, steps[..., None], np.arange(arguments)[:, None], places[:, None])
    return slope_places, curvature_places


class Hessian:
    """The Hessian of a function of the end, by a protocol's values.

    `final` is its Hessian by the last state, or by that and the flows. A block's variables are the state and the
    controls before it, which together have `entry` entries, and then its own values. That makes `width` in all.
    """

    def __init__(self, along: SecondOrder, final: Array, controls: int) -> None:
        if len(final) > along.maps.shape[1]:
            along = along.with_flows_in_the_state()
        steps, arguments, _ = along.slopes.shape
        size = len(final)
        blocks = math.ceil(steps * controls / max(_VALUES_IN_A_BLOCK, size, controls))
        length = math.ceil(steps / blocks)
        self._idle = blocks * length - steps  # steps that do nothing fill the first block
        self._controls = controls
        entry = size + controls

        def in_blocks(values: Array, idle: Array | float = 0.0) -> Array:
            if self._idle:
                values = np.concatenate([np.broadcast_to(idle, (self._idle, *values.shape[1:])), values])
            return values.reshape(blocks, length, *values.shape[1:])

        maps = in_blocks(along.maps[..., :size], np.eye(size))
        slopes = in_blocks(along.slopes[..., :size])
        mixed = in_blocks(along.mixed)
        curvatures = in_blocks(along.own)

        # `states` is how each variable moves the state before each step.
        width = entry + length * controls
        slope_places, curvature_places = _places(entry, length, controls, arguments)
        states = np.zeros((length + 1, blocks, width, size))
        states[0, :, :size] = np.eye(size)
        states[slope_places] = slopes.transpose(1, 2, 0, 3)
        for before, matrices, after in zip(states, maps.swapaxes(0, 1), states[1:], strict=False):
            after += before @ matrices

        # A block's Hessian is `half` plus its transpose. `rows` are each step's part of that.
        rows = mixed @ states[:-1].transpose(1, 0, 3, 2)
        rows[curvature_places] += curvatures / 2
        half = np.zeros((blocks, width, width))
        for first in range(0, arguments, controls):  # a knot belongs to two ramps
            top = entry + controls - arguments + first
            half[:, top : top + length * controls] += rows[:, :, first : first + controls].reshape(blocks, -1, width)
        self._blocks = half + half.swapaxes(1, 2)

        # `_exits` is how each of a block's variables moves the state and the controls that enter the next block.
        self._exits = np.zeros((blocks, width, entry))
        self._exits[..., :size] = states[-1]
        self._exits[:, -controls:, size:] = np.eye(controls)
        self._final = final

    def times(self, vectors: Array) -> Array:
        """The Hessian's products with `vectors` (steps, controls, k), by a sweep forwards and one backwards."""
        blocks, width, entry = self._exits.shape
        size = len(self._final)
        count = vectors.shape[-1]
        values = np.concatenate([np.zeros((self._idle, *vectors.shape[1:])), vectors]).reshape(blocks, -1, count)
        variables = np.empty((blocks, width, count))
        entering = np.zeros((entry, count))
        for block_variables, block_values, exit_map in zip(variables, values, self._exits, strict=True):
            block_variables[:entry] = entering
            block_variables[entry:] = block_values
            entering = exit_map.T @ block_variables
        products = self._blocks @ variables
        costate = np.zeros((entry, count))
        costate[:size] = self._final @ entering[:size]
        for product, exit_map in zip(products[::-1], self._exits[::-1], strict=True):
            product += exit_map @ costate
            costate = product[:entry]
        return products[:, entry:].reshape(-1, self._controls, count)[self._idle :]

    def solve(self, diagonal: Array, beside: Array | None, right: Array) -> tuple[Array, int] | None:
        """The solutions for `right` (steps, controls, k), and the number of negative eigenvalues; None if singular.

        First `diagonal` (steps, controls) is added, and `beside` between each value and its control's one before.
        """
        blocks, width, entry = self._exits.shape
        controls = self._controls
        count = right.shape[-1]

        def in_blocks(values: Array, idle: float) -> Array:
            if self._idle:
                values = np.concatenate([np.full((self._idle, *values.shape[1:]), idle), values])
            return values.reshape(blocks, width - entry, -1)

        # The right-hand sides ride along as further columns.
        systems = np.zeros((blocks, width, width + count))
        systems[..., :width] = self._blocks
        systems[:, entry:, width:] = in_blocks(right, 0)
        flat = systems.reshape(blocks, -1)
        stride = width + count + 1  # from one entry of a diagonal to the next
        flat[:, entry * stride :: stride] += in_blocks(diagonal, 1)[..., 0]
        if beside is not None:
            between = in_blocks(beside, 0)[..., 0]
            flat[:, entry * stride - controls :: stride] += between
            flat[:, (entry - controls) * stride + controls :: stride][:, : width - entry] += between

        # Backwards, the Riccati recursion eliminates each block's own values. The cost to go is a function of what
        # enters a block: its Hessian, and beside that a gradient for each right-hand side.
        cost_to_go = np.zeros((entry, entry + count))
        cost_to_go[: len(self._final), : len(self._final)] = self._final
        gains = []
        negative = 0
        for block, system, exit_map in zip(range(blocks - 1, -1, -1), systems[::-1], self._exits[::-1], strict=True):
            carried = exit_map @ cost_to_go
            system[:, :width] += carried[:, :entry] @ exit_map.T
            system[:, width:] += carried[:, entry:]
            columns = system[:, width:]
            if block > 0:  # nothing enters the first block
                columns = np.concatenate([system[:, :entry], columns], axis=1)
            solved = solve_symmetric(system[entry:, entry:width], columns[entry:])
            if solved is None:
                return None
            gain, negative_in_block = solved
            negative += negative_in_block
            gains.append(gain)
            if block > 0:
                cost_to_go = columns[:entry] - columns[entry:, :entry].T @ gain
                cost_to_go[:, :entry] = (cost_to_go[:, :entry] + cost_to_go[:, :entry].T) / 2

        # Forwards, each block's gain gives its values from what enters it.
        solutions = [gains.pop()]
        entering = np.zeros((entry, count))
        for gain, exit_map in zip(gains[::-1], self._exits, strict=False):
            entering = exit_map[:entry].T @ entering + exit_map[entry:].T @ solutions[-1]
            solutions.append(gain[:, entry:] - gain[:, :entry] @ entering)
        return np.concatenate(solutions).reshape(-1, controls, count)[self._idle :], negative
