"""Solving with the Hessian of a whole protocol, in a time that is linear in its steps.

That Hessian is dense, but the past reaches the future only through the state and the last controls. So the steps are
joined into blocks, all blocks at once, and a Riccati recursion runs over the blocks. A sparse solver would serve, but
none in SciPy tells how many eigenvalues are negative, without which Newton's method also ends on saddles.
"""

import functools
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
    negative = np.count_nonzero(pivots < 0) // 2 + np.count_nonzero(factors.diagonal()[pivots > 0] < 0)
    return None if singular else (solutions, int(negative))


@functools.cache
def _places(entry: int, length: int, controls: int, arguments: int) -> tuple[Any, Any]:
    """Indices of each step's slopes among the states, and of its own curvatures among its rows.

    A step's arguments are the variables up to its own values.
    """
    steps = np.arange(length)[:, None]
    every = slice(None)
    places = entry + controls * (steps + 1) - arguments + np.arange(arguments)
    return (steps + 1, every, places), (every, steps[..., None], np.arange(arguments)[:, None], places[:, None])


class Hessian:
    """Of a function of the end, by a protocol's values.

    `final` is its Hessian by the last state, or by that and the flows. A block's variables are the state and the
    controls before it, and then its own values.
    """

    def __init__(self, along: SecondOrder, final: Array, controls: int) -> None:
        along = along.with_flows_in_the_state() if len(final) > along.maps.shape[1] else along
        steps, arguments, _ = along.slopes.shape
        size = len(final)
        blocks = -(-steps * controls // max(_VALUES_IN_A_BLOCK, size, controls))
        length = -(-steps // blocks)
        self._idle = blocks * length - steps
        self._controls = controls  # steps that do nothing fill the first block
        entry = size + controls

        def in_blocks(values: Array, idle: Array | float = 0.0) -> Array:
            if self._idle:
                values = np.concatenate([np.broadcast_to(idle, (self._idle, *values.shape[1:])), values])
            return values.reshape(blocks, length, *values.shape[1:])

        maps = in_blocks(along.maps[..., :size], np.eye(size))
        slopes = in_blocks(along.slopes[..., :size])
        mixed = in_blocks(along.mixed)
        own = in_blocks(along.own)

        # `states` is how each variable moves the state before each step.
        width = entry + length * controls
        moved, own_places = _places(entry, length, controls, arguments)
        states = np.zeros((length + 1, blocks, width, size))
        states[0, :, :size] = np.eye(size)
        states[moved] = slopes.transpose(1, 2, 0, 3)
        for before, matrices, after in zip(states, maps.swapaxes(0, 1), states[1:], strict=False):
            after += before @ matrices
        rows = mixed @ states[:-1].transpose(1, 0, 3, 2)
        rows[own_places] += own / 2
        half = np.zeros((blocks, width, width))
        for first in range(0, arguments, controls):  # a knot belongs to two ramps
            top = entry + controls - arguments + first
            half[:, top : top + length * controls] += rows[:, :, first : first + controls].reshape(blocks, -1, width)
        self._blocks = half + half.swapaxes(1, 2)
        self._exits = np.zeros((blocks, width, entry))
        self._exits[..., :size] = states[-1]
        self._exits[:, -controls:, size:] = np.eye(controls)
        self._final = final

    def times(self, vectors: Array) -> Array:
        """The products with `vectors` (steps, controls, k)."""
        blocks, width, entry = self._exits.shape
        size = len(self._final)
        count = vectors.shape[-1]
        values = np.concatenate([np.zeros((self._idle, *vectors.shape[1:])), vectors]).reshape(blocks, -1, count)
        variables = np.empty((blocks, width, count))
        entering = np.zeros((entry, count))
        for own, given, exit in zip(variables, values, self._exits, strict=True):
            own[:entry] = entering
            own[entry:] = given
            entering = exit.T @ own
        products = self._blocks @ variables
        later = np.zeros((entry, count))
        later[:size] = self._final @ entering[:size]
        for product, exit in zip(products[::-1], self._exits[::-1], strict=True):
            product += exit @ later
            later = product[:entry]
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
        stride = width + count + 1
        flat[:, entry * stride :: stride] += in_blocks(diagonal, 1)[..., 0]
        if beside is not None:
            between = in_blocks(beside, 0)[..., 0]
            flat[:, entry * stride - controls :: stride] += between
            flat[:, (entry - controls) * stride + controls :: stride][:, : width - entry] += between

        later = np.zeros((entry, entry + count))
        gains = []
        negative = 0
        later[: len(self._final), : len(self._final)] = self._final
        for left, system, exit in zip(range(blocks - 1, -1, -1), systems[::-1], self._exits[::-1], strict=True):
            carried = exit @ later
            system[:, :width] += carried[:, :entry] @ exit.T
            system[:, width:] += carried[:, entry:]
            # Nothing enters the first block.
            outer = np.concatenate([system[:, :entry], system[:, width:]], axis=1) if left else system[:, width:]
            if (found := solve_symmetric(system[entry:, entry:width], outer[entry:])) is None:
                return None
            gain = found[0]
            negative = negative + found[1]
            gains.append(gain)
            if left:
                later = outer[:entry] - outer[entry:, :entry].T @ gain
                later[:, :entry] = (later[:, :entry] + later[:, :entry].T) / 2

        solutions = [gains.pop()]
        entering = np.zeros((entry, count))
        for gain, exit in zip(gains[::-1], self._exits, strict=False):
            entering = exit[:entry].T @ entering + exit[entry:].T @ solutions[-1]
            solutions.append(gain[:, entry:] - gain[:, :entry] @ entering)
        return np.concatenate(solutions).reshape(-1, controls, count)[self._idle :], negative
