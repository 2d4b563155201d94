"""`Counting` for linear Langevin equations, whose tallies are sums of the heats.

In Itô's sense, the heat that the baths get is dX = R dt + Σ b_i √D_i dW_i, with a quadratic form R and linear forms
b_i. The terms of tilts.py then act on any function f of the variables as

    L₁†f = R f + Σ D_i b_i ∂_i f,        L₂†1 = Σ D_i b_i².

So the first moment ⟨X wwᵀ⟩ is fed by the state's moments up to the fourth order, which obey closed linear equations
too. Those of the orders 3 and 4 follow all copies.
"""

import functools
import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.counting import Counting
from shortcut_train.physics.control.exact.tilts import Tilts
from shortcut_train.physics.control.goals.of_models import ModelGoals, statistics_of
from shortcut_train.physics.numerics.flows import Flows
from shortcut_train.physics.systems.phase_space.dynamics import Moments, stepped

MOST_VARIABLES = 6  # whose moments up to the fourth order number 210


class _Monomials(NamedTuple):
    """All products w_a w_b w_c w_d, with w₀ = 1. The orders 3 and 4 come last."""

    factors: Array  # (monomials, 4)
    tensor: Array  # (rows, rows, rows, rows, monomials): 1 where those four indices make that monomial
    lower: int  # how many are of the orders up to 2


@functools.cache
def _monomials(rows: int) -> _Monomials:
    factors = list(itertools.combinations_with_replacement(range(rows), 4))
    tensor = np.zeros((*[rows] * 4, len(factors)))
    for number, indices in enumerate(factors):
        for order in itertools.permutations(indices):
            tensor[*order, number] = 1
    return _Monomials(np.array(factors), tensor, rows * (rows + 1) // 2)


class CountingMoments(Counting):
    def __init__(self, base: Moments, goals: ModelGoals) -> None:
        super().__init__(base, goals, Tilts(goals, replace(statistics_of(goals), exponentials={})))
        self.flows = Flows(base.flows.bath_heats, (*self.tilts.flows, *base.flows.further))
        self._moments = base
        factors, tensor, lower = _monomials(base.rows)
        self._factors = factors[lower:]
        self._higher = slice(self.size, self.size + len(self._factors))
        self.size += len(self._factors)
        self._matrices = base.decode(np.eye(base.size))
        # ⟨w_a w_b w_c w_d⟩ is a state's product with this, (rows, rows, rows, rows, size).
        self._fourth = np.zeros((*tensor.shape[:4], self.size))
        self._fourth[..., : base.size] = tensor[..., :lower] @ self._matrices[:, *factors[:lower, 2:].T].T
        self._fourth[..., self._higher] = tensor[..., lower:]
        self._by_drift, self._by_diffusion = self._higher_generators()
        self._by_form = np.einsum("vcd,abcdu->abuv", self._matrices, self._fourth)

    def _higher_generators(self) -> tuple[Array, Array]:
        """The rates of the higher moments, for each entry of A and of D: (rows, rows, size, higher moments)."""
        by_drift, by_diffusion = np.zeros((2, *self._fourth.shape[:2], self.size, len(self._factors)))
        for number, indices in enumerate(self._factors):
            for place in range(4):
                by_drift[indices[place], :, :, number] += self._fourth[*np.delete(indices, place)]
            for pair in map(list, itertools.combinations(range(4), 2)):
                by_diffusion[*indices[pair], :, number] += self._fourth[0, 0, *np.delete(indices, pair)]
        return by_drift, by_diffusion

    def encode(self, matrix: Array) -> Array:
        """The state is Gaussian, so Isserlis's theorem gives its higher moments."""
        state = super().encode(matrix)
        a, b, c, d = self._factors.T
        pairings = matrix[a, b] * matrix[c, d] + matrix[a, c] * matrix[b, d] + matrix[a, d] * matrix[b, c]
        state[self._higher] = pairings - 2 * matrix[0, self._factors].prod(axis=1)
        return state

    def times(self, energy: Array, state: Array) -> Array:
        return state @ np.tensordot(energy, self._by_form)

    def squared(self, energy: Array, mean: float) -> Array:
        centred = energy - mean * self.base.decode(self.base.trace)
        return np.tensordot(centred, np.tensordot(centred, self._fourth))

    def generators(self, controls: Array) -> Array:
        size = self.base.size
        equations = self._moments.equations(controls)
        physical = self.base.generators(controls)
        rates = np.zeros((len(controls), self.size, self.width))
        for entries in map(self.entries_of, range(self.tilts.copies)):
            rates[:, entries, entries] = physical[..., :size]
        rates[:, :size, size - self.base.width :] = physical[..., size:]
        rates[..., self._higher] = np.tensordot(equations.drift, self._by_drift)
        rates[..., self._higher] += np.tensordot(equations.diffusion, self._by_diffusion)

        heat = -equations.heat
        feeding = np.tensordot(heat, self._by_form)
        feeding[:, :size] -= 2 * self._moments.vectors_of(self._matrices @ equations.heat_kicks[:, None]).mT
        for copy, tally in self.tilts.first_moments.values():
            rates[..., self.entries_of(copy)] += tally.released * feeding
        traces = {1: self._moments.vectors_of(heat), 2: self._moments.vectors_of(equations.heat_noise)}
        for flow, copy, tally, power, factor in self.tilts.flow_terms:
            rates[:, self.entries_of(copy), self.flows.index(flow)] += factor * tally.released**power * traces[power]
        return rates

    def advance(self, states: Array, controls: Array, durations: Array) -> Array:
        return stepped(states, self.generators(controls) * durations[:, None, None])
