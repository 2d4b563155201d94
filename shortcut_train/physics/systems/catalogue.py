"""The kinds of system, and the one place where a problem's `kind` is looked at."""

import json
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, Self, cast

from shortcut_train.physics.control.ensemble.system import EnsembleSystem
from shortcut_train.physics.control.exact.optimised import check_sampled_start
from shortcut_train.physics.control.exact.regimes import goals_for, space_for
from shortcut_train.physics.control.exact.system import ExactSystem
from shortcut_train.physics.control.feedback.controller import Controller
from shortcut_train.physics.control.feedback.estimators import Estimator, LastReadings
from shortcut_train.physics.control.feedback.system import check_ends_freely
from shortcut_train.physics.control.kind import Kind
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.rules import check_rule_possible
from shortcut_train.physics.control.spaces.choice import space_of
from shortcut_train.physics.control.spaces.shaped.checks import check_shaped
from shortcut_train.physics.control.system import System
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.known import KindKeys, KnownProblem, warn_of_unused_parameters
from shortcut_train.physics.problem.misreadings import warn_of_exponentials_of_means, warn_of_repeated_links
from shortcut_train.physics.problem.validation import BadKey, Keyword, is_default
from shortcut_train.physics.systems.langevin.kind import LANGEVIN
from shortcut_train.physics.systems.levels.keys import zero_is_none
from shortcut_train.physics.systems.markov.kind import MARKOV
from shortcut_train.physics.systems.oscillator.kind import OSCILLATOR
from shortcut_train.physics.systems.particle.kind import PARTICLE
from shortcut_train.physics.systems.quantum.kind import QUANTUM
from shortcut_train.physics.systems.simulator.problem import SimulatorOutline, SimulatorProblem
from shortcut_train.physics.systems.simulator.stationary import StationarySimulator
from shortcut_train.physics.systems.simulator.system import SimulatedSystem

_LISTED: list[Kind[Any]] = [
    QUANTUM,
    MARKOV,
    PARTICLE,
    LANGEVIN,
    OSCILLATOR,
]
KINDS = {kind.name: kind for kind in _LISTED}
_KEYS_OF_ANY_KIND = {key: field for kind in _LISTED for key, field in kind.keys.model_fields.items()}


class Problem(KnownProblem):
    """A known model. Its keywords are the keys of a problem file, with ħ = k_B = 1.

    Each key is an attribute. Another kind's keys read as if they were left out.
    """

    if not TYPE_CHECKING:
        kind: Keyword[Literal[tuple(KINDS)]]

    def __init__(self, /, **fields: Any) -> None:
        if kind := _kind_named_in(fields):
            kind.keys.warn_of_misreadings(fields)
        self._build(fields)
        check_new = KINDS[self.kind].check_new
        if check_new:
            check_new(model_of(self), fields)
        quantities = goals_for(model_of(self)).quantities
        for name in quantities.exponentials:
            quantities.unit(name)  # which refuses a mean that is beyond the range of numbers
        warn_of_unused_parameters(self)
        warn_of_repeated_links(self.quantities)
        warn_of_exponentials_of_means(self, quantities.available)

    @classmethod
    def rebuilt(cls, fields: Mapping[str, Any]) -> Self:
        problem = cls.__new__(cls)
        problem._build(fields)
        return problem

    def _build(self, fields: Mapping[str, Any]) -> None:
        """The keys are checked first, then the model, and then what only its system can find out."""
        kind = _kind_named_in(fields)
        schema = kind.keys if kind else KindKeys  # validation then says what is wrong with the kind
        foreign = _KEYS_OF_ANY_KIND.keys() - schema.model_fields.keys() - type(self).model_fields.keys()
        if kind:
            _check_left_out({key: value for key, value in fields.items() if key in foreign}, kind)
        self._take({key: value for key, value in fields.items() if key not in foreign}, schema)

        kind = KINDS[self.kind]
        self.kind_keys.check(self)
        model = model_of(self)
        self.kind_keys.complete(self, fields)
        system = kind.system(model)
        if self.needs_feedback:
            _check_under_feedback(kind, model, system)
        else:
            system.check()
        if self.uncertain:
            _ensemble(kind, system).check()
        check_shaped(self)
        if system.method.sampled:
            check_sampled_start(model)

    def __getattr__(self, name: str) -> Any:
        field = _KEYS_OF_ANY_KIND.get(name)
        if field is None or name in type(self.kind_keys).model_fields:
            return super().__getattr__(name)  # type: ignore[misc]
        return None if field.is_required() else field.default


def _check_under_feedback(kind: Kind[Any], model: Model, unmeasured: System) -> None:
    """What no rule can have is refused first, since the model's own checks might give advice that is then of no use."""
    check_rule_possible(model.problem)
    check_ends_freely(model.problem)
    unmeasured.check()
    kind.under_feedback(model).check()


def _kind_named_in(fields: Mapping[str, Any]) -> Kind[Any] | None:
    return KINDS.get(str(fields.get("kind")).strip().lower())


def _check_left_out(foreign: Mapping[str, Any], own: Kind[Any]) -> None:
    """Keys of other kinds may be given only with values that say nothing."""
    for key, value in foreign.items():
        if not is_default(zero_is_none(value) if key == "hamiltonian" else value, _KEYS_OF_ANY_KIND[key]):
            if key == "domain" and own is LANGEVIN:
                raise BadKey(key, "belongs to a coordinate in Langevin equations. Move it, as to coordinates.x.domain.")
            kinds = " or ".join(f'"{kind.name}"' for kind in _LISTED if key in kind.keys.model_fields)
            raise BadKey(key, f"is for kind = {kinds}. Remove it, or change the kind.")


AnyProblem = Problem | SimulatorProblem


def model_of(problem: KnownProblem) -> Model:
    """The physics of a problem file, which is built only once for each problem."""
    return problem.cached(KINDS[problem.kind].model)


def system_of(problem: ControlledProblem, *, feedback: bool = False) -> System:
    """A new system that solves the problem. With `feedback`, it is the one on which a rule is learned and scored.

    A problem that `needs_feedback` has no other.
    """
    if not isinstance(problem, KnownProblem):
        return (StationarySimulator if problem.stationary else SimulatedSystem)(cast("SimulatorProblem", problem))
    kind = KINDS[problem.kind]
    if problem.needs_feedback:
        return kind.under_feedback(model_of(problem))
    system = kind.system(model_of(problem))
    if problem.uncertain and isinstance(system, ExactSystem):
        return _ensemble(kind, system)
    if feedback and problem.measurements:
        return kind.under_feedback(model_of(problem))
    return system


def _ensemble(kind: Kind[Any], stated: System) -> EnsembleSystem:
    return EnsembleSystem(cast("ExactSystem", stated), cast("Callable[[Model], ExactSystem]", kind.system))


def estimator_of(rule: Rule, problem: ControlledProblem) -> Estimator:
    """What leads from readings to the rule's observation. It keeps the model on which the rule was trained."""
    if (data := rule.problem_data) is None:
        return LastReadings(len(rule.scale))
    trained_on = problem if data == json.loads(json.dumps(problem.to_data())) else problem_from_data(data)
    return system_of(trained_on).method.find_estimator()


def controller_of(rule: Rule, problem: ControlledProblem) -> Controller:
    """For a rule that was trained on this problem."""
    space = space_for(model_of(problem)) if isinstance(problem, KnownProblem) else space_of(problem)
    return Controller(rule, estimator_of(rule, problem), space.limits.initial, endless=problem.stationary)


def problem_from_data(data: Mapping[str, Any]) -> ControlledProblem:
    """The reverse of `to_data`. A simulator comes back as its outline."""
    if data["kind"] == SimulatorOutline.kind:
        return SimulatorOutline(**{key: value for key, value in data.items() if key != "kind"})
    return Problem.rebuilt(data)
