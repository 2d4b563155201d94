"""A problem whose answer is a rule in a closed loop. A kind of system supplies the `Loop`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.columns import Columns, columns_of
from shortcut_train.physics.control.exact.checks import places_within_bounds
from shortcut_train.physics.control.exact.regimes import space_for
from shortcut_train.physics.control.feedback.environment import Finer, Loop, LoopEnvironment
from shortcut_train.physics.control.feedback.estimators import LastReadings
from shortcut_train.physics.control.feedback.filter import Filter
from shortcut_train.physics.control.feedback.plant import Evolution, HiddenPlant, ModelPlant
from shortcut_train.physics.control.feedback.scoring import TOLERANCE, InformationBound, LoopScoring
from shortcut_train.physics.control.goals.goals import AnyGoals
from shortcut_train.physics.control.goals.of_models import HEAT_MEASUREMENT, INFORMATION, ModelGoals, statistics_of
from shortcut_train.physics.control.method import Method
from shortcut_train.physics.control.model.observables import noises_of
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import Sampler, Scoring
from shortcut_train.physics.control.sampled.rules import check_rule_possible, refuse_misfit
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.scoring.score import Score
from shortcut_train.physics.control.spaces.base import ControlSpace
from shortcut_train.physics.control.system import System
from shortcut_train.physics.control.theory import FindLimit, Theory
from shortcut_train.physics.problem.features import Feature, has
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.uncertain import Member
from shortcut_train.physics.problem.validation import BadKey

_FILTERED = "Its episodes follow the conditional state, and the replay simulates the hidden system."


class LoopSystem:
    """A `System` whose loop is built only when episodes are run."""

    sentence = ""

    def __init__(self, goals: AnyGoals, find_space: Callable[[], ControlSpace], build: Callable[[], Loop]) -> None:
        self.goals = goals
        self.problem = goals.problem
        self._find_space = find_space
        self._build = build

    @cached_property
    def _environment(self) -> LoopEnvironment:
        return LoopEnvironment(self._build(), self.goals, self._find_space())

    @property
    def method(self) -> Method:
        return Method(
            sampled=True,
            refinable=False,
            tolerance=TOLERANCE,
            sentence=self.sentence,
            check_observed=lambda: check_rule_possible(self.problem),
            find_estimator=lambda: self._environment.estimator,
            reading_effort=lambda: self._environment.plant.effort,
        )

    @property
    def columns(self) -> Columns:
        return replace(columns_of(self.goals, None), free_target=True, stationary=self.problem.stationary)

    def check(self) -> None:
        check_rule_possible(self.problem)

    def environment(self) -> LoopEnvironment:
        return self._environment

    def score(self, controller: Protocol | Rule, scoring: Scoring) -> Score:
        if not isinstance(controller, Rule):
            self._refuse_open_loop()
        refuse_misfit(self._environment, controller)
        return Score(self._scoring(controller, scoring).evaluation())

    def _scoring(self, rule: Rule, scoring: Scoring) -> LoopScoring:
        return LoopScoring(self._environment, rule, scoring, reported=())

    def theory(self, find_limit: FindLimit = "never") -> Theory:
        return Theory(reachable=None if self.problem.conditions else True)

    def probe(self, sampler: Sampler | None, *, observed: bool) -> None:
        return None

    def deliverable(self, values: Array) -> Array:
        return values

    # What only a protocol has

    def _refuse_open_loop(self) -> NoReturn:
        raise InputError(
            "The answer to this problem is a feedback rule, and no protocol. Use result.controller(), or the trial's "
            "policy.safetensors. For an open loop, state the problem without its measurements."
        )

    def program(self) -> NoReturn:
        self._refuse_open_loop()

    def estimate(
        self, protocol: Protocol, like: Evaluation, scoring: Scoring, members: Sequence[Member] | None = None
    ) -> Evaluation:
        self._refuse_open_loop()

    def to_qutip(self, protocol: Protocol, *, keep_dims: bool) -> dict[str, Any]:
        self._refuse_open_loop()


class MeasuredSystem(LoopSystem):
    """A known model with [[measurements]]. `unmeasured` is the same model as it is solved without feedback."""

    goals: ModelGoals

    def __init__(
        self,
        unmeasured: System,
        goals: ModelGoals,
        build: Callable[[], Loop],
        *,
        is_quantum: bool,
        sentence: str = _FILTERED,
    ) -> None:
        self.model = goals.quantities.model
        super().__init__(goals, lambda: space_for(self.model), build)
        self.sentence = sentence
        self._unmeasured = unmeasured
        self._is_quantum = is_quantum

    @property
    def _books(self) -> dict[str, str]:
        """The names of their columns."""
        return {total: self.goals.quantities.name_of(total) for total in (INFORMATION, HEAT_MEASUREMENT)}

    @property
    def _heats(self) -> tuple[str, ...]:
        return self.model.baths.heat_names if self.problem.stationary else ()

    @property
    def _has_bound(self) -> bool:
        """Whether it is classical, at one temperature and without forces, and starts in equilibrium or never ends."""
        starts_well = self.problem.stationary or self.model.problem.steady_start
        return starts_well and not self._is_quantum and bool(self.model.baths.shared_beta)

    @property
    def columns(self) -> Columns:
        columns = super().columns
        return replace(
            columns,
            heats=self._heats,
            quantities=tuple(dict.fromkeys([*columns.quantities, *self._books.values()])),
            uninformative=() if self._is_quantum else (self._books[HEAT_MEASUREMENT],),
            information_bound=self._books[INFORMATION] if self._has_bound and self.problem.stationary else None,
        )

    def _scoring(self, rule: Rule, scoring: Scoring) -> LoopScoring:
        bound = None
        if self._has_bound:
            change = 0.0 if self.problem.stationary else self._unmeasured.method.free_energy_change()
            bound = None if change is None else InformationBound(self.model.baths.shared_beta or 0.0, change)
        return LoopScoring(self._environment, rule, scoring, tuple(self._books.values()), self._heats, bound)

    def check(self) -> None:
        super().check()
        model = self.model
        problem = model.problem
        timed = [formula for formula in model.formulas.changing if formula.timed]
        if problem.stationary and timed:
            raise BadKey(timed[0].key, "has the time, on which nothing depends in a stationary state. Remove `t`.")
        for noise in noises_of(problem):
            noise(places_within_bounds(model))
        statistics = statistics_of(self.goals)
        for name in (*statistics.variances, *statistics.exponentials):
            key = f"quantities.{name}" if name in problem.quantities else self.goals.key
            shown = self.goals.quantities.name_of(name)
            raise BadKey(key, f"needs {shown}, but under this feedback only means are computed. Remove it.")

    def refuse_entropies(self, cause: str) -> None:
        """Raises a BadKey if a goal needs the conditional state's entropy, which has no value for that `cause`."""
        entropies = {self.goals.quantities.name_of("entropy_production"), self._books[INFORMATION]}
        for key, formula in self.goals.formulas.items():
            for name in sorted(formula.names & entropies):
                raise BadKey(key, f"has {name}, which is not defined here: {cause}. Use the work or the power.")


def check_ends_freely(problem: KnownProblem) -> None:
    if not problem.free_target or has(problem, Feature.CYCLE):
        raise BadKey(
            "target",
            'must be "free" or "stationary" under feedback, where each record of readings leads to another state. '
            'With "free", [[conditions]] can fix final means.',
        )


def filtered_loop(filter_: Filter, hidden: Callable[[], Evolution], finer: Finer | None = None) -> Loop:
    """The loop of a model that has an exact filter."""
    estimator = filter_ if filter_.problem.sees_state else LastReadings(filter_.readings)
    return Loop(ModelPlant(filter_), estimator, lambda: HiddenPlant(hidden()), finer, filter_.doubts)


def refuse_constant(number: int, what: str = "has the same value in every state") -> NoReturn:
    cause = f"{what}, so its readings tell nothing. Measure something that differs from one state to another."
    raise BadKey(f"measurements[{number}].observable", cause)
