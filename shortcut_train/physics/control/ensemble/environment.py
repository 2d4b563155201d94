"""One protocol for all members of an ensemble. The cost and the conditions are means over them."""

import copy
from collections.abc import Callable
from dataclasses import astuple
from functools import partial
from typing import Any, Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Outcome
from shortcut_train.physics.control.exact.environment import ModelEnvironment
from shortcut_train.physics.control.exact.integrator import Accuracy
from shortcut_train.physics.control.goals.goals import Goals
from shortcut_train.physics.control.program import Derivatives, Refinable, Share

# What the most typical member says for all.
_SHARED = "limits durations intervals ramped timed driven units precession_units cost_unit inequalities state_size"


class EnsembleEnvironment(Refinable):
    """With a target state, the residual has each member's in turn. With conditions on means, it is their mean.

    `goals` are those of the problem as it is stated, which give the conditions their scales.
    """

    def __init__(self, goals: Goals, members: list[ModelEnvironment], weights: Array) -> None:
        self._goals = goals
        self._weights = weights
        self._means = goals.model.observables.scales()
        self._typical = int(np.argmax(weights - 1e-9 * np.abs(np.arange(len(weights)) - len(weights) // 2)))
        self._take(members)

    def _take(self, members: list[ModelEnvironment]) -> None:
        typical = members[self._typical]
        sizes = np.array([one.size for one in self._goals.requirements])
        self._members = members = [
            one if one.units is typical.units else one.in_units(typical.units) for one in members
        ]
        for name in _SHARED.split():
            setattr(self, name, getattr(typical, name))
        self._each_arrives = not self._goals.problem.free_target
        self._edges = np.cumsum([0, *(len(one.constraints.wanted) for one in members)])
        self.constrained = typical.constrained
        self.conserved = sum(one.conserved for one in members)
        self.distance_unit = 1.0 if self._each_arrives else float(self._means.size.sum()) or 1.0
        pairs = list(zip(self._weights, members, strict=True))
        self._of_cost = np.array([weight * one.cost_unit / self.cost_unit for weight, one in pairs])
        self._of_excess = [w * np.array([r.size for r in one.system.goals.requirements]) / sizes for w, one in pairs]
        self._of_means = [weight * one.conditions.size / self._means.size for weight, one in pairs]
        self.least_cost = typical.least_cost
        self._accuracy: Accuracy | None = None
        self.idle_cost = float(self._of_cost @ [one.idle_cost for one in members])

    def _with(self, change: Callable[[ModelEnvironment], ModelEnvironment]) -> Self:
        members = list(map(change, self._members))
        if all(new is old for new, old in zip(members, self._members, strict=True)):
            return self
        (other := copy.copy(self))._take(members)
        return other

    def on_steps(self, steps: int) -> Self:
        return self._with(lambda member: member.on_steps(steps))

    def narrowed(self) -> Self:
        return self._with(ModelEnvironment.narrowed)

    def rough(self) -> Self:
        return self._with(ModelEnvironment.rough)

    def exact_for(self, protocol: Array) -> Self:
        return self._with(lambda member: member.exact_for(protocol))

    def _joined(self, residuals: list[Array]) -> Array:
        """Their last axis is that of the residual."""
        if self._each_arrives:
            return np.concatenate(residuals, axis=-1)
        return np.sum([factor * one for factor, one in zip(self._of_means, residuals, strict=True)], axis=0)

    def combined(self, outcomes: list[Outcome]) -> Outcome:
        produced = [one.entropy_production for one in outcomes if one.entropy_production is not None]
        return Outcome(
            self._of_cost @ np.array([one.cost for one in outcomes]),
            self._joined([one.residual for one in outcomes]),
            self._weights @ np.array(produced) if len(produced) == len(outcomes) else None,
            np.sum([factor * one.excess for factor, one in zip(self._of_excess, outcomes, strict=True)], axis=0),
        )

    def _distances(self, residual: Array) -> Array:
        parts = np.split(residual, self._edges[1:-1], axis=-1)
        return np.array([member.distance(part) for member, part in zip(self._members, parts, strict=True)])

    def distance(self, residual: Array) -> Array:
        return self._weights @ self._distances(residual) if self._each_arrives else np.abs(residual) @ self._means.size

    def miss(self, residual: Array) -> Array:
        if self._each_arrives:
            return self._distances(residual).max(axis=0)
        return np.max(np.abs(residual) * self._means.size / self._means.scale, axis=-1, initial=0)

    def shortfall(self, excess: Array) -> Array:
        return self._goals.shortfalls(excess).max(axis=-1, initial=0)

    # Episodes

    @property
    def first_guess(self) -> Array:
        return self._members[self._typical].first_guess

    def reset(self, episodes: int, rng: np.random.Generator | None = None) -> list[Any]:
        return [member.reset(episodes) for member in self._members]

    def step(self, states: Any, controls: Array, step: int) -> tuple[list[Any], Array]:
        after, costs = zip(
            *(one.step(own, controls, step) for one, own in zip(self._members, states, strict=True)), strict=True
        )
        return list(after), self._of_cost @ np.array(costs)

    def finish(self, states: Any) -> Outcome:
        return self.combined([member.finish(own) for member, own in zip(self._members, states, strict=True)])

    def observe(self, states: Any, episodes: int) -> Array:
        """The mean state, since one protocol serves all."""
        seen = [member.observe(own, episodes) for member, own in zip(self._members, states, strict=True)]
        return np.tensordot(self._weights, seen, axes=1)

    @property
    def observation_size(self) -> int:
        return self._members[0].observation_size

    def run(self, protocols: Array, rng: np.random.Generator | None = None) -> Outcome:
        return self.combined([member.run(protocols) for member in self._members])

    # Refinement

    @property
    def accuracy(self) -> Accuracy:
        if self._accuracy is None:
            self._accuracy = Accuracy(*np.max([astuple(one.accuracy) for one in self._members], axis=0).tolist())
        return self._accuracy

    @property
    def resonances(self) -> list[Array]:
        return self._members[self._typical].resonances

    def exactly(self, protocol: Array) -> Outcome:
        return self.combined([member.exactly(protocol) for member in self._members])

    def dissipation(self, outcome: Outcome) -> float:
        return self._members[self._typical].dissipation(outcome)

    def cost_scale(self, outcome: Outcome) -> float:
        return self._members[self._typical].cost_scale(outcome)

    def derivatives(self, protocol: Array) -> Derivatives:
        each = [member.derivatives(protocol) for member in self._members]
        here = self.combined([Outcome(np.array(one.cost), one.residual, None, one.excess) for one in each])
        slopes = self.combined([Outcome(one.gradient, one.jacobian.T, None, one.excess_jacobian.T) for one in each])
        return Derivatives(
            float(here.cost), here.residual, slopes.cost, slopes.residual.T, here.excess, slopes.excess.T
        )

    @property
    def second_order(self) -> tuple[Share, ...]:
        if not all(member.second_order for member in self._members):
            return ()
        return tuple(
            Share(member, float(self._of_cost[index]), self._of_excess[index], partial(self._own_rows, index))
            for index, member in enumerate(self._members)
        )

    def _own_rows(self, index: int, rows: Array) -> Array:
        if not len(rows):
            return rows
        return (
            rows[:, self._edges[index] : self._edges[index + 1]] if self._each_arrives else rows * self._of_means[index]
        )
