"""Any environment that has no noise, as refinement sees it. Derivatives come from differences of whole episodes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.constraints import Arrival, SideConditions
from shortcut_train.physics.control.environment import Environment, Outcome
from shortcut_train.physics.control.program import Cost, Derivatives, Landscape, Pieces, Program
from shortcut_train.physics.control.sampled.with_goals import WithGoals
from shortcut_train.physics.control.spaces.base import ControlSpace

_STEP = 1e-4  # in a control's units
_EPISODES_AT_ONCE = 1024
_EFFORT = 32  # a guess, since nothing is known of the state


class _InUnits(Arrival):
    """The residual is over its `units`, and Δd is the length that it had before."""

    def __init__(self, units: Array | float) -> None:
        self._units = units

    def distance(self, residual: Array) -> Array:
        return self.miss(residual * self._units)

    def miss(self, residual: Array) -> Array:
        return np.linalg.norm(residual, axis=-1)


class DifferencedProgram(Program):
    def __init__(
        self,
        environment_in: Callable[[ControlSpace], Environment],
        space: ControlSpace,
        side_conditions: SideConditions,
        outcome_units: Array,
    ) -> None:
        """The cost and the residual are divided by the `outcome_units` (1 + k,)."""
        self._environment_in = environment_in
        self._environment = environment_in(space)
        self._outcome_units = outcome_units
        self._residual_units = outcome_units[1:] if len(outcome_units) > 1 else 1.0
        self.space = space
        self.landscape = Landscape(self._environment.exploration.units, _EFFORT)
        self.cost = Cost(float(outcome_units[0]))
        self.arrival = _InUnits(self._residual_units)
        # The solver has no second derivatives by which to scale a tight bound, so each is put on its own scale here.
        self._stated_conditions = side_conditions
        self._rivals = self._environment.rivals if isinstance(self._environment, WithGoals) else 0
        of_all = side_conditions.for_members(self._rivals or 1)
        self._strictness = of_all.strictness
        self.side_conditions = replace(of_all, strictness=np.ones(of_all.count))

    def in_space(self, space: ControlSpace) -> Self:
        if space is self.space:
            return self
        return type(self)(self._environment_in, space, self._stated_conditions, self._outcome_units)

    def estimate(self, protocols: Array) -> Outcome:
        """The episodes of a call share their clock, so each duration takes a call of its own.

        The outcome's readings are the costs of the members of which the worst counts.
        """
        groups = np.unique(self.space.steps.duration_of(protocols[:, 0]), return_inverse=True)[1]
        ends = np.vstack([self._ends(protocols[groups == group]) for group in range(groups.max() + 1)])
        ends = ends[np.argsort(np.argsort(groups, kind="stable"))]
        cost, residual, excess, rivals = np.hsplit(ends, self._edges(ends.shape[1]))
        return Outcome(
            cost[:, 0] / self.cost.unit,
            residual / self._residual_units,
            side_conditions=excess * self._strictness,
            quantities=rivals / self.cost.unit,
        )

    def _ends(self, protocols: Array) -> Array:
        environment = self._environment
        end = environment.run(protocols, np.random.default_rng(0))
        parts = [*environment.linearised(end.cost[:, None], end.residual, end.readings)]
        if isinstance(environment, WithGoals) and environment.rivals:
            parts.append(environment.of_each_member(end.readings)[0])
        return np.hstack(parts)

    def _edges(self, width: int) -> list[int]:
        """Between the cost, the residual, the excess and the members' costs, which together have that `width`."""
        return [1, width - self._rivals - self.side_conditions.count, width - self._rivals]

    def derivatives(self, values: Array) -> Derivatives:
        """To second order, and one-sided at a bound, beyond which a simulator need not work."""
        limits = self.space.limits
        count = values.size
        step = np.broadcast_to(_STEP * self.landscape.units, values.shape)
        side = ((values - step < limits.low) * 1.0 - (values + step > limits.high)).ravel()
        shifts = np.concatenate([[0], np.where(side, side, 1), np.where(side, 2 * side, -1)])
        places = np.concatenate([[0], np.arange(count), np.arange(count)])
        parts = []
        for first in range(0, len(shifts), _EPISODES_AT_ONCE):
            moved = places[first : first + _EPISODES_AT_ONCE]
            protocols = np.tile(values.ravel(), (len(moved), 1))
            protocols[np.arange(len(moved)), moved] += shifts[first : first + _EPISODES_AT_ONCE] * step.ravel()[moved]
            outcome = self.estimate(protocols.reshape(-1, *values.shape))
            parts.append(np.column_stack([outcome.cost, outcome.residual, outcome.excess, outcome.readings]))
        here, near, far = (ends.T for ends in np.split(np.concatenate(parts), [1, count + 1]))
        slopes = np.where(side, side * (4 * near - far - 3 * here), near - far) / (2 * _STEP)
        edges = self._edges(len(here))
        cost, residual, excess, costs = np.split(here[:, 0], edges)
        gradient, jacobian, excess_jacobian, gradients = np.split(slopes, edges)
        pieces = Pieces(costs, gradients) if self._rivals else None
        return Derivatives(float(cost[0]), residual, gradient[0], jacobian, excess, excess_jacobian, pieces)
