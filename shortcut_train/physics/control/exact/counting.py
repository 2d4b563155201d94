"""A dynamics that also follows what a problem's quantities need: further flows, and the moments of the work.

Let w be the energy that a jump gives to its bath, in k_B T, and L_n = Σ wⁿ × (the gain term of each jump). The moments
y_n of Σw, resolved by the state, obey

    ẏ₀ = L y₀,    ẏ₁ = L y₁ + L₁ y₀,    d(Tr y₂)/dt = 2 Tr L₁ y₁ + Tr L₂ y₀.

So a state has the blocks y₀ = ρ and y₁, and Tr y₂ is the flow SECOND_MOMENT.

In a cycle, y₁ gains the trace λ′ = ⟨Σw⟩ in each period. Taking λ′ρ off would make it periodic, but is not linear. So
λ′a is taken off, for a fixed state a, and a third block q makes up for the difference: it obeys q̇ = L q, and gains
ρ − a in each period. With the flow RELAXED_HEAT = ∫ Tr L₁ q dt, a period adds the variance

    SECOND_MOMENT − 2 λ′ × RELAXED_HEAT − λ′².
"""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.of_models import ModelGoals, uses
from shortcut_train.physics.numerics.dynamics import Dynamics
from shortcut_train.physics.numerics.flows import FORCE_WORK, RELAXED_HEAT, SECOND_MOMENT, Flows, total_of


def further_flows(goals: ModelGoals) -> tuple[str, ...]:
    """There are none for a problem whose own dynamics is enough."""
    model = goals.quantities.model
    quantities = goals.quantities
    flows = [total_of(name) for name in (*quantities.integrals, *quantities.counts)]
    if uses(goals, "displacement"):
        flows.append(total_of("displacement"))
    if uses(goals, "control_work") and model.baths.has_forces:
        flows.append(FORCE_WORK)
    if uses(goals, "work_variance"):
        flows.extend(quantities.flows_of_the_variance)
    return tuple(flows)


class Counting(Dynamics):
    """All that concerns the physical state is left to `base`."""

    def __init__(self, base: Dynamics, goals: ModelGoals) -> None:
        self._base = base
        self.goals = goals
        self.resolution = base.resolution
        self.flows = Flows(base.flows.bath_heats, further_flows(goals))
        self.blocks = 1 + (SECOND_MOMENT in self.flows.further) + (RELAXED_HEAT in self.flows.further)
        self.size = self.blocks * base.size
        quantities = goals.quantities
        self._integrals = [
            (integral.integrand, self._vector(integral.observable) / quantities.total_unit(name))
            for name, integral in quantities.integrals.items()
        ]

    @property
    def base(self) -> Dynamics:
        return self._base

    @abstractmethod
    def _vector(self, observable: Any) -> Array:
        """Of one of the problem's observables, or else of the trace, on the physical state."""

    @abstractmethod
    def times(self, energy: Array, vector: Array) -> Array:
        """The symmetrised product with `energy`, of a physical state or an observable's vector."""

    def _integrands(self, points: Array) -> list[Array]:
        """Each integral's rate on the physical state, (..., its size)."""
        return [
            np.broadcast_to(integrand(points), points.shape[:-1])[..., None] * vector
            for integrand, vector in self._integrals
        ]

    def split(self, states: Array) -> list[Array]:
        size = self._base.size
        return [states[..., block * size : (block + 1) * size] for block in range(self.blocks)]

    def _padded(self, vector: Array) -> Array:
        return np.append(vector, np.zeros(self.size - len(vector)))

    def with_moments(self, state: Array, energy: Array) -> Array:
        """y₁ = −(H − ⟨H⟩)ρ. The mean is taken off so that the variance is no difference of large numbers."""
        if self.blocks != 2:
            return state
        physical = state[: self._base.size]
        energy = self.goals.quantities.model.beta_scale * energy
        return np.append(physical, (self._base.observable(energy) @ physical) * physical - self.times(energy, physical))

    def reopened(self, states: Array, anywhere: Array, *, transposed: bool = False) -> Array:
        if self.blocks < 3:
            return states
        state, first, relaxed = self.split(states)
        pair = (self._base.trace, anywhere[: self._base.size])
        weights, direction = pair[:: -1 if transposed else 1]

        def traceless(block: Array) -> Array:
            return block - (block @ weights)[..., None] * direction

        if transposed:
            return np.concatenate([state + traceless(relaxed), traceless(first), traceless(relaxed)], axis=-1)
        return np.concatenate([state, traceless(first), traceless(relaxed + state)], axis=-1)

    def resonance(self, controls: Array) -> Array:
        return self._base.resonance(controls)

    def mixes(self, arguments: Array) -> bool:
        return self._base.mixes(arguments)

    def encode(self, matrix: Array) -> Array:
        return self._padded(self._base.encode(matrix))

    def decode(self, states: Array) -> Array:
        return self._base.decode(states[..., : self._base.size])

    def eigenvalues(self, states: Array) -> Array:
        return self._base.eigenvalues(states[..., : self._base.size])

    def entropy(self, states: Array) -> Array:
        return self._base.entropy(states[..., : self._base.size])

    def entropy_gradient(self, state: Array) -> Array:
        return self._padded(self._base.entropy_gradient(state[: self._base.size]))

    def entropy_hessian(self, state: Array, basis: Array | None = None) -> Array:
        size = self._base.size
        if basis is not None:
            return self._base.entropy_hessian(state[:size], basis[:, :size])
        hessian = np.zeros((self.size, self.size))
        hessian[:size, :size] = self._base.entropy_hessian(state[:size])
        return hessian

    def observable(self, operator: Array) -> Array:
        return self._padded(self._base.observable(operator))

    @cached_property
    def trace(self) -> Array:
        return self._padded(self._base.trace)
