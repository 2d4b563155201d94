"""`robust = "worst"`: the cost is that of the worst member, and each condition holds in every member."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.ensemble.environment import EnsembleEnvironment
from shortcut_train.physics.control.ensemble.program import EnsembleProgram
from shortcut_train.physics.control.ensemble.scoring import weighted
from shortcut_train.physics.control.ensemble.weighting import EachArrives, Weighting
from shortcut_train.physics.control.environment import Outcome
from shortcut_train.physics.control.exact.discretisation import Discretisation
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.control.program import Derivatives, Pieces
from shortcut_train.physics.control.scoring.conditions import worst_values
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.problem.uncertain import Member


class _AllArrive(EachArrives):
    """Δd is the largest of the members' own."""

    def distance(self, residual: Array) -> Array:
        return self._distances(residual).max(axis=0)

    def miss(self, residual: Array) -> Array:
        return np.max([member.miss(part) for member, part in self._parts(residual)], axis=0)


class WorstCase(Weighting):
    """The residual and the excess have each member's in turn."""

    def __init__(self, goals: ModelGoals, members: Sequence[Discretisation], weights: Array) -> None:
        super().__init__(goals, members, weights)
        self.of_cost = self.of_cost / weights
        self.of_excess = [factors / weight for factors, weight in zip(self.of_excess, weights, strict=True)]
        self.side_conditions = goals.side_conditions.for_members(len(members))
        self.arrival = _AllArrive([member.arrival for member in members], weights)
        self.arrival.constrained = members[0].arrival.constrained
        self.arrival.unit = members[self.typical].arrival.unit

    def costs(self, each: Sequence[Any]) -> Array:
        """(members, ...): the members' own in the common unit."""
        return (np.transpose(each) * self.of_cost).T

    def cost(self, each: Sequence[Any]) -> Array:
        return self.costs(each).max(axis=0)

    def excess(self, each: Sequence[Array]) -> Array:
        return np.concatenate([factors * own for factors, own in zip(self.of_excess, each, strict=True)], axis=-1)


class WorstCaseEnvironment(EnsembleEnvironment):
    """Its states are those of the members, and their costs so far. Which is the worst is known only at the end."""

    def reset(self, episodes: int, rng: np.random.Generator) -> list[Any]:
        return [(state, np.zeros(episodes)) for state in super().reset(episodes, rng)]

    def step(self, states: Any, controls: Array, step: int) -> tuple[list[Any], Array]:
        after = []
        for member, (state, so_far) in zip(self._members, states, strict=True):
            state, cost = member.step(state, controls, step)
            after.append((state, so_far + cost))
        return after, np.zeros(len(controls))

    def finish(self, states: Any) -> Outcome:
        ends = [(member.finish(state), so_far) for member, (state, so_far) in zip(self._members, states, strict=True)]
        return self._weighting.combined([replace(end, cost=so_far + end.cost) for end, so_far in ends])

    def observe(self, states: Any, episodes: int) -> Array:
        return super().observe([state for state, _ in states], episodes)


class WorstCaseProgram(EnsembleProgram):
    """Its cost has corners where two members tie. So it hands the solver each member's as one of its `pieces`."""

    weighting = WorstCase
    _weighting: WorstCase

    def derivatives(self, values: Array) -> Derivatives:
        weighting = self._weighting
        each = [member.derivatives(values) for member in self._members]
        costs = weighting.costs([found.cost for found in each])
        gradients = weighting.costs([found.gradient for found in each])
        return Derivatives(
            cost=float(costs.max()),
            residual=np.concatenate([found.residual for found in each]),
            gradient=gradients[costs.argmax()],
            jacobian=np.vstack([found.jacobian for found in each]),
            excess=weighting.excess([found.excess for found in each]),
            excess_jacobian=weighting.excess([found.excess_jacobian.T for found in each]).T,
            pieces=Pieces(costs, gradients),
        )

    @property
    def second_order(self) -> None:
        return None


def of_the_worst(
    goals: ModelGoals, members: Sequence[Member], scores: Sequence[Evaluation], accuracy: float
) -> Evaluation:
    """The figures of the member with the worst objective. The distance and each condition are at their own worst."""
    objectives = np.array([score.objective for score in scores])
    weights = np.eye(len(scores))[(objectives / goals.cost_unit).argmax()]
    scored = weighted(goals, members, scores, weights, lambda values: worst_values(goals, values), accuracy)
    furthest = max(scores, key=lambda score: score.distance or 0)
    return replace(scored, distance=furthest.distance, replay_distance=furthest.replay_distance)
