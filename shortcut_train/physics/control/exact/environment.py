"""The one environment of all known models. It only passes questions on to its parts."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Outcome
from shortcut_train.physics.control.exact.integrator import Accuracy, Integrator
from shortcut_train.physics.control.exact.readout import Readout
from shortcut_train.physics.control.exact.regimes import boundary_for, constraints_for, objective_for
from shortcut_train.physics.control.exact.side_conditions import SideConditions
from shortcut_train.physics.control.exact.states import Physics
from shortcut_train.physics.control.exact.units import control_units
from shortcut_train.physics.control.program import Derivatives, Refinable, Share
from shortcut_train.physics.control.spaces.knots import limits_of
from shortcut_train.physics.numerics.stencil import Stencil
from shortcut_train.physics.numerics.tangents import StepMaps, Tangents

_DELICATE = 1e4  # times the negligible cost: a thousandth of what the plainest cycle dissipates
_NOISY_MAPS = 3e-12  # the rounding error of a cost from which finite differences need the wide stencil
_DURATION_UNIT = 0.5  # the change of a free duration's logarithm that matters
_LARGE_STATE = 256  # what refinement takes a state to be whose maps cannot be built

Episodes = tuple[Array, list[Array]]  # the states with their flows (episodes, width), and the controls so far


class OtherGrids(NamedTuple):
    """The environment of a system that has a grid: on the one that a protocol needs, and on twice the sites."""

    exact_for: "Callable[[Array], ModelEnvironment]"
    finer: "Callable[[], ModelEnvironment] | None"


class ModelEnvironment(Refinable):
    def __init__(self, system: Physics, integrator: Integrator, grids: OtherGrids | None = None) -> None:
        self.system = system
        self.model = system.model
        self.problem = system.model.problem
        self._grids = grids
        self.dynamics = dynamics = integrator.dynamics
        self.start = dynamics.with_moments(
            dynamics.encode(system.initial_state()), system.energy_at(self.model.points.initial)
        )
        self.conditions = self.model.observables.scales()
        self.objective = objective = objective_for(system, dynamics, self.start, lambda: self.readout)
        self._side_conditions = SideConditions(self.readout) if system.goals.requirements else None
        self.driven = self.model.drive_scale is not None
        self.inequalities = system.goals.inequalities
        self.timed = self.model.points.timed
        self.constraints = constraints = constraints_for(system, dynamics, self.conditions)
        self.cost_unit = objective.unit
        self.least_cost = objective.least
        self.idle_cost = objective.idle
        self.constrained = bool(len(constraints.wanted))
        self.conserved = constraints.conserved
        self.distance_unit = constraints.distance_unit
        self._has_entropy = self.model.produces_entropy
        self.state_size = dynamics.base.size if integrator.has_maps else _LARGE_STATE
        self.units, self._level_shifts = control_units(system)
        if self.problem.free_duration:
            self.units = np.append(self.units, _DURATION_UNIT)
            self._level_shifts = np.append(self._level_shifts, 0)
        self._finer_negligible_cost = 0.0  # if it is set, derivatives are taken with twice the effort too
        self._use(integrator)

    def _use(self, integrator: Integrator) -> None:
        self.integrator = integrator
        self.dynamics = integrator.dynamics
        self.parametrisation = integrator.steps
        self.durations = integrator.steps.lengths
        self.intervals = integrator.steps.intervals
        self.ramped = integrator.steps.ramped
        self.limits = limits_of(self.problem, self.intervals, ranges=self.model.ranges)
        self.boundary = boundary_for(self.system, integrator, self.start, self.limits.detour(self.units))
        if self.system.precesses:
            angles = self.durations.max() * self._level_shifts
            self.precession_units = np.where(angles > 0, 1 / np.maximum(angles, 1e-100), np.inf)

    @cached_property
    def readout(self) -> Readout:
        """A plain objective without side conditions needs none until a protocol is scored."""
        return Readout(self.system, self.dynamics, self.start)

    # Its variants

    def _copy(self, integrator: Integrator | None = None) -> Self:
        other = copy.copy(self)
        for cached in ("accuracy", "resonances", "_narrowed", "_argument_units"):
            vars(other).pop(cached, None)
        if integrator:
            other._use(integrator)
        return other

    def on_steps(self, steps: int) -> Self:
        return self._copy(self.integrator.on_steps(self.parametrisation.on_equal_steps(steps, self.problem.duration)))

    def in_units(self, units: Array) -> Self:
        """The same with its derivatives by the values over other `units`."""
        other = self._copy()
        other.units = units
        return other

    def narrowed(self) -> Self:
        own = self.limits
        narrow = self._narrowed.limits
        return self if np.array_equal([narrow.low, narrow.high], [own.low, own.high]) else self._narrowed

    @cached_property
    def _narrowed(self) -> Self:
        other = self._copy()
        other.limits = limits_of(self.problem, self.intervals, narrowed=True, ranges=self.model.ranges)
        return other

    def rough(self) -> Self:
        return self if (rough := self.integrator.rough()) is self.integrator else self._copy(rough)

    def on_finer_grid(self) -> "ModelEnvironment":
        return self._grids.finer().on_steps(self.intervals) if self._grids and self._grids.finer else self

    def exact_for(self, protocol: Array) -> "ModelEnvironment":
        if self._grids:
            exact = self._grids.exact_for(protocol)
            same = exact.dynamics.resolution == self.dynamics.resolution
            return self if same and not self.integrator.accuracy.least_tolerance else exact
        if (integrator := self.integrator.exact()) is not self.integrator:
            return self._copy(integrator)
        # A cost that is a small difference of large flows needs more accurate derivatives, and more patience.
        negligible = self.accuracy.negligible_cost * (not self._finer_negligible_cost)
        if not negligible or (size := abs(float(self.exactly(protocol).cost[0]))) > _DELICATE * negligible:
            return self
        other = self._copy()
        other._finer_negligible_cost = 1e-7 * size + 1e-15
        return other

    # Episodes

    @property
    def first_guess(self) -> Array:
        """With no drive at all a device is on a saddle, where mirrored episodes show no slope."""
        return self.limits.detour(self.units) if self.driven and self.boundary.causal else super().first_guess

    def reset(self, episodes: int, rng: np.random.Generator | None = None) -> Episodes:
        return self.dynamics.without_flows(self.start, episodes), []

    def step(self, states: Any, controls: Array, step: int) -> tuple[Episodes, Array]:
        """Where the state depends on the steps to come, the controls are only collected, and `finish` pays."""
        before = states[0]
        rows = [*states[1][-1 if self.boundary.causal else 0 :], controls]
        if not self.boundary.causal:
            return (before, rows), np.zeros(len(before))
        arguments = self.parametrisation.arguments(np.stack(rows, axis=1))[:, -1]
        after = self.boundary.learning.advance(before, arguments, step) if self.durations[step] else before
        if not self.objective.additive:
            return (after, rows), np.zeros(len(before))
        costs = self.objective.cost(np.array([before, after]))
        # The first step's work also holds the energy that the final controls would add to the start.
        return (after, rows), costs[1] - (costs[0] if step else 0)

    def finish(self, states: Any) -> Outcome:
        if not self.boundary.causal:
            return self.run(np.stack(states[1], axis=1))
        end = self.outcome(states[0])
        return replace(end, cost=np.zeros(len(states[0]))) if self.objective.additive else end

    def observe(self, states: Any, episodes: int) -> Array:
        seen = self.system.observe(self.dynamics.decode(states[0][:, : self.dynamics.size]))
        return seen if self.boundary.causal else seen[:, :0]

    @property
    def observation_size(self) -> int:
        return self.observe(self.reset(1), 1).shape[1]

    def run(self, protocols: Array, rng: np.random.Generator | None = None) -> Outcome:
        return self.outcome(self.boundary.ends(self.parametrisation.arguments(protocols)))

    def outcome(self, ends: Array) -> Outcome:
        produced = self.objective.entropy_production(ends)
        excess = self._side_conditions.excesses(ends) if self._side_conditions else None
        return Outcome(
            self.objective.cost(ends, produced),
            self.constraints.residual(ends),
            produced if self._has_entropy else None,
            excess,
        )

    def distance(self, residual: Array) -> Array:
        return self.constraints.distance(residual)

    def miss(self, residual: Array) -> Array:
        return self.constraints.miss(residual)

    def shortfall(self, excess: Array) -> Array:
        return self.system.goals.shortfalls(excess).max(axis=-1, initial=0)

    def dissipation(self, outcome: Outcome) -> float:
        return super().dissipation(outcome) if self.objective.additive else abs(float(outcome.cost[0]))

    def path(self, arguments: Array, *, checked: bool = False) -> Array:
        """The state and its flows at the start and after each step, from a `Protocol`'s arguments."""
        return self.boundary.path(self.parametrisation.of_given(arguments), checked=checked)[
            self.parametrisation.lead :
        ]

    # Refinement

    @cached_property
    def accuracy(self) -> Accuracy:
        plain = self.parametrisation.arguments(self.limits.straight[None])
        negligible = self._finer_negligible_cost or self.objective.negligible(lambda: self.boundary.ends(plain)[0])
        return replace(self.integrator.accuracy, negligible_cost=negligible)

    @cached_property
    def resonances(self) -> list[Array]:
        limits = self.limits
        found = []
        for control in range(count := len(self.problem.controls)):
            values = np.linspace(limits.low[control], limits.high[control], max(65, 8192 // self.dynamics.base.size))
            controls = np.where(np.arange(count) == control, values[:, None], limits.initial[:count])
            rates = self.dynamics.resonance(controls)
            rises = np.diff(rates) / (1e-9 * np.abs(rates).max() + 1e-300)
            found.append(values[1:-1][(rises[:-1] > 1) & (rises[1:] < 1)])
        return found + [np.zeros(0)] * limits.free_duration

    def exactly(self, protocol: Array) -> Outcome:
        return self.outcome(self.boundary.exact_end(self.parametrisation.arguments(protocol))[None])

    def derivatives(self, protocol: Array) -> Derivatives:
        if self.boundary.has_tangents:
            along = self.tangents(protocol, self.step_maps(protocol))
            end = along.path[-1]
            slopes = self.gather(along.end_slopes()).reshape(protocol.size, -1)
            gradients = (slopes @ self._formula_gradients(end)).T
            jacobian = self.constraints.linear_part(slopes).T
        else:
            stencil = self._stencil(protocol)
            path = self.boundary.path(stencil.arguments)
            each = [self.boundary.gradient(stencil, path, weights) for weights in self._formula_gradients(path[-1]).T]
            end = path[-1]
            gradients = np.array([self.gather(one).ravel() for one in each])
            jacobian = gradients[:0]
        here = self.outcome(end)
        return Derivatives(float(here.cost), here.residual, gradients[0], jacobian, here.excess, gradients[1:])

    @property
    def second_order(self) -> tuple[Share, ...]:
        return (Share(self),) if self.boundary.has_tangents else ()

    def step_maps(self, protocol: Array) -> StepMaps:
        return self.boundary.step_maps(self.parametrisation.arguments(protocol))

    def refitted(self, step_maps: StepMaps, protocol: Array) -> StepMaps | None:
        return self.integrator.refitted(step_maps, self.step_maps(protocol))

    def end_state(self, protocol: Array, step_maps: StepMaps) -> Array:
        return self.boundary.end(self.parametrisation.arguments(protocol), step_maps)

    def tangents(self, protocol: Array, step_maps: StepMaps) -> Tangents:
        return self.boundary.tangents(self._stencil(protocol), step_maps)

    def _stencil(self, protocol: Array) -> Stencil:
        wide = bool(self._finer_negligible_cost) or self.integrator.accuracy.cost_rounding > _NOISY_MAPS
        units, bounds = self._argument_units
        return Stencil(self.parametrisation.arguments(protocol), units, wide=wide, bounds=bounds)

    @cached_property
    def _argument_units(self) -> tuple[Array, Array | None]:
        """With their bounds, if a formula may mean nothing beyond those."""
        bounds = np.column_stack([self.model.ranges.bounds, *[[-np.inf, np.inf]] * self.limits.free_duration])
        table = np.tile([self.units, *bounds], 1 + self.ramped)
        is_linear = self.model.linear_operators is not None and not self.model.formulas.integrands
        return table[0], None if is_linear else table[1:]

    def cost_scale(self, outcome: Outcome) -> float:
        produced = outcome.entropy_production
        return self.objective.scale(float(outcome.cost), 0.0 if produced is None else float(produced))

    def _formula_gradients(self, end: Array) -> Array:
        """Those of the cost and of the excess, (width, 1 + m)."""
        cost = self.objective.gradient(end)[:, None]
        return np.hstack([cost, self._side_conditions.gradients(end)]) if self._side_conditions else cost

    def end_gradients(self, end: Array, rows: Array) -> Array:
        first = 1 + len(self.inequalities)
        by_state = self.constraints.gradients(rows).T
        gradients = np.zeros((len(end), first + len(rows)))
        gradients[:, :first] = self._formula_gradients(end)
        gradients[: len(by_state), first:] = by_state
        return gradients

    def end_hessian(self, along: Tangents, weight: float, multipliers: Array) -> Array:
        hessian = weight * self.objective.hessian(along)
        if self._side_conditions:
            smaller, hessian = sorted([hessian, self._side_conditions.hessian(along, multipliers)], key=len)
            hessian[: len(smaller), : len(smaller)] += smaller
        return hessian

    def gather(self, by_argument: Array) -> Array:
        return self.parametrisation.gather(by_argument)
