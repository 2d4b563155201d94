"""A dynamics that also follows what a problem's quantities need: further flows, and the copies of tilts.py."""

from functools import cached_property
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.tilts import Tilts, boltzmann_factors
from shortcut_train.physics.control.goals.of_models import ModelGoals, statistics_of, uses
from shortcut_train.physics.numerics.dynamics import Dynamics
from shortcut_train.physics.numerics.flows import FORCE_WORK, Flows, total_of


def plain_flows(goals: ModelGoals) -> tuple[str, ...]:
    """The further flows that are no statistics of tallies."""
    quantities = goals.quantities
    flows = [total_of(name) for name in quantities.integrals]
    if uses(goals, "displacement"):
        flows.append(total_of("displacement"))
    if uses(goals, "control_work") and quantities.model.baths.has_forces:
        flows.append(FORCE_WORK)
    return tuple(flows)


def needs_counting(goals: ModelGoals) -> bool:
    """False for a problem whose own dynamics is enough."""
    return bool(plain_flows(goals) or statistics_of(goals).tallies)


class Counting(Dynamics):
    """All that concerns the physical state is left to `base`. An `energy` is an operator as the system gives it."""

    def __init__(self, base: Dynamics, goals: ModelGoals, tilts: Tilts | None = None) -> None:
        self._base = base
        self.goals = goals
        self.resolution = base.resolution
        self.tilts = tilts or Tilts(goals)
        self.flows = Flows(base.flows.bath_heats, (*self.tilts.flows, *plain_flows(goals)))
        self.size = self.tilts.copies * base.size

    @property
    def base(self) -> Dynamics:
        return self._base

    # Products with an energy. These are for an energy that is a vector, and a kind with matrices has its own.

    def times(self, energy: Array, state: Array) -> Array:
        """The symmetrised product of `energy` with the physical part of a `state`, as a physical state."""
        return energy * state[: self.base.size]

    def weighted(self, factor: float, energy: Array, vector: Array) -> tuple[Array, float]:
        """A physical state or an observable's vector, times exp(`factor` × (`energy` − E₀)); and that E₀."""
        return boltzmann_factors(factor, energy) * vector, float(energy.min())

    def squared(self, energy: Array, mean: float) -> Array:
        """The vector whose product with a state is the mean of (`energy` − `mean`)²."""
        centred = self.observable(energy) - mean * self.trace
        return self.in_copy(0, self.times(energy, centred)) - mean * centred

    def _vector(self, observable: Any) -> Array:
        """Of one of the problem's observables, on the physical state."""
        return self._base.observable(observable)

    # Integrals

    @cached_property
    def _integrals(self) -> list[tuple[Any, Array]]:
        quantities = self.goals.quantities
        integrals = []
        for name, integral in quantities.integrals.items():
            vector = self._base.trace if integral.observable is None else self._vector(integral.observable)
            integrals.append((integral.integrand, vector / quantities.total_unit(name)))
        return integrals

    def _integrands(self, points: Array) -> list[Array]:
        """Each integral's rate on the physical state, (..., its size)."""
        return [
            np.broadcast_to(integrand(points), points.shape[:-1])[..., None] * vector
            for integrand, vector in self._integrals
        ]

    # The copies

    def entries_of(self, copy: int) -> slice:
        return slice(copy * self._base.size, (copy + 1) * self._base.size)

    def in_copy(self, copy: int, vector: Array) -> Array:
        """A state that is 0 but for that copy."""
        whole = np.zeros(self.size)
        whole[self.entries_of(copy)] = vector
        return whole

    def with_moments(self, state: Array, energy: Array) -> Array:
        """The mean energy is taken off the first moments, so that a variance is no difference of large numbers."""
        start = state.copy()
        physical = state[self.entries_of(0)]
        for number, tally in self.tilts.first_moments.values():
            if tally.stored and not self.tilts.carried_over:
                scaled = tally.stored * energy
                mean = self._base.observable(scaled) @ physical
                start[self.entries_of(number)] = mean * physical - self.times(scaled, state)
        for number, tally in self.tilts.tilted.values():
            start[self.entries_of(number)] = self.weighted(-tally.stored, energy, physical)[0]
        return start

    def reopened(self, states: Array, anywhere: Array, *, transposed: bool = False) -> Array:
        if not self.tilts.carried_over:
            return states
        physical = self.entries_of(0)
        carried = self.entries_of(self.tilts.carried_over)
        pair = (self._base.trace, anywhere[physical])
        weights, direction = pair[:: -1 if transposed else 1]
        after = states.copy()
        if not transposed:
            after[..., carried] += after[..., physical]
        for copy in range(1, self.tilts.untilted):
            entries = after[..., self.entries_of(copy)]  # a view
            entries -= (entries @ weights)[..., None] * direction
        if transposed:
            after[..., physical] += after[..., carried]
        return after

    # The physical state

    def resonance(self, controls: Array) -> Array:
        return self._base.resonance(controls)

    def mixes(self, arguments: Array) -> bool:
        return self._base.mixes(arguments)

    def admissible(self, states: Array) -> Array | bool:
        return self._base.admissible(states)

    def encode(self, matrix: Array) -> Array:
        return self.in_copy(0, self._base.encode(matrix))

    def decode(self, states: Array) -> Array:
        return self._base.decode(states[..., : self._base.size])

    def eigenvalues(self, states: Array) -> Array:
        return self._base.eigenvalues(states[..., : self._base.size])

    def entropy(self, states: Array) -> Array:
        return self._base.entropy(states[..., : self._base.size])

    def entropy_gradient(self, state: Array) -> Array:
        return self.in_copy(0, self._base.entropy_gradient(state[: self._base.size]))

    def entropy_hessian(self, state: Array, basis: Array | None = None) -> Array:
        size = self._base.size
        if basis is not None:
            return self._base.entropy_hessian(state[:size], basis[:, :size])
        hessian = np.zeros((self.size, self.size))
        hessian[:size, :size] = self._base.entropy_hessian(state[:size])
        return hessian

    def observable(self, operator: Array) -> Array:
        return self.in_copy(0, self._base.observable(operator))

    @cached_property
    def trace(self) -> Array:
        return self.in_copy(0, self._base.trace)
