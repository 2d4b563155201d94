"""The one program of all models that are solved exactly."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Outcome
from shortcut_train.physics.control.exact.discretisation import Discretisation
from shortcut_train.physics.control.exact.integrator import Integrator
from shortcut_train.physics.control.exact.slopes import Slopes
from shortcut_train.physics.control.model.cuts import cuts_along
from shortcut_train.physics.control.program import (
    Accuracy,
    Cost,
    Derivatives,
    Landscape,
    Program,
    Resolution,
    SecondOrder,
    Summand,
)
from shortcut_train.physics.control.spaces.base import ControlSpace
from shortcut_train.physics.problem.protocol import Protocol

_DELICATE = 1e4  # times the negligible cost: a thousandth of what the plainest cycle dissipates
_NOISY_MAPS = 3e-12  # the rounding error of a cost from which finite differences need the wide stencil
_INSTANT = 1e-9  # of the duration, in which no formula of t changes
_NARROW = 1 / 256  # of the bounds
_MOST_NARROW = 64  # stretches of one control


class ExactProgram(Program):
    def __init__(
        self,
        parts: Discretisation,
        space: ControlSpace | None = None,
        units: Array | None = None,
        finer_negligible_cost: float = 0.0,
    ) -> None:
        """The `space` and the `units` may differ from those of the `parts`, but not the steps.

        With a `finer_negligible_cost`, derivatives are also taken with twice the effort.
        """
        self.parts = parts
        self._finer_negligible_cost = finer_negligible_cost
        self._within: dict[ControlSpace, Self] = {}
        self.space = space or parts.space
        self.arrival = parts.arrival
        self.side_conditions = parts.system.goals.side_conditions
        objective = parts.objective
        self.cost = Cost(
            objective.unit, objective.least, objective.idle, objective.additive, objective.scale, objective.finest
        )
        self.landscape = Landscape(
            units=parts.units if units is None else units,
            effort=parts.integrator.effort(parts.start, parts.typical_arguments),
            precession_units=parts.precession_units,
            oscillates=parts.system.oscillates,
            driven=parts.system.model.drive_scale is not None,
            rugged=parts.integrator.is_for_many_levels and parts.system.model.drive_scale is not None,
            find_resonances=self._resonances,
            find_narrow_values=self._narrow_values,
        )
        wide = bool(finer_negligible_cost) or parts.integrator.accuracy.cost_rounding > _NOISY_MAPS
        self._slopes = Slopes(parts, self.landscape.units, wide=wide)

    @cached_property
    def accuracy(self) -> Accuracy:
        parts = self.parts
        plain = self.space.steps.arguments(self.space.straight[None])
        negligible = self._finer_negligible_cost or parts.objective.negligible(lambda: parts.boundary.ends(plain)[0])
        return replace(parts.integrator.accuracy, negligible_cost=negligible)

    def _resonances(self) -> list[Array]:
        limits = self.space.limits
        dynamics = self.parts.dynamics
        count = len(limits.names)
        found = []
        for control in range(count):
            values = np.linspace(limits.low[control], limits.high[control], max(65, 8192 // dynamics.base.size))

            controls = np.where(np.arange(count) == control, values[:, None], limits.initial[:count])
            rates = dynamics.resonance(controls)
            rises = np.diff(rates) / (1e-9 * np.abs(rates).max() + 1e-300)
            found.append(values[1:-1][(rises[:-1] > 1) & (rises[1:] < 1)])
        return found

    def _narrow_values(self) -> list[Array]:
        limits = self.space.limits
        model = self.parts.system.model
        count = len(limits.names)
        times = np.array([0, _INSTANT * model.problem.duration])
        found = []
        for control in range(count):
            low, high = np.where(
                np.arange(count) == control, [limits.low[:count], limits.high[:count]], limits.initial[:count]
            )
            shares = cuts_along(model, Protocol(limits.names, times, low[None], high[None])).times / times[1]
            shares = shares[np.abs(shares - 0.5) < 0.5 - _NARROW]  # the bounds themselves are tried anyway
            within = shares[:-1, None] + np.diff(shares)[:, None] * np.linspace(0, 1, 8, endpoint=False)
            found.append(
                low[control] + (high - low)[control] * within[np.diff(shares) < _NARROW / 2][:_MOST_NARROW].ravel()
            )
        return found

    # Values and derivatives

    def estimate(self, protocols: Array) -> Outcome:
        return self.parts.estimate(protocols)

    def exactly(self, values: Array) -> Outcome:
        end = self.parts.boundary.exact_end(self.space.steps.arguments(values))
        return self.parts.outcome(end[None])

    def derivatives(self, values: Array) -> Derivatives:
        return self._slopes.derivatives(values)

    @cached_property
    def second_order(self) -> SecondOrder | None:
        return SecondOrder((Summand(self._slopes),)) if self.parts.boundary.has_tangents else None

    # Its variants

    def in_space(self, space: ControlSpace) -> Self:
        if space is self.space:
            return self
        if space.steps is not self.space.steps:
            return self._with(self.parts.integrator.on_steps(space.steps), space)
        if space not in self._within:
            self._within[space] = type(self)(self.parts, space, self.landscape.units, self._finer_negligible_cost)
        return self._within[space]

    def in_units(self, units: Array) -> Self:
        """This program with its derivatives by the values over other `units`."""
        return type(self)(self.parts, self.space, units, self._finer_negligible_cost)

    def _with(self, integrator: Integrator, space: ControlSpace) -> Self:
        if integrator is self.parts.integrator:
            return self
        parts = self.parts.with_integrator(integrator, space)
        return type(self)(parts, space, self.landscape.units, self._finer_negligible_cost)

    def at_resolution(self, resolution: Resolution, like: Array | None = None) -> Self:
        if resolution is Resolution.ROUGH:
            return self._with(self.parts.integrator.rough(), self.space)
        if resolution is Resolution.SHORTER_PIECES:
            return self._in_shorter_pieces
        if resolution is Resolution.FINER_GRID:
            return self._on_finer_grid()
        assert like is not None
        return self._exact_for(like)

    @cached_property
    def _in_shorter_pieces(self) -> Self:
        return self._with(self.parts.integrator.in_shorter_pieces(), self.space)

    def _on_finer_grid(self) -> Self:
        grids = self.parts.grids
        if grids is None or grids.finer is None:
            return self
        parts = grids.finer()
        finer = type(self)(parts.cut_for(parts.space.straight))
        return finer.in_space(finer.space.on_steps(self.space.steps.intervals))

    def _exact_for(self, values: Array) -> Self:
        parts = self.parts
        if parts.grids:
            exact = parts.grids.exact_for(values).cut_for(values)
            same = exact.dynamics.resolution == parts.dynamics.resolution
            return self if same and not parts.integrator.accuracy.least_tolerance else type(self)(exact)
        integrator = parts.cut_for(values).integrator.exact()
        if integrator is not parts.integrator:
            return self._with(integrator, self.space)
        # A cost that is a small difference of large flows needs more accurate derivatives, and more patience.
        if self._finer_negligible_cost or not self.accuracy.negligible_cost:
            return self
        size = abs(float(self.exactly(values).cost[0]))
        if size > _DELICATE * self.accuracy.negligible_cost:
            return self
        return type(self)(parts, self.space, self.landscape.units, finer_negligible_cost=1e-7 * size + 1e-15)
