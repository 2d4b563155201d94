"""Kennedy and Carpenter's ESDIRK4(3)6L[2]SA for a linear equation with flows, and its transpose.

It is of order 4, L-stable and stiffly accurate, and takes five solves for each piece of time.
States and costates are (k, batch, size).
"""

import typing
from collections.abc import Sequence

import numpy as np

from shortcut_train.physics.arrays import Array

NODES = np.array([0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1])
DIAGONAL = 1 / 4
_WEIGHTS = np.array([82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, DIAGONAL])
# The rows of the Butcher matrix, left of its diagonal.
_BELOW = [
    np.array([1 / 4]),
    np.array([8611 / 62500, -1743 / 31250]),
    np.array([5012029 / 34652500, -654441 / 2922500, 174375 / 388108]),
    np.array([15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912]),
    _WEIGHTS[:-1],
]


class Stage(typing.Protocol):
    """A batch of generators G, each times the length of a piece."""

    @property
    def flows(self) -> Array:
        """What each entry of the state adds to each flow over the length of a piece: (batch, size, flows)."""

    def apply(self, states: Array, *, transposed: bool = False) -> Array: ...

    def solve(self, states: Array, *, transposed: bool = False) -> None:
        """Overwrites the C-contiguous `states` with (1 − γG)⁻¹ `states`, where γ is DIAGONAL."""


def _right_sides() -> Array:
    """Each stage solves (1 − γG) yᵢ = bᵢ. Row i − 1 gives bᵢ from Gy₀, y₀ and the earlier yⱼ, so no slope is stored."""
    terms = np.eye(len(NODES) + 1)
    sides = []
    slopes = [terms[0]]
    for stage, below in enumerate(_BELOW, start=1):
        sides.append(terms[1] + below @ slopes)
        slopes.append((terms[stage + 1] - sides[-1]) / DIAGONAL)
    return np.array(sides)


_SIDES = _right_sides()


def _polynomials() -> Array:
    """For a constant G, the end and the weighted mean of the stages as polynomials in S = (1 − γG)⁻¹, times y₀."""
    terms = np.zeros((len(NODES) + 1, len(NODES) + 1))  # the columns are the powers of S, from −1 on
    terms[0, :2] = (-1 / DIAGONAL, 1 / DIAGONAL)
    terms[1, 1] = 1
    for stage, side in enumerate(_SIDES, start=1):
        terms[stage + 1] = np.roll(side @ terms, 1)
    return np.array([terms[-1, 1:], _WEIGHTS @ terms[1:, 1:]])


_POLYNOMIALS = _polynomials()


def forward(stages: Sequence[Stage], states: Array) -> tuple[Array, Array]:
    """One piece, with a generator for each of NODES: the `states` after it, and its flows (batch, k, flows)."""
    terms = np.empty((len(NODES) + 1, *states.shape))
    terms[0] = stages[0].apply(states)
    terms[1] = states
    flat = terms.reshape(len(terms), -1)
    count, batch, _ = states.shape
    flows = np.empty((len(NODES), batch, count, stages[0].flows.shape[-1]))
    for index, stage in enumerate(stages):
        if index > 0:  # the first stage is explicit
            _SIDES[index - 1, : index + 1].dot(flat[: index + 1], out=flat[index + 1])
            stage.solve(terms[index + 1])
        np.matmul(terms[index + 1].swapaxes(0, 1), stage.flows, out=flows[index])
    return terms[-1], _WEIGHTS.dot(flows.reshape(len(NODES), -1)).reshape(flows.shape[1:])


def backward(stages: Sequence[Stage], costates: Array, of_flows: Array) -> Array:
    """The transpose of `forward`: from weights on the end and on the flows to those on the start."""
    by_side = np.empty((len(_SIDES), *costates.shape))
    flat = by_side.reshape(len(by_side), -1)
    for index in range(len(_SIDES), 0, -1):
        costate = by_side[index - 1]
        if index == len(_SIDES):  # the last stage is the end
            costate[:] = costates
        else:
            costate[:] = _SIDES[index:, index + 1].dot(flat[index:]).reshape(costate.shape)
        costate += stages[index].flows @ (_WEIGHTS[index] * of_flows)
        stages[index].solve(costate, transposed=True)
    by_slope, by_start = _SIDES[:, :2].T.dot(flat).reshape(2, *costates.shape)
    return by_start + stages[0].apply(by_slope, transposed=True) + stages[0].flows @ (_WEIGHTS[0] * of_flows)


def forward_constant(stage: Stage, pieces: int, states: Array) -> tuple[Array, Array]:
    """Several `pieces` that have one generator: the `states` after them, and their flows (batch, k, flows)."""
    powers = np.empty((len(NODES), *states.shape))
    means = np.zeros(states.shape)
    for _ in range(pieces):
        powers[0] = states
        for power in range(1, len(NODES)):
            powers[power] = powers[power - 1]
            stage.solve(powers[power])
        states, mean = _POLYNOMIALS.dot(powers.reshape(len(NODES), -1)).reshape(2, *states.shape)
        means += mean
    return states, means.swapaxes(0, 1) @ stage.flows


def backward_constant(stage: Stage, pieces: int, costates: Array, of_flows: Array) -> Array:
    """The transpose of `forward_constant`, by Horner's rule."""
    weights = np.empty((2, *costates.shape))
    weights[0] = costates
    weights[1] = stage.flows @ of_flows
    for _ in range(pieces):
        terms = _POLYNOMIALS.T.dot(weights.reshape(2, -1)).reshape(len(NODES), *costates.shape)
        for power in range(len(NODES) - 1, 0, -1):
            stage.solve(terms[power], transposed=True)
            terms[power - 1] += terms[power]
        weights[0] = terms[0]
    return weights[0]
