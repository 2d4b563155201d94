"""Formulas, conditions and uncertain parameters, for any environment whose episodes give a cost.

The members of an ensemble run on the same random numbers. The readings of an episode are its duration, and then each
member's total cost. The conditions join the residual only in `linearised`, which has the episodes of many calls.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.constraints import Arrival
from shortcut_train.physics.control.environment import Environment, Outcome
from shortcut_train.physics.control.goals.goals import AnyGoals, bounds_of
from shortcut_train.physics.control.sampled.first_exploration import CautiousGuide
from shortcut_train.physics.control.sampled.goals import SampledGoals, variance_readings
from shortcut_train.physics.problem.uncertain import Member


class SampledMember(NamedTuple):
    member: Member
    environment: Environment
    goals: AnyGoals


@dataclass(frozen=True)
class _Batch:
    states: list[Any]  # of each member
    totals: Array  # (members, episodes): the costs so far
    durations: Array  # (episodes,)


class _ThenConditions(Arrival):
    """The members' own residual, followed by the excess of each requirement."""

    def __init__(self, inequalities: Array) -> None:
        self._inequalities = inequalities

    def one_sided(self, size: int) -> Array:
        return np.pad(self._inequalities, (size - len(self._inequalities), 0))

    def distance(self, residual: Array) -> Array:
        return super().distance(np.where(self.one_sided(residual.shape[-1]), residual.clip(0), residual))


class WithGoals(Environment):
    """The cost and the residual are the weighted means of the members' own. `goals` are those of the stated problem.

    In the worst case, which needs episodes without noise, the cost is the largest of the members' own. The residual
    then has each member's in turn, and so have the conditions.
    """

    def __init__(self, members: Sequence[SampledMember], goals: AnyGoals, *, noisy: bool) -> None:
        self.members = members
        self._goals = goals
        self._noisy = noisy
        self._weights = np.array([member.weight for member, _, _ in members])
        self.space = members[0].environment.space
        self.exploration = members[0].environment.exploration
        if goals.problem.conditions:
            self.exploration = replace(self.exploration, guide=CautiousGuide(self))
        self.rivals = len(members) if goals.problem.worst_case else 0  # the members that may each be the worst
        inequalities = np.array([key != "equals" for _, key in bounds_of(goals.problem)], dtype=bool)
        self.arrival = _ThenConditions(np.tile(inequalities, self.rivals or 1))
        self.per_episode = not (goals.problem.has_formula or goals.problem.conditions or self.rivals)

    # Episodes

    def reset(self, episodes: int, rng: np.random.Generator) -> _Batch:
        pairs = zip(self.members, alike(rng, len(self.members)), strict=True)
        states = [member.environment.reset(episodes, generator) for member, generator in pairs]
        return _Batch(states, np.zeros((len(states), episodes)), np.zeros(episodes))

    def step(self, states: _Batch, controls: Array, step: int) -> tuple[_Batch, Array]:
        pairs = zip(self.members, states.states, strict=True)
        after, costs = zip(*(member.environment.step(state, controls, step) for member, state in pairs), strict=True)
        return _Batch(list(after), states.totals + costs, self.space.steps.duration_of(controls)), self._weights @ costs

    def finish(self, states: _Batch) -> Outcome:
        ends = [member.environment.finish(state) for member, state in zip(self.members, states.states, strict=True)]
        costs = np.array([end.cost for end in ends])
        each = [end.residual for end in ends]
        residual = np.hstack(each) if self.rivals else np.tensordot(self._weights, each, axes=1)
        return Outcome(
            self._weights @ costs, residual, quantities=np.vstack([states.durations, states.totals + costs]).T
        )

    def measure(self, states: _Batch, size: int | None = None) -> Array:
        return self.members[0].environment.measure(states.states[0], size)

    # The goals

    @cached_property
    def sampled_goals(self) -> list[SampledGoals]:
        """Each member's goals. Their units are found where they are first needed, which is not in a rollout actor."""
        return [SampledGoals(member.goals, self._goals) for member in self.members]

    def quantities(self, readings: Array) -> list[dict[str, Array]]:
        """For each member, each episode's part in each quantity."""
        durations, *totals = readings.T
        return [
            {
                "cost": total,
                "cost_variance": variance_readings(total) if self._noisy else 0 * total,
                "duration": durations,
            }
            for total in totals
        ]

    def of_each_member(self, readings: Array) -> tuple[Array, Array]:
        """Of episodes without noise: the costs (episodes, members), and each member's conditions in turn."""
        pairs = zip(self.sampled_goals, self.quantities(readings), strict=True)
        costs, conditions = zip(*(goals.without_noise(quantities) for goals, quantities in pairs), strict=True)
        return np.column_stack(costs), np.hstack(conditions)

    def linearised(self, costs: Array, residual: Array, readings: Array) -> tuple[Array, Array]:
        """Each step keeps its share of the part that is linear in the cost, and the last takes the rest."""
        if self.rivals:
            each, conditions = self.of_each_member(readings)
            by_step = np.zeros_like(costs)
            by_step[:, -1] = each.max(axis=1)
            return by_step, np.hstack([residual, conditions])
        totals = np.zeros(len(costs))
        conditions = np.zeros((len(costs), len(self._goals.requirements)))
        slope = 0.0
        for weight, goals, quantities in zip(self._weights, self.sampled_goals, self.quantities(readings), strict=True):
            cost, excess = goals.contributions(quantities) if self._noisy else goals.without_noise(quantities)
            totals += weight * cost
            conditions += weight * excess
            if self._noisy:
                means = {name: float(values.mean()) for name, values in quantities.items()}
                slope += weight * goals.slopes_at(means).get("cost", 0.0)
        by_step = slope * costs
        by_step[:, -1] += totals - by_step.sum(axis=1)
        return by_step, np.hstack([residual, conditions])


def alike(rng: np.random.Generator, count: int) -> list[np.random.Generator]:
    """So many generators that give the same numbers. The first is `rng` itself."""
    return [rng, *(copy.deepcopy(rng) for _ in range(count - 1))]
