"""A problem with uncertain parameters: a system for each member, and one protocol for them all."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.ensemble.environment import EnsembleEnvironment
from shortcut_train.physics.control.ensemble.program import EnsembleProgram
from shortcut_train.physics.control.ensemble.scoring import averaged, described, theory_of_all
from shortcut_train.physics.control.ensemble.weighting import Weighting
from shortcut_train.physics.control.goals.goals import Goals
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.program import MOST_DENSE_VALUES
from shortcut_train.physics.control.sampled.episodes import Sampler
from shortcut_train.physics.control.scoring.checks import what_changes
from shortcut_train.physics.control.scoring.evaluation import SCORING_EPISODES, Evaluation
from shortcut_train.physics.control.system import ModelledSystem, Portrait, System
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.uncertain import Member, Normal, members_of
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.levels.theory import FindLimit, Theory

M = TypeVar("M", bound=Model)


def member_models(model: M) -> list[tuple[M, float]]:
    """Each with its weight. A problem with no uncertain parameters is its own only member."""
    members = members_of(model.problem.uncertain)
    return [(_member(model, values) if values else model, weight) for values, weight in members]


def _member(model: M, values: dict[str, float]) -> M:
    try:
        problem = model.problem.with_keys({("uncertain",): {}} | {("parameters", n): v for n, v in values.items()})
        member = problem.cached(type(model))
        _ = [formula.fixed for formula in member.formulas.physics]  # which refuses a rate below 0
    except BadKey as error:
        raise BadKey("uncertain", f"has a member with {described(values)}, for which {error}") from None
    return member


class EnsembleSystem(System):
    """`stated` is the system at the parameters' own values."""

    refinable = True
    goals: Goals

    def __init__(self, stated: ModelledSystem, system_of: Callable[[Any], ModelledSystem]) -> None:
        self._stated = stated
        self._system_of = system_of
        self.model = stated.model
        self.problem = stated.model.problem
        self.goals = stated.goals
        self.tolerance = stated.tolerance
        self.method = stated.method

    @cached_property
    def _grid(self) -> list[Member]:
        return members_of(self.problem.uncertain)

    @cached_property
    def _members(self) -> list[ModelledSystem]:
        return [self._system_of(_member(self.model, values)) for values, _ in self._grid]

    def check(self) -> None:

        shared = _what_members_share(self._stated)
        for member in self._members:
            for what in (what for what, own in _what_members_share(member).items() if own != shared[what]):
                raise BadKey("uncertain", f"would give the members different {what}, and one protocol serves them all.")

    @property
    def portrait(self) -> Portrait:
        return replace(self._stated.portrait, uncertain=tuple(self.problem.uncertain))

    @property
    def _weights(self) -> Array:
        return np.array([weight for _, weight in self._grid])

    def environment(self) -> EnsembleEnvironment:
        weighting = Weighting(self.goals, [member.discretisation for member in self._members], self._weights)
        return EnsembleEnvironment([member.environment() for member in self._members], weighting)

    def program(self) -> EnsembleProgram:
        return EnsembleProgram([member.program() for member in self._members], self._weights, self.goals)

    @property
    def most_steps_refined(self) -> int:
        return min(self._stated.most_steps_refined, MOST_DENSE_VALUES // len(self.problem.controls))

    def score(
        self, protocol: Protocol, *, seed: int = 0, episodes: int = SCORING_EPISODES, sampler: Sampler | None = None
    ) -> Evaluation:
        protocol = protocol.fitted_to(self.problem)
        scored = averaged(self.goals, self._grid, [member.score(protocol) for member in self._members], self.tolerance)
        return replace(scored, doubts=(*self._doubts_about_the_quadrature(protocol, scored), *scored.doubts))

    def _doubts_about_the_quadrature(self, protocol: Protocol, scored: Evaluation) -> Iterator[str]:
        """A protocol can fit a few points of a normal distribution and fail in between, so more score it again."""
        for name, spread in self.problem.uncertain.items():
            if not (isinstance(spread, Normal) and spread.sd):
                continue
            points = 3 * spread.points + 1
            grid = []
            scores = []
            for values, weight in members_of(
                self.problem.uncertain | {name: spread.model_copy(update={"points": points})}
            ):
                with contextlib.suppress(InputError):  # as for a rate below 0, far in a tail
                    scores.append(self._system_of(_member(self.model, values)).without_replay(protocol, scored))
                    grid.append((values, weight))
            total = sum(weight for _, weight in grid)
            finer = averaged(self.goals, [(values, weight / total) for values, weight in grid], scores, self.tolerance)
            if change := what_changes(scored, finer, self.dissipation(scored)):
                yield (
                    f"The {spread.points} points that stand for the distribution of {name} are too few for this "
                    f"protocol: with {points}, {change}. Raise uncertain.{name}.points."
                )

    def deliverable(self, values: Array) -> Array:
        for member in self._members:
            values = member.deliverable(values)
        return values

    def dissipation(self, scored: Evaluation) -> float:
        waste = (scored.entropy_production or 0) * scored.cost_unit
        return waste if self.problem.plain_objective and waste else self._stated.dissipation(scored)

    def theory(self, find_limit: FindLimit = "never") -> Theory:
        return theory_of_all(self.goals, self._grid, [member.theory() for member in self._members])

    @property
    def why_it_may_not_arrive(self) -> str | None:
        if self.problem.free_target or len(self._grid) == 1:
            return None
        return (
            'A few controls cannot bring every member exactly to its target. Use target = "free", with a condition on '
            "a final mean or a price on the miss in the objective."
        )

    def target_columns(self) -> dict[str, Array]:
        each = [member.target_columns() for member in self._members]
        weights = [weight for _, weight in self._grid]
        return {name: np.tensordot(weights, [one[name] for one in each], axes=1) for name in each[0]}

    def to_qutip(self, protocol: Protocol, *, keep_dims: bool) -> dict[str, Any]:
        return self._stated.to_qutip(protocol, keep_dims=keep_dims)


def _what_members_share(system: ModelledSystem) -> dict[str, Any]:
    model = system.model
    problem = model.problem
    return {
        "durations or steps": (problem.duration, problem.duration_range, problem.steps),
        "ends or limits of a control": [(c.initial, c.final, c.bounds, c.max_slew) for c in problem.controls.values()],
        "bounds of a condition": (model.observables.wanted.tolist(), [one.bound for one in system.goals.requirements]),
    }
