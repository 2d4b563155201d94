"""The paper's two-level system in closed form.

The state is (1, x, y, z), with r = (x, y, z) the Bloch vector in the frame where the bath couples by σy.
"""

import math

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.dynamics import Dynamics
from shortcut_train.physics.numerics.flows import ENTROPY_FLOW, HEAT, Flows
from shortcut_train.physics.problem.pauli import PAULI
from shortcut_train.physics.systems.levels.davies import EQUAL_GAPS
from shortcut_train.physics.systems.levels.two_level.recognition import TwoLevel, bloch_vector

_HALF_PAULI = np.array(list(PAULI.values())).reshape(4, 4) / 2
_VECTOR = np.array([0.0, 1, 1, 1])
_HALVES = np.array([-0.5, 0.5])
_HEAT, _ENTROPY_FLOW = map(Flows().index, (HEAT, ENTROPY_FLOW))
_MATRICES_AT_ONCE = 4096  # what stays in the processor's cache


class QubitDynamics(Dynamics):
    size = 4

    def __init__(self, system: TwoLevel) -> None:
        self.system = system
        self._halves = np.vstack([_HALF_PAULI[0], system.frame @ _HALF_PAULI[1:]])

    def step_matrices(self, controls: Array, durations: Array) -> Array:
        """The linear map of each step, (6, 4, ...), for `controls` (..., controls).

        Along the field's direction n, r relaxes at `rate` to −tanh(βΔ/2). Across it, r shrinks at half that
        rate and precesses about n at the angular speed Δ.
        """
        system = self.system
        flat = system.control_fields.T @ controls.reshape(-1, controls.shape[-1]).T
        epsilon, lambda_ = (flat + system.fixed_field[:, None]).reshape(2, *controls.shape[:-1])
        gap = np.sqrt(epsilon**2 + lambda_**2)
        closed = system.beta * gap <= EQUAL_GAPS
        divisor = np.where(closed, 1.0, gap)
        nx = epsilon / divisor
        nz = lambda_ / divisor
        lost = -np.expm1(-system.rate * durations)
        along = 1 - lost
        across = np.exp(-system.rate * durations / 2)
        pull = -lost * np.tanh(system.beta * gap / 2)
        # Cosine and sine of that angle, from one tangent, which NumPy computes several times faster.
        tangent = np.tan(gap * (durations / 2))
        scale = 2 * across / (1 + tangent**2)
        cosine = scale - across
        sine = scale * tangent
        excess = along - cosine

        matrix = np.zeros((6, 4, *gap.shape))
        about_x = sine * nx
        about_z = sine * nz
        mixing = excess * nx * nz
        matrix[0, 0] = 1
        matrix[1] = pull * nx, cosine + excess * nx**2, -about_z, mixing
        matrix[2, 1:] = about_z, cosine, -about_x
        matrix[3] = pull * nz, mixing, about_x, cosine + excess * nz**2
        if closed.any():
            # With no eigenbasis, σy itself is the one jump operator: x and z relax, and y stays.
            matrix[1:4, :, closed] = 0
            matrix[1, 1, closed] = matrix[3, 3, closed] = np.broadcast_to(along, gap.shape)[closed]
            matrix[2, 2, closed] = 1
        matrix[_HEAT, 0] = pull * gap / 2
        matrix[_HEAT, 1] = -lost / 2 * epsilon
        matrix[_HEAT, 3] = -lost / 2 * lambda_
        matrix[_ENTROPY_FLOW] = system.beta * matrix[_HEAT]
        return matrix

    def advance(self, states: Array, controls: Array, durations: Array) -> Array:
        return states @ self.step_matrices(controls, durations).T

    def maps(self, controls: Array, durations: Array) -> Array:
        return np.ascontiguousarray(self.step_matrices(controls, durations).T)

    def generators(self, controls: Array) -> Array:
        system = self.system
        epsilon, lambda_ = system.field(controls).T
        field = np.stack([epsilon, 0 * epsilon, lambda_], axis=1)
        gap = np.hypot(epsilon, lambda_)
        closed = system.beta * gap <= EQUAL_GAPS
        axis = field / np.where(closed, 1.0, gap)[:, None]
        rates = np.zeros((len(gap), 4, 6))
        rates[:, 0, 1:4] = -system.rate * np.tanh(system.beta * gap / 2)[:, None] * axis
        rates[:, 1:, 1:4] = -system.rate / 2 * (np.eye(3) + axis[:, :, None] * axis[:, None])
        rates[closed, 1:, 1:4] = -system.rate * np.diag([1.0, 0, 1])
        rates[..., _HEAT] = np.einsum("bij,bj->bi", rates[..., 1:4], field) / 2
        rates[..., _ENTROPY_FLOW] = system.beta * rates[..., _HEAT]
        rates[:, 1, 2] = lambda_
        rates[:, 2, 1] = -lambda_
        rates[:, 2, 3] = epsilon
        rates[:, 3, 2] = -epsilon
        return rates

    def evolve(self, start: Array, controls: Array, durations: Array) -> Array:
        episodes, steps, _ = controls.shape
        states = np.repeat(start[:, None], episodes, axis=1)
        flows = np.zeros((2, episodes))
        stride = max(1, _MATRICES_AT_ONCE // episodes)
        durations = durations.T.reshape(steps, -1)
        for first in range(0, steps, stride):
            part = slice(first, first + stride)
            matrices = self.step_matrices(controls[:, part].swapaxes(0, 1), durations[part])
            for step in range(matrices.shape[2]):
                after = np.einsum("ijb,jb->ib", matrices[:, :, step], states)
                states = after[: self.size]
                flows += after[self.size :]
        return np.concatenate([states, flows]).T

    def encode(self, matrix: Array) -> Array:
        return np.array([1.0, *self.system.frame @ bloch_vector(matrix)])

    def decode(self, states: Array) -> Array:
        return (states @ self._halves).reshape(*states.shape[:-1], 2, 2)

    def entropy_gradient(self, state: Array) -> Array:
        length = min(math.hypot(*state[1:].tolist()), 1 - 1e-16)
        return state * (-math.atanh(length) / length if length else -1.0)  # its first entry never changes

    def entropy_hessian(self, state: Array, basis: Array | None = None) -> Array:
        length = min(max(math.hypot(*state[1:].tolist()), 1e-8), 1 - 1e-16)
        across = math.atanh(length) / length
        axis = state * _VECTOR / length
        return np.outer(axis, (across - 1 / (1 - length**2)) * axis) - np.diag(across * _VECTOR)

    def eigenvalues(self, states: Array) -> Array:
        length = np.sqrt(np.vecdot(states[..., 1:], states[..., 1:]))[..., None]
        return states[..., :1] / 2 + length * _HALVES
