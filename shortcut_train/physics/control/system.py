"""What the rest of the package may ask of a kind of system."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment
from shortcut_train.physics.control.exact.cycle import follow
from shortcut_train.physics.control.exact.discretisation import Discretisation
from shortcut_train.physics.control.exact.environment import ExactEnvironment
from shortcut_train.physics.control.exact.program import ExactProgram
from shortcut_train.physics.control.exact.regimes import goals_for
from shortcut_train.physics.control.exact.relaxation import relaxed, what_carries_over
from shortcut_train.physics.control.goals.goals import AnyGoals
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.control.goals.trade import prices, traded
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.program import MOST_DENSE_VALUES, Program
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import Sampler, Scoring
from shortcut_train.physics.control.scoring.conditions import with_conditions
from shortcut_train.physics.control.scoring.evaluation import SCORING_EPISODES, Evaluation
from shortcut_train.physics.problem.base import MAX_STEPS, ControlledProblem
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.uncertain import Member
from shortcut_train.physics.systems.levels.theory import FindLimit, Theory
from shortcut_train.physics.systems.simulator.probe import Probe

_MOST_NUMBERS = 200_000_000  # in the maps of all steps and their slopes, which refinement holds at once


@dataclass(frozen=True)
class Portrait:
    """What a figure may draw, as columns of the trajectory."""

    objective: str  # entropy_production, work, a simulator's cost, or `objective` for a formula
    running_total: str | None  # what adds up over the protocol, if anything does
    free_target: bool = False
    cyclic: bool = False
    uncertain: tuple[str, ...] = ()  # the parameters in which an ensemble's members differ
    populations: tuple[str, ...] = ()
    bloch: tuple[str, ...] = ()
    density: bool = False  # whether it has `x`, `density` and `potential`
    variables: tuple[str, ...] = ()  # each has the columns <name>_mean and <name>_spread
    sampled: bool = False  # whether each also has <name>_samples, and the work a histogram
    heats: tuple[str, ...] = ()  # a cycle's, which are columns of the results too
    quantities: tuple[str, ...] = ()  # further columns of the results
    has_inequalities: bool = False
    traded: tuple[str, ...] = ()  # the columns, or conditions[i], that the problem weighs against one another
    prices: frozenset[str] = frozenset()  # the parameters that set the terms of that


def portrait_of(goals: AnyGoals, **further: Any) -> Portrait:
    """What the goals say of it. `further` fields are the kind's own."""
    problem = goals.problem
    fields: dict[str, Any] = {
        "objective": problem.plain_objective or "objective",
        "uncertain": tuple(problem.uncertain),
        "quantities": goals.columns,
        "has_inequalities": any(condition.equals is None for condition in problem.conditions),
        "traded": traded(goals),
        "prices": prices(goals),
    }
    return Portrait(**(fields | further))


def portrait_of_model(goals: ModelGoals, **further: Any) -> Portrait:
    model = goals.quantities.model
    problem = model.problem
    heats = model.baths.heat_names if problem.cyclic else ()
    return portrait_of(goals, free_target=problem.ends_anywhere, cyclic=problem.cyclic, heats=heats, **further)


class System(ABC):
    """One problem, as its kind sees it."""

    simulated = False  # whether all that is known of it is what its episodes return
    refinable = False
    holds_time = False  # whether it has formulas of t, which each step holds at its middle
    problem: ControlledProblem
    goals: AnyGoals
    tolerance = 1e-6  # the usual one, with refinement
    method = ""  # a sentence on how it is solved, where the problem's kind does not settle that

    @property
    @abstractmethod
    def portrait(self) -> Portrait: ...

    @abstractmethod
    def environment(self) -> Environment:
        """On the problem's equal steps."""

    @abstractmethod
    def program(self) -> Program:
        """Only if it is `refinable`."""

    @property
    @abstractmethod
    def most_steps_refined(self) -> int: ...

    @abstractmethod
    def score(
        self, protocol: Protocol, *, seed: int = 0, episodes: int = SCORING_EPISODES, sampler: Sampler | None = None
    ) -> Evaluation:
        """The keywords matter where episodes are sampled. A `sampler` runs them in other processes."""

    @abstractmethod
    def estimate(
        self, protocol: Protocol, like: Evaluation, scoring: Scoring, members: Sequence[Member] | None = None
    ) -> Evaluation:
        """A score without a replay, about as exact as the one that it is `like`. An ensemble may get new `members`."""

    def check_observed(self) -> None:
        """Raise an InputError unless the problem says what is measured."""
        raise InputError(
            "Feedback needs to know what is measured, and this model does not say. Write it as a simulator with the "
            "method observe(state, rng), as `shortcut-train example demon` shows, or as Langevin equations with "
            "[[measurements]]."
        )

    def score_rule(self, rule: Rule, *, seed: int, episodes: int, sampler: Sampler | None = None) -> Evaluation:
        """Only where `check_observed` passes."""
        raise NotImplementedError

    def check(self) -> None:  # noqa: B027
        """Raise a BadKey for what a problem of this kind may not have."""

    def scoring_episodes(self, usual: int, budget: int) -> int:
        """After learning on a `budget` of episodes, where the recipe asks for the `usual` number."""
        return usual

    def check_claims(self) -> None:  # noqa: B027
        """Raise an InputError if a short trial shows the problem not to be what it says."""

    def probe(self, sampler: Sampler | None, *, observed: bool) -> Probe | None:
        """What a few calls show of a system that is known only by its episodes."""
        return None

    def deliverable(self, values: Array) -> Array:
        """Values for which `score` gives what `environment` gave for these."""
        return values

    def miss(self, scored: Evaluation, probe: Probe | None) -> tuple[float, float]:
        """What the tolerance applies to, and its standard error."""
        return max(scored.misses), scored.miss_error

    def dissipation(self, scored: Evaluation) -> float:
        """The part of the objective that is waste, against which an improvement is large or small."""
        return abs(scored.objective)

    def theory(self, find_limit: FindLimit = "never") -> Theory:
        return Theory()

    @property
    def why_it_may_not_arrive(self) -> str | None:
        """Advice that takes the place of any other, where arriving is not to be expected."""
        return None

    def target_columns(self) -> dict[str, Array]:
        """What the trajectory's columns for the state are at the target; none if there is no such state."""
        return {}

    def to_qutip(self, protocol: Protocol, *, keep_dims: bool) -> dict[str, Any]:
        raise InputError("A simulator has no Hamiltonian, so its protocol cannot be run in QuTiP.")


class ModelledSystem(System):
    """A kind that a problem file can state."""

    refinable = True
    problem: KnownProblem
    goals: ModelGoals

    def __init__(self, model: Model) -> None:
        self.model = model
        self.problem = model.problem
        self.goals = goals_for(model)
        self.holds_time = model.points.timed

    @property
    def portrait(self) -> Portrait:
        return portrait_of_model(
            self.goals, running_total="entropy_production" if self.model.produces_entropy else None
        )

    @abstractmethod
    def _discretise(self) -> Discretisation:
        """On the problem's own steps."""

    @cached_property
    def discretisation(self) -> Discretisation:
        return self._discretise()

    def environment(self) -> ExactEnvironment:
        return ExactEnvironment(self.discretisation)

    def program(self) -> ExactProgram:
        return ExactProgram(self.discretisation)

    @property
    def most_steps_refined(self) -> int:
        return MOST_DENSE_VALUES // len(self.problem.controls) if self.problem.cyclic else MAX_STEPS

    def _most_steps_with_maps(self, size: int) -> int:
        slopes = (1 + self.problem.ramped) * (len(self.problem.controls) + self.problem.free_duration)
        return _MOST_NUMBERS // ((1 + slopes) * size**2)

    def theory(self, find_limit: FindLimit = "never") -> Theory:
        if self.problem.cyclic:
            return Theory(reachable=None if self.problem.conditions else True)
        if (plain := relaxed(self.problem)) is self.problem:
            return self._theory(find_limit)
        return what_carries_over(self.problem, type(self)(plain.cached(type(self.model)))._theory(find_limit))

    @abstractmethod
    def _theory(self, find_limit: FindLimit) -> Theory:
        """For the least Σ or work between two ends, in a fixed time and with no side conditions."""

    @abstractmethod
    def _discretised_like(self, protocol: Protocol, scored: Evaluation) -> Discretisation:
        """On the steps of `protocol`, and about as exact as that which gave `scored`."""

    def estimate(
        self, protocol: Protocol, like: Evaluation, scoring: Scoring, members: Sequence[Member] | None = None
    ) -> Evaluation:
        fast = follow(self._discretised_like(protocol, like), protocol)[0]
        fast = replace(fast, misses=2 * fast.misses, replayed_conditions=tuple(fast.condition_values or ()))
        return with_conditions(fast, self.goals, fast.readings, self.tolerance)

    @abstractmethod
    def reversible_objective(self) -> float | None:
        """What is left of the objective when nothing is dissipated, if that is known."""

    def dissipation(self, scored: Evaluation) -> float:
        if not self.problem.plain_objective:
            return abs(scored.objective)
        reversible = self.reversible_objective()
        return (
            (scored.entropy_production or 0) * scored.cost_unit if reversible is None else scored.objective - reversible
        )
