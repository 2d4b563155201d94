"""A classical jump process. The state is the vector of populations."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.davies import couplings, jump_rate
from shortcut_train.physics.dynamics import Dynamics
from shortcut_train.physics.exponential import propagate
from shortcut_train.physics.problem import Problem


class MarkovDynamics(Dynamics):
    def __init__(self, problem: Problem) -> None:
        self.size = problem.levels
        self._fixed = problem.fixed_hamiltonian.diagonal()
        self._shifts = problem.operators.diagonal(axis1=1, axis2=2)
        self._shared_beta = problem.shared_beta
        jumps = [np.nonzero(linked) for linked in couplings(problem)]
        self._baths = list(zip(problem.baths, problem.bath_betas, jumps, strict=True))

    def advance(self, states: Array, controls: Array, durations: Array) -> Array:
        energies = self._fixed + controls @ self._shifts
        generators = np.zeros((len(controls), self.size, self.size))
        flow_rates = np.zeros_like(energies)  # the entropy flow per step out of each state
        for bath, beta, (to, source) in self._baths:
            released = energies[:, source] - energies[:, to]
            rates = jump_rate(bath, beta, released) * durations[:, None]
            generators[:, to, source] += rates
            if self._shared_beta is None:
                flow_rates -= (beta * released * rates) @ np.eye(self.size)[source]
        np.einsum("bii->bi", generators)[:] = -np.einsum("bij->bj", generators)
        final, mean = (part.swapaxes(1, 2) for part in propagate(generators, states.swapaxes(1, 2)))
        heat = np.einsum("bki,bi->bk", final - states, energies - energies[:, :1])
        flow = np.einsum("bki,bi->bk", mean, flow_rates) if self._shared_beta is None else self._shared_beta * heat
        return np.concatenate([final, heat[..., None], flow[..., None]], axis=-1)

    def encode(self, matrix: Array) -> Array:
        return matrix.diagonal().real

    def decode(self, states: Array) -> Array:
        return states[..., None] * np.eye(self.size)

    def eigenvalues(self, states: Array) -> Array:
        return states
