"""How the outcomes of an ensemble's members make one. The cost and the conditions are weighted means over them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.constraints import Arrival
from shortcut_train.physics.control.environment import Outcome
from shortcut_train.physics.control.exact.arrival import LinearArrival
from shortcut_train.physics.control.exact.discretisation import Discretisation
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.control.model.scales import ConditionScales


class EachArrives(Arrival):
    """With a target state, the residual has each member's in turn. Δd is their mean, and the worst one must arrive."""

    def __init__(self, members: Sequence[LinearArrival], weights: Array) -> None:
        self._members = members
        self._weights = weights
        self._edges = np.cumsum([0, *(len(member.wanted) for member in members)])
        self.conserved = sum(member.conserved for member in members)

    def joined(self, residuals: Sequence[Array]) -> Array:
        return np.concatenate(residuals, axis=-1)

    def rows_of(self, member: int, rows: Array) -> Array:
        return rows[:, self._edges[member] : self._edges[member + 1]]

    def _parts(self, residual: Array) -> Iterator[tuple[LinearArrival, Array]]:
        return zip(self._members, np.split(residual, self._edges[1:-1], axis=-1), strict=True)

    def _distances(self, residual: Array) -> Array:
        return np.array([member.distance(part) for member, part in self._parts(residual)])

    def distance(self, residual: Array) -> Array:
        return self._weights @ self._distances(residual)

    def miss(self, residual: Array) -> Array:
        return self._distances(residual).max(axis=0)


class _MeansArrive(Arrival):
    """With conditions on final means, the residual is the mean of the members' own, on the `stated` scales."""

    def __init__(self, members: Sequence[ConditionScales], weights: Array, stated: ConditionScales) -> None:
        self._stated = stated
        self._factors = [weight * scales.size / stated.size for weight, scales in zip(weights, members, strict=True)]
        self.constrained = bool(len(stated.wanted))
        self.unit = float(stated.size.sum()) or 1.0

    def joined(self, residuals: Sequence[Array]) -> Array:
        return _weighted_sum(self._factors, residuals)

    def rows_of(self, member: int, rows: Array) -> Array:
        return rows * self._factors[member]

    def distance(self, residual: Array) -> Array:
        return np.abs(residual) @ self._stated.size

    def miss(self, residual: Array) -> Array:
        return np.max(np.abs(residual) * self._stated.size / self._stated.scale, axis=-1, initial=0)


class Weighting:
    """Each member has units of its own, so its factors are its weight times the ratio of its units to the common ones.

    The common unit of the cost is that of the `typical` member. The conditions have the scales of the stated `goals`.
    """

    def __init__(self, goals: ModelGoals, members: Sequence[Discretisation], weights: Array) -> None:
        self.weights = weights
        from_the_middle = np.abs(np.arange(len(weights)) - len(weights) // 2)
        self.typical = int(np.argmax(weights - 1e-9 * from_the_middle))
        self.side_conditions = goals.side_conditions
        self.cost_unit = members[self.typical].objective.unit
        self.of_cost = weights * [member.objective.unit for member in members] / self.cost_unit
        self.of_excess = [
            weight * _sizes(member.system.goals) / _sizes(goals)
            for weight, member in zip(weights, members, strict=True)
        ]
        self.arrival: EachArrives | _MeansArrive
        if goals.problem.free_target:
            scales = [member.system.model.observables.scales() for member in members]
            self.arrival = _MeansArrive(scales, weights, goals.quantities.model.observables.scales())
        else:
            self.arrival = EachArrives([member.arrival for member in members], weights)

    def cost(self, each: Sequence[Any]) -> Array:
        """From each member's."""
        return self.of_cost @ np.array(each)

    def excess(self, each: Sequence[Array]) -> Array:
        return _weighted_sum(self.of_excess, each)

    def combined(self, outcomes: list[Outcome]) -> Outcome:
        """From an outcome of each member."""
        produced = [outcome.entropy_production for outcome in outcomes if outcome.entropy_production is not None]
        return Outcome(
            self.cost([outcome.cost for outcome in outcomes]),
            self.arrival.joined([outcome.residual for outcome in outcomes]),
            self.weights @ np.array(produced) if len(produced) == len(outcomes) else None,
            self.excess([outcome.excess for outcome in outcomes]),
        )

    def rows_of(self, member: int, rows: Array) -> Array:
        """From linear functions of the whole residual, to those of that member's own."""
        return self.arrival.rows_of(member, rows) if len(rows) else rows


def _sizes(goals: ModelGoals) -> Array:
    return np.array([requirement.size for requirement in goals.requirements])


def _weighted_sum(factors: Sequence[Array], terms: Sequence[Array]) -> Array:
    return np.sum([factor * term for factor, term in zip(factors, terms, strict=True)], axis=0)
