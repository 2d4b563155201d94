"""Refining one protocol for all members of an ensemble."""

from collections.abc import Sequence
from dataclasses import astuple, replace
from functools import cached_property, partial
from typing import ClassVar, Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.ensemble.weighting import Weighting
from shortcut_train.physics.control.environment import Outcome
from shortcut_train.physics.control.exact.program import ExactProgram
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.control.program import (
    Accuracy,
    Derivatives,
    Program,
    Resolution,
    SecondOrder,
    Summand,
)
from shortcut_train.physics.control.spaces.base import ControlSpace


class EnsembleProgram(Program):
    """The typical member says for all where to start, and in which units the derivatives are."""

    weighting: ClassVar[type[Weighting]] = Weighting

    def __init__(self, members: Sequence[ExactProgram], weights: Array, goals: ModelGoals) -> None:
        self._goals = goals
        self._weighting = self.weighting(goals, [member.parts for member in members], weights)
        typical = members[self._weighting.typical]
        units = typical.landscape.units
        self._members = [member if member.landscape.units is units else member.in_units(units) for member in members]
        self.space = typical.space
        self.landscape = typical.landscape
        self.arrival = self._weighting.arrival
        self.side_conditions = self._weighting.side_conditions
        idle = self._weighting.cost([member.cost.idle for member in members])
        least = self._weighting.cost([member.cost.least for member in members])
        self.cost = replace(typical.cost, idle=float(idle), least=float(least))

    @cached_property
    def accuracy(self) -> Accuracy:
        return Accuracy(*np.max([astuple(member.accuracy) for member in self._members], axis=0).tolist())

    def estimate(self, protocols: Array) -> Outcome:
        return self._weighting.combined([member.estimate(protocols) for member in self._members])

    def exactly(self, values: Array) -> Outcome:
        return self._weighting.combined([member.exactly(values) for member in self._members])

    def derivatives(self, values: Array) -> Derivatives:
        """The weighting is linear, so it combines derivatives just as it does outcomes."""
        combined = self._weighting.combined
        each = [member.derivatives(values) for member in self._members]
        here = combined([Outcome(np.array(found.cost), found.residual, None, found.excess) for found in each])
        slopes = combined([Outcome(found.gradient, found.jacobian.T, None, found.excess_jacobian.T) for found in each])
        return Derivatives(
            float(here.cost), here.residual, slopes.cost, slopes.residual.T, here.excess, slopes.excess.T
        )

    @cached_property
    def second_order(self) -> SecondOrder | None:
        weighting = self._weighting
        summands = []
        for index, member in enumerate(self._members):
            if member.second_order is None:
                return None
            model = member.second_order.summands[0].model
            rows = partial(weighting.rows_of, index)
            summands.append(Summand(model, float(weighting.of_cost[index]), weighting.of_excess[index], rows))
        return SecondOrder(tuple(summands), weighting.combined)

    def in_space(self, space: ControlSpace) -> Self:
        if space is self.space:
            return self
        return self._of([member.in_space(space) for member in self._members])

    def at_resolution(self, resolution: Resolution, like: Array | None = None) -> Self:
        return self._of([member.at_resolution(resolution, like) for member in self._members])

    def _of(self, members: list[ExactProgram]) -> Self:
        if all(new is old for new, old in zip(members, self._members, strict=True)):
            return self
        return type(self)(members, self._weighting.weights, self._goals)
