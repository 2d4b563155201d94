"""A classical jump process. The state is the vector of populations."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.dynamics.base import Dynamics
from shortcut_train.physics.dynamics.davies import jump_rate
from shortcut_train.physics.dynamics.exponential import propagate
from shortcut_train.physics.dynamics.steady import gibbs_weights, stationary
from shortcut_train.physics.problems.model import Model


def links(problem: Model) -> list[Array]:
    """For each bath, 1 where two states are linked."""
    matrices = [np.zeros((problem.levels, problem.levels)) for _ in problem.baths]
    for bath, linked in zip(problem.baths, matrices, strict=True):
        for first, second in bath.links or ():
            linked[first, second] = linked[second, first] = 1
    return matrices


def steady_state(problem: Model, controls: Array) -> Array:
    """The populations that the system settles in at fixed `controls`, as a diagonal matrix."""
    energies = problem.hamiltonian_at(controls).diagonal()
    if problem.shared_beta is not None:
        weights = gibbs_weights(energies, problem.shared_beta)
        return np.diag(weights / weights.sum())
    released = energies[None, :] - energies[:, None]
    baths = zip(problem.baths, problem.bath_betas, links(problem), strict=True)
    return np.diag(stationary(np.sum([jump_rate(b, beta, released) * c for b, beta, c in baths], axis=0)))


class MarkovDynamics(Dynamics):
    def __init__(self, problem: Model, strengths: list[Array]) -> None:
        """For each bath, `strengths` (levels, levels) has a factor on the rate of each jump."""
        self.size = problem.levels
        self._fixed = problem.fixed_hamiltonian.diagonal()
        self._shifts = problem.operators.diagonal(axis1=1, axis2=2)
        self._shared_beta = problem.shared_beta
        jumps = [(*np.nonzero(matrix), matrix[matrix != 0]) for matrix in strengths]
        self._baths = list(zip(problem.baths, problem.bath_betas, jumps, strict=True))

    def _rates(self, controls: Array, durations: Array) -> tuple[Array, Array, Array]:
        """The energies; and over `durations`, rates[to, from] and the entropy flow out of each state."""
        energies = self._fixed + controls @ self._shifts
        generators = np.zeros((len(controls), self.size, self.size))
        flow_rates = np.zeros_like(energies)
        for bath, beta, (to, source, strength) in self._baths:
            released = energies[:, source] - energies[:, to]
            rates = jump_rate(bath, beta, released) * (strength * durations[:, None])
            generators[:, to, source] += rates
            if self._shared_beta is None:
                flow_rates -= (beta * released * rates) @ np.eye(self.size)[source]
        np.einsum("bii->bi", generators)[:] = -np.einsum("bij->bj", generators)
        return energies, generators, flow_rates

    def generators(self, controls: Array) -> Array:
        energies, rates, flow = self._rates(controls, np.ones(len(controls)))
        heat = np.einsum("bij,bij->bj", rates, energies[:, :, None] - energies[:, None])
        flow = flow if self._shared_beta is None else self._shared_beta * heat
        return np.concatenate([rates.swapaxes(1, 2), heat[..., None], flow[..., None]], axis=-1)

    def advance(self, states: Array, controls: Array, durations: Array) -> Array:
        energies, generators, flow_rates = self._rates(controls, durations)
        final, mean = (part.swapaxes(1, 2) for part in propagate(generators, states.swapaxes(1, 2)))
        heat = np.einsum("bki,bi->bk", final - states, energies - energies[:, :1])
        flow = np.einsum("bki,bi->bk", mean, flow_rates) if self._shared_beta is None else self._shared_beta * heat
        return np.concatenate([final, heat[..., None], flow[..., None]], axis=-1)

    def encode(self, matrix: Array) -> Array:
        return matrix.diagonal().real

    def decode(self, states: Array) -> Array:
        return states[..., None] * np.eye(self.size)

    def entropy_gradient(self, state: Array) -> Array:
        return -np.log(np.maximum(state, 1e-17))

    def entropy_hessian(self, state: Array) -> Array:
        return np.diag(-1 / np.maximum(state, 1e-17))

    def eigenvalues(self, states: Array) -> Array:
        return states
