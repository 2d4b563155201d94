"""A problem with uncertain parameters: a system for each member, and one protocol for them all."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.columns import Columns
from shortcut_train.physics.control.ensemble.environment import EnsembleEnvironment
from shortcut_train.physics.control.ensemble.members import (
    NO_WORST_IN_NOISE,
    blaming,
    check_shared,
    member_problem,
    where_possible,
)
from shortcut_train.physics.control.ensemble.program import EnsembleProgram
from shortcut_train.physics.control.ensemble.scoring import averaged, theory_of_all
from shortcut_train.physics.control.ensemble.worst import WorstCaseEnvironment, WorstCaseProgram, of_the_worst
from shortcut_train.physics.control.exact.system import ExactSystem
from shortcut_train.physics.control.geometry.response import LinearResponse, refuse_friction
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.control.method import Method
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.model.cuts import Cuts, cuts_for_all
from shortcut_train.physics.control.program import MOST_DENSE_VALUES, Discontinuities
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import Sampler, Scoring
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.scoring.score import Score
from shortcut_train.physics.control.theory import FindLimit, Theory
from shortcut_train.physics.problem.features import Feature, refusal, refuse
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.uncertain import Member, members_of

M = TypeVar("M", bound=Model)


_WITHOUT_A_MEAN_WORK = {Feature.WORST_CASE: "each member has its own, and which is the worst depends on the protocol"}
_WHEN_SAMPLED = {Feature.WORST_CASE: NO_WORST_IN_NOISE}


class _Parts(NamedTuple):
    """What a value of `robust` chooses."""

    environment: type[EnsembleEnvironment]
    program: type[EnsembleProgram]
    score: Callable[[ModelGoals, Sequence[Member], Sequence[Evaluation], float], Evaluation]


_PARTS = {
    "mean": _Parts(EnsembleEnvironment, EnsembleProgram, averaged),
    "worst": _Parts(WorstCaseEnvironment, WorstCaseProgram, of_the_worst),
}


def member_model(model: M, member: Member) -> M:
    problem = member_problem(model.problem, member)
    with blaming(member):
        built = problem.cached(type(model))
        for formula in built.formulas.physics:
            _ = formula.fixed  # which refuses a rate below 0
    return built


class EnsembleSystem:
    """A `System` whose members are solved exactly. `stated` is the system at the parameters' own values."""

    def __init__(self, stated: ExactSystem, system_of: Callable[[Any], ExactSystem]) -> None:
        self._stated = stated
        self._system_of = system_of
        self.model = stated.model
        self.problem = stated.model.problem
        self.goals = stated.goals
        self._parts = _PARTS[self.problem.robust]

    @property
    def method(self) -> Method:
        stated = self._stated.method
        return replace(
            stated,
            cuts_in_time=stated.cuts_in_time and self._cuts_in_time,
            most_steps_refined=self._most_steps_refined,
            episode_effort=lambda: sum(member.method.episode_effort() for member in self._members),
            find_discontinuities=self._discontinuities,
            free_energy_change=self._free_energy_change,
            linear_response=self._linear_response,
            why_it_may_not_arrive=self._why_it_may_not_arrive,
        )

    def _free_energy_change(self) -> float | None:
        if refusal(self.problem, _WITHOUT_A_MEAN_WORK):
            return None
        each = [member.method.free_energy_change() for member in self._members]
        return None if None in each else float(self._weights @ np.array(each))

    def _linear_response(self, along: Array) -> LinearResponse:
        """The mean work is what the members' mean friction gives."""
        if reason := refusal(self.problem, _WITHOUT_A_MEAN_WORK):
            refuse_friction(reason)
        each = [member.method.linear_response(along) for member in self._members]
        members = ((weight, *own.members[0][1:]) for weight, own in zip(self._weights, each, strict=True))
        return LinearResponse(tuple(members), np.min([own.units for own in each], axis=0))

    def _cuts_in_time(self, protocol: Protocol) -> Cuts:
        return cuts_for_all([member.model for member in self._members], protocol)

    @cached_property
    def _grid(self) -> list[Member]:
        return members_of(self.problem.uncertain)

    @cached_property
    def _members(self) -> list[ExactSystem]:
        return [self._system_of(member_model(self.model, member)) for member in self._grid]

    def check(self) -> None:
        if self._stated.method.sampled:
            refuse(self.problem, _WHEN_SAMPLED)
        for member in self._members:
            check_shared(self.goals, member.goals)

    @property
    def columns(self) -> Columns:
        return replace(self._stated.columns, target=self._target_columns)

    @property
    def _weights(self) -> Array:
        return np.array([weight for _, weight in self._grid])

    def environment(self) -> EnsembleEnvironment:
        discretisations = [member.discretisation for member in self._members]
        weighting = self._parts.program.weighting(self.goals, discretisations, self._weights)
        return self._parts.environment([member.environment() for member in self._members], weighting)

    def program(self) -> EnsembleProgram:
        return self._parts.program([member.program() for member in self._members], self._weights, self.goals)

    def _discontinuities(self) -> Discontinuities | None:
        """Those of a single member are an accident of the points that stand for a distribution."""
        first, *others = self._members
        manifolds = first.manifolds_shared_with(others)
        if manifolds is None:
            return None
        programs = [member.program_on_manifolds() for member in self._members]
        return Discontinuities(self._parts.program(programs, self._weights, self.goals), manifolds)

    def _most_steps_refined(self) -> int:
        return min(self._stated.method.most_steps_refined(), MOST_DENSE_VALUES // len(self.problem.controls))

    def probe(self, sampler: Sampler | None, *, observed: bool) -> None:
        return None

    def score(self, controller: Protocol | Rule, scoring: Scoring) -> Score:
        each = [member.score(controller, scoring).evaluation for member in self._members]
        return Score(self._parts.score(self.goals, self._grid, each, self._stated.tolerance), self._dissipation)

    def estimate(
        self, protocol: Protocol, like: Evaluation, scoring: Scoring, members: Sequence[Member] | None = None
    ) -> Evaluation:
        def of_member(member: Member) -> Evaluation:
            return self._system_of(member_model(self.model, member)).estimate(protocol, like, scoring)

        return self._parts.score(self.goals, *where_possible(members or self._grid, of_member), self._stated.tolerance)

    def deliverable(self, values: Array) -> Array:
        for member in self._members:
            values = member.deliverable(values)
        return values

    def _dissipation(self, scored: Evaluation) -> float:
        waste = (scored.entropy_production or 0) * scored.cost_unit
        return waste if self.problem.plain_objective and waste else self._stated.dissipation(scored)

    def theory(self, find_limit: FindLimit = "never") -> Theory:
        return theory_of_all(self.goals, self._grid, [member.theory() for member in self._members])

    def _why_it_may_not_arrive(self) -> str | None:
        if self.problem.free_target or len(self._grid) == 1:
            return None
        return (
            'A few controls cannot bring every member exactly to its target. Use target = "free", with a condition on '
            "a final mean or a price on the miss in the objective."
        )

    def _target_columns(self) -> dict[str, Array]:
        each = [member.columns.target() for member in self._members]
        return {name: np.tensordot(self._weights, [target[name] for target in each], axes=1) for name in each[0]}

    def to_qutip(self, protocol: Protocol, *, keep_dims: bool) -> dict[str, Any]:
        return self._stated.to_qutip(protocol, keep_dims=keep_dims)
