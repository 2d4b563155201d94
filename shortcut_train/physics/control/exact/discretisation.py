"""A known model on given steps and with a given integrator: the parts that learning, refinement and scoring share."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Outcome
from shortcut_train.physics.control.exact.excesses import Excesses
from shortcut_train.physics.control.exact.integrator import Integrator
from shortcut_train.physics.control.exact.readout import Readout
from shortcut_train.physics.control.exact.regimes import arrival_for, boundary_for, objective_for, readout_for
from shortcut_train.physics.control.exact.states import Physics
from shortcut_train.physics.control.exact.units import control_units
from shortcut_train.physics.control.model.cuts import cuts_along, fixed_times
from shortcut_train.physics.control.spaces.base import ControlSpace, detour
from shortcut_train.physics.problem.protocol import Protocol

_DURATION_UNIT = 0.5  # the change of a free duration's logarithm that matters


class OtherGrids(NamedTuple):
    """A system that has a grid in space: on the grid that given values need, and on twice the sites."""

    exact_for: "Callable[[Array], Discretisation]"
    finer: "Callable[[], Discretisation] | None"


class Discretisation:
    """An end is a final state followed by its flows, (..., width). The `integrator` has the steps of the `space`."""

    def __init__(
        self, system: Physics, integrator: Integrator, space: ControlSpace, grids: OtherGrids | None = None
    ) -> None:
        model = system.model
        dynamics = integrator.dynamics
        self.system = system
        self.grids = grids
        self.dynamics = dynamics
        initial_state = dynamics.encode(system.initial_state())
        self.start = dynamics.with_moments(initial_state, system.energy_at(model.points.initial))
        self.objective = objective_for(system, dynamics, self.start, lambda: self.readout)
        self.arrival = arrival_for(system, dynamics)
        units, level_shifts = control_units(system)
        further = len(space.limits.low) - len(units)
        self.units = np.append(units, np.full(further, _DURATION_UNIT))
        self._level_shifts = np.append(level_shifts, np.zeros(further))
        self._use(integrator, space)
        self.excesses = Excesses(self.readout) if system.goals.requirements else None

    def _use(self, integrator: Integrator, space: ControlSpace) -> None:
        self.integrator = integrator
        self.dynamics = integrator.dynamics
        self.space = space
        self.boundary = boundary_for(self.system, integrator, self.start, detour(space, self.units))

    def with_integrator(self, integrator: Integrator, space: ControlSpace) -> Self:
        other = copy.copy(self)
        other._use(integrator, space)
        return other

    def cut_for(self, values: Array) -> Self:
        """With its ramps integrated in the parts that protocols like these `values` need. It is itself if they are."""
        if len(self.integrator.fixed_times):
            return self
        protocol = self.space.protocol(values)
        if len(times := fixed_times(self.system.model, protocol)):
            return self.with_integrator(replace(self.integrator, fixed_times=times), self.space)
        needed = cuts_along(self.system.model, protocol).times / protocol.duration
        integrator = self.integrator.with_cuts(needed)
        return self if integrator is self.integrator else self.with_integrator(integrator, self.space)

    def typical_arguments(self) -> Array:
        """Of all steps of a protocol by which to judge how long an episode takes."""
        return self.space.steps.arguments(detour(self.space, self.units))

    @cached_property
    def readout(self) -> Readout:
        """A plain objective without side conditions needs none until a protocol is scored."""
        return readout_for(self.system, self.dynamics, self.start)

    @property
    def precession_units(self) -> Array | float:
        """The change of each column that rotates the state by a further radian within a step."""
        if not self.system.precesses:
            return np.inf
        angles = self.space.steps.lengths.max() * self._level_shifts
        return np.where(angles > 0, 1 / np.maximum(angles, 1e-100), np.inf)

    def outcome(self, ends: Array) -> Outcome:
        produced = self.objective.entropy_production(ends)
        return Outcome(
            self.objective.cost(ends, produced),
            self.arrival.residual(ends),
            produced if self.system.model.produces_entropy else None,
            self.excesses.at(ends) if self.excesses else None,
        )

    def estimate(self, protocols: Array) -> Outcome:
        """For a batch of values (episodes, rows, columns), as accurate as learning needs."""
        return self.outcome(self.boundary.ends(self.space.steps.arguments(protocols)))

    def path(self, protocol: Protocol, *, checked: bool = False) -> Array:
        """The state and its flows at the start and after each step of a `protocol` that has these steps."""
        steps = self.space.steps
        return self.boundary.path(steps.arguments_of(protocol), checked=checked)[steps.lead :]
