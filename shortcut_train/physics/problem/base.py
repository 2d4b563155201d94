"""What every problem states, whether it is a known model or a simulator.

That is its controls, a duration, equal steps, conditions, and parameters that may be set, swept or uncertain.
"""

from collections.abc import Callable, Generator, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, NoReturn, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, Field, field_validator, model_validator
from scipy.sparse import csr_array

from shortcut_train.errors import InputError, suggestion
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.apparatus.catalogue import default_ends, restrictions_of
from shortcut_train.physics.problem.apparatus.form import Form
from shortcut_train.physics.problem.apparatus.grid import ClosedGrid, Grid, HeldGrid
from shortcut_train.physics.problem.apparatus.restriction import Restriction
from shortcut_train.physics.problem.controls import Control
from shortcut_train.physics.problem.formula import NAME, names_in, parse
from shortcut_train.physics.problem.numbers import KeyPath, computed, parameter_at, with_values, without_keys
from shortcut_train.physics.problem.operators import to_data
from shortcut_train.physics.problem.parts import Condition
from shortcut_train.physics.problem.scope import Scope
from shortcut_train.physics.problem.uncertain import Spread, check_uncertain
from shortcut_train.physics.problem.validation import (
    STRICT,
    BadKey,
    Keyword,
    Label,
    Naming,
    Positive,
    Real,
    Tables,
    Whole,
    as_pair,
    explained,
    key_of,
    keys_of,
)
from shortcut_train.physics.text import as_defined

MAX_STEPS = Grid.most_steps
NUMERIC_KEYS = ("beta", "duration", "duration_bounds", "steps")  # for which formulas of the parameters may stand
TIME_COLUMNS = ("t", "t_start", "t_end")

_Bounds = Annotated[tuple[Real, Real], BeforeValidator(lambda value: as_pair(value, "lowest, highest"))]


@dataclass(frozen=True)
class Source:
    """The Python file that defined a problem."""

    path: Path
    code: bytes
    copy: Path | None = None  # where `code` was read, if not at `path`; errors name this
    beside: Mapping[str, bytes] = field(default_factory=dict)  # its modules and data, by their paths from its folder


class ControlledProblem(BaseModel):
    """The keys that all problems have. They are validated once, here, and never change."""

    model_config = STRICT

    if TYPE_CHECKING:  # a key of a known model, and a constant of a simulator

        @property
        def kind(self) -> str: ...

    is_code: ClassVar[bool] = False  # whether `to_data` leaves out a part that only Python can hold

    name: str = "problem"
    duration: Positive
    duration_bounds: tuple[Positive, Positive] | None = None
    steps: Annotated[Whole, Field(ge=1, le=MAX_STEPS)] = 20
    shape: Keyword[Literal["constant", "linear"]] = "constant"
    controls: dict[str, Control]
    conditions: Tables[Condition] = ()
    named: dict[str, Real] = Field(default_factory=dict, alias="parameters")
    optimize: dict[str, _Bounds] = Field(default_factory=dict)
    uncertain: dict[str, Spread] = Field(default_factory=dict)
    robust: Keyword[Literal["mean", "worst"]] = "mean"
    time_label: Label | None = None
    time_unit: Label | None = None
    objective_label: Label | None = None
    objective_unit: Label | None = None

    _source: Source | None = None
    _activate: Callable[[], None] | None = None  # puts the source's module in place, before its code is called
    _editable_files: dict[str, str] | None = None  # for each temporary copy that is run, the file that errors name
    _built_in: bool = False
    _formulas: dict[KeyPath, Any]  # the keys whose numbers follow from parameters, as they were given
    _defaults: tuple[KeyPath, ...] = ()  # the keys that were left out, and whose values follow from other keys

    def __init__(self, /, **fields: Any) -> None:
        self._validate(*computed(fields, NUMERIC_KEYS))

    def _validate(
        self,
        numbers: Mapping[str, Any],
        formulas: dict[KeyPath, Any],
        further_keys: Iterable[str] = (),
        context: Any = None,
    ) -> None:
        """Take the keys as `computed` gives them. A misspelt key may also be meant as one of the `further_keys`.

        pydantic hands the `context` to `model_post_init`, which runs before the keys are checked against one another.
        """
        with explained(type(self), further_keys):
            self.__pydantic_validator__.validate_python(numbers, self_instance=self, context=context)
        self._formulas = formulas
        check_uncertain(self.uncertain, self.named, self.parameters, self.robust)
        self._check_free_duration()
        self._check_optimised()

    @field_validator("duration_bounds", mode="before")
    @classmethod
    def _two_durations(cls, value: Any) -> Any:
        return None if value is None else as_pair(value, "shortest, longest")

    @model_validator(mode="after")
    def _usable_controls(self) -> Self:
        if not self.controls:
            raise BadKey("controls", "is empty. Add at least one, as [controls.NAME].")
        self._fill_in_defaults()
        taken: set[str] = set()
        for name, control in self.controls.items():
            if control.first_guess is not None:  # it is no column of protocol.csv
                continue
            if not name.isprintable() or name != name.strip() or not 0 < len(name) <= 80:
                raise BadKey("controls", f"has the name {name!r:.90}. Use 1 to 80 printable characters.")
            if name in TIME_COLUMNS or name.lower() in taken:
                raise BadKey(f"controls.{name}", "has the name of another column of protocol.csv. Rename it.")
            taken.add(name.lower())
            self._check_ends(name, control)
            self._check_slew(name, control)
        for restriction in self.restrictions:
            restriction.check()
        return self

    def _fill_in_defaults(self) -> None:
        """What follows from the keys that restrict a control: the shape, the ends of a form, and the steps."""
        if self.stationary:
            self._give_one_step()
        if self.restrictions and not self.ramped:
            if "shape" in self.model_fields_set:
                advice = "Leave it out, or use 'linear'."
                raise BadKey("shape", f"is '{self.shape}', but {self.restrictions[0].path} needs ramps. {advice}")
            self.__dict__["shape"] = "linear"
        if not self.cyclic:
            for name, guess in self.first_guesses.items():
                self._give_defaults(name, {"initial": guess, "final": guess})
            for form in self.forms:
                self._give_defaults(form.name, default_ends(form))
        if self.restrictions and "steps" not in self.model_fields_set and not self.stationary:
            # A form makes do with the steps that can be refined, and its score says if those are too few.
            most = Grid.most_dense_values // (len(self.controls) + len(self.optimize))
            enough = max(
                min(each.enough_steps, most) if isinstance(each, Form) else each.enough_steps
                for each in self.restrictions
            )
            self.__dict__["steps"] = min(max(self.steps, enough), MAX_STEPS)
            self._defaults += (("steps",),)

    def _give_one_step(self) -> None:
        if "steps" in self.model_fields_set and self.steps != 1:
            cause = 'means nothing with target = "stationary", where `duration` is the time between two readings.'
            raise BadKey("steps", f"{cause} Remove it.")
        self.__dict__["steps"] = 1
        self._defaults += (("steps",),)

    def _give_defaults(self, name: str, ends: dict[str, float]) -> None:
        self.controls[name] = self.controls[name].model_copy(update=ends)
        self._defaults += tuple(("controls", name, key) for key in ends)

    def is_default(self, path: KeyPath) -> bool:
        """Whether that key was left out, and has a value that follows from other keys."""
        return path in self._defaults

    def _check_ends(self, name: str, control: Control) -> None:
        for key, value in (("initial", control.initial), ("final", control.final)):
            if self.cyclic and value is not None:
                endless = "a stationary state" if self.stationary else "a cycle"
                cause = f'means nothing in {endless}, which has no ends. Remove it, or give a target such as "free".'
                raise BadKey(f"controls.{name}.{key}", cause)
            if not self.cyclic and value is None:
                raise BadKey(f"controls.{name}.{key}", "is missing. Add it.")

    def _check_slew(self, name: str, control: Control) -> None:
        if control.initial is None or control.final is None or control.max_slew is None or control.form is not None:
            return
        # Piecewise-constant controls make steps + 1 changes: the first from `initial` and the last to `final`.
        changes = self.steps if self.ramped else self.steps + 1
        needed = abs(control.final - control.initial) * self.steps / (changes * self.duration_range[1])
        if control.max_slew < needed * (1 - 1e-12):
            raise BadKey(
                f"controls.{name}.max_slew",
                f"is {control.max_slew:g}, too slow to get from {control.initial:g} to {control.final:g} "
                f"in time. Raise it above {needed:.6g}, or allow a longer duration.",
            )

    @model_validator(mode="after")
    def _usable_parameters(self) -> Self:
        taken = {*self.controls, *self._standard_parameters, "steps", "shape", "sites", "pi"}
        for name in self.named:
            if not NAME.fullmatch(name) or len(name) > 80:
                cause = f"has the name {name!r:.90}. Use letters, digits and _, and begin with a letter."
                raise BadKey("parameters", cause)
            if name in taken:
                what = "a control" if name in self.controls else "something else"
                raise BadKey(f"parameters.{name}", f"has a name with two meanings: it is also {what}. Rename it.")
        return self

    def _check_free_duration(self) -> None:
        if self.duration_bounds is None:
            return
        shortest, longest = self.duration_bounds
        if shortest >= longest:
            cause = f"is [{shortest:g}, {longest:g}]. Give the shortest first, below the other."
            raise BadKey("duration_bounds", cause)
        if not shortest <= self.duration <= longest:
            cause = f"is {self.duration:g}, outside duration_bounds. It is the first guess, so put it within them."
            raise BadKey("duration", cause)
        for path, given in self._formulas.items():
            if "duration" in names_in(given, frozenset(self.parameters)):
                advice = "Give a number, or put `duration` in the formula that uses it."
                raise BadKey(key_of(path), f"follows from the duration, which is free. {advice}")

    def _check_optimised(self) -> None:
        """What the physics makes of these parameters is checked with the system."""
        for name, (low, high) in self.optimize.items():
            key = f"optimize.{name}"
            if name not in self.named:
                hint = (
                    "Use duration_bounds." if name == "duration" else f"Give its first guess there. {self._hint(name)}"
                )
                raise BadKey(key, f"is not among the [parameters]. {hint}".strip())
            if low >= high:
                raise BadKey(key, f"is [{low:g}, {high:g}]. Give the lowest value first, below the highest.")
            if not low <= self.named[name] <= high:
                cause = f"is {self.named[name]:g}, outside [{low:g}, {high:g}], within which it is optimised."
                raise BadKey(f"parameters.{name}", f"{cause} Change it, or widen {key}.")
            if name in self.uncertain:
                raise BadKey(key, "is uncertain too. Optimise one parameter, and add an uncertain one to it.")
            self._check_where_it_stands(name)

    def _check_where_it_stands(self, optimised: str) -> None:
        def refuse(cause: str) -> NoReturn:
            rule = "An optimised parameter may stand in a form, and wherever else a control may."
            raise BadKey(f"optimize.{optimised}", f"cannot be optimised, since {cause} {rule}")

        defined = frozenset(self.parameters)
        for path, given in self._formulas.items():
            if optimised in names_in(given, defined):
                refuse(f"{key_of(path)} depends on it, and must be one fixed number.")
        stated = self.as_stated()
        limits = [[condition.equals, condition.at_most, condition.at_least] for condition in self.conditions]
        fixed = {
            "the start": stated.get("initial_state"),
            "the target": stated.get("target"),
            "a condition's limit": limits,
        }
        for what, given in fixed.items():
            if optimised in names_in(given, defined):
                refuse(f"{what} depends on it.")
        for key, formula in self.goal_formulas.items():
            if optimised in names_in(formula, defined):
                refuse(f"{key} has it. Use its integral there, which [quantities] can name.")

    def _hint(self, name: str) -> str:
        return suggestion(name, self.named) if self.named else ""

    # The protocol

    def grid_on(self, steps: int) -> Grid:
        """The knots of so many equal steps."""
        between_ends = Grid if self.ramped else HeldGrid
        return (ClosedGrid if self.cyclic else between_ends)(steps, *self.duration_range)

    def restrictions_on(self, steps: int, optimised: Mapping[str, float] | None = None) -> list[Restriction]:
        """The keys of the controls that say what an apparatus can play, on so many steps.

        A form takes the `first_guesses`, unless there are `optimised` values of those.
        """
        values = {**self.parameters, **(optimised or self.first_guesses)}
        ranges = self.optimize | {name: self.controls[name].bounds for name in self.first_guesses}
        return restrictions_of(self.controls, self.grid_on(steps), values, ranges)

    @property
    def restrictions(self) -> list[Restriction]:
        return self.restrictions_on(self.steps)

    @property
    def holds_between_knots(self) -> bool:
        """Whether restricted ramps are allowed and cost the same when each is cut in two. A simulator's never do."""
        return all(restriction.holds_between_knots and not self.is_code for restriction in self.restrictions)

    @property
    def forms(self) -> list[Form]:
        return [restriction for restriction in self.restrictions if isinstance(restriction, Form)]

    @property
    def first_guesses(self) -> dict[str, float]:
        """Of the controls that stand for optimised parameters, which only the problem of a search has."""
        guesses = {name: control.first_guess for name, control in self.controls.items()}
        return {name: guess for name, guess in guesses.items() if guess is not None}

    @property
    def worst_case(self) -> bool:
        """Whether it is an ensemble that is judged by its worst member."""
        return self.robust == "worst" and bool(self.uncertain)

    @property
    def shaped(self) -> bool:
        """Whether anything but bounds and slew limits ties the protocol's values to one another."""
        return bool(self.restrictions or self.first_guesses or self.optimize)

    @property
    def ramped(self) -> bool:
        """Whether the controls run linearly from knot to knot, and are not held within each step."""
        return self.shape == "linear"

    @property
    def cyclic(self) -> bool:
        """Whether the protocol repeats for ever, or a rule runs for ever. Neither has ends."""
        return self.stationary

    @property
    def stationary(self) -> bool:
        """Whether a rule that does not depend on the time runs for ever. Its one step lasts the `duration`."""
        return False

    @property
    def needs_feedback(self) -> bool:
        """Whether its answer is a rule, without anyone asking for that recipe."""
        return self.stationary

    @property
    def sees_state(self) -> bool:
        """Whether a rule sees all that the record of readings tells, and not only the last of them."""
        return False

    @property
    def free_duration(self) -> bool:
        """Whether the duration is optimised too."""
        return self.duration_bounds is not None

    @property
    def duration_range(self) -> tuple[float, float]:
        """The shortest duration that a protocol may have, and the longest."""
        return self.duration_bounds or (self.duration, self.duration)

    def duration_for(self, wished: float | None) -> float:
        """How long a given protocol is to last, which says that it lasts `wished`, or does not say."""
        return self.duration_read_by(lambda: wished)

    def duration_read_by(self, read: Callable[[], float | None]) -> float:
        """How long a given protocol is to last. `read` says what it wishes, and is called only if that matters."""
        return (read() or self.duration) if self.free_duration else self.duration

    def bounds_near(self, duration: float, share: float) -> dict[str, float]:
        """Of a free duration's "shortest" and "longest" bound, those that lie within this `share` of a `duration`."""
        bounds = zip(("shortest", "longest"), self.duration_bounds or (), strict=False)
        return {which: bound for which, bound in bounds if abs(duration / bound - 1) < share}

    def with_more_time(self, factor: float) -> tuple[str, dict[KeyPath, Any]]:
        """A phrase for allowing `factor` times as long, and the keys that do so."""
        shortest, longest = self.duration_range
        if self.free_duration:
            return f"durations up to {factor * longest:.3g}", {("duration_bounds",): [shortest, factor * longest]}
        return f"{factor} times the duration", {("duration",): factor * longest}

    @property
    def keys_for_the_longest_duration(self) -> dict[str, Any]:
        """The keys that must change to fix the duration at the longest that is allowed."""
        return {"duration": self.duration_bounds[1], "duration_bounds": None} if self.duration_bounds else {}

    @property
    def final_phase(self) -> float:
        """The share of the duration that formulas of t see after the last step. A cycle has then begun anew."""
        return 0.0 if self.cyclic else 1.0

    @property
    def may_gain_from_ramps(self) -> bool:
        """Whether ramps are worth advising. A simulator cannot have them, and the best cycles jump."""
        return not (self.ramped or self.is_code or self.cyclic)

    @property
    def control_ends(self) -> Array:
        """(2, controls): the initial values, and the final ones. There are no rows if the protocol has no ends."""
        if self.cyclic:
            return np.zeros((0, len(self.controls)))
        return np.array([[control.initial, control.final] for control in self.controls.values()]).T.copy()

    def ends_or(self, find_controls: Callable[[], Array]) -> Array:
        """The `control_ends`. A protocol that has none gets one row instead, from `find_controls`."""
        return find_controls()[None] if self.cyclic else self.control_ends

    # The goals

    @property
    def objective_formula(self) -> str:
        """What is minimised or maximised, as a formula of the quantities."""
        raise NotImplementedError

    @property
    def plain_objective(self) -> str | None:
        """The name of the objective, if that is a total to which each step adds: Σ, the work or a simulator's cost."""
        raise NotImplementedError

    @property
    def has_formula(self) -> bool:
        """Whether the objective is any other."""
        return not self.plain_objective

    @property
    def maximised(self) -> bool:
        """Whether a larger objective is better."""
        return False

    @property
    def free_target(self) -> bool:
        """Whether no whole state is asked for. There may be conditions."""
        return True

    @property
    def goal_formulas(self) -> dict[str, str]:
        """By their keys: the objective, and then each condition on a quantity."""
        formulas = {"maximize" if self.maximised else "minimize": self.objective_formula}
        for number, condition in enumerate(self.conditions):
            if condition.quantity:
                formulas[f"conditions[{number}].quantity"] = condition.quantity
        return formulas

    @property
    def has_side_conditions(self) -> bool:
        """Whether any condition does other than fix the final mean of an observable."""
        return not all(condition.fixes_a_mean for condition in self.conditions)

    # Parameters

    @property
    def parameters(self) -> dict[str, float]:
        """What `--set` and `--vary` can change, with the present values."""
        return self._standard_parameters | self.named

    @property
    def _standard_parameters(self) -> dict[str, float]:
        values: dict[str, float] = {
            key: value for key in ("beta", "duration") if (value := self.__dict__.get(key)) is not None
        }
        for name, control in self.controls.items():
            if control.initial is not None and control.final is not None:
                values |= {f"{name}_i": control.initial, f"{name}_f": control.final}
        return values

    @cached_property
    def scope(self) -> Scope:
        """What the names in its formulas stand for."""
        clock = []
        if "t" not in self.parameters:
            clock.append("t")
        if self.free_duration:
            clock.append("duration")
        return Scope(tuple(self.controls), self.parameters, tuple(clock))

    @property
    def derived(self) -> dict[str, str]:
        """The `parameters` that follow from others, each with its formula."""
        return {name: text for path, text in self._formulas.items() if (name := parameter_at(path))}

    def depends_on(self, names: Iterable[str]) -> set[str]:
        """These names, and all the parameters from which any of them follows."""
        found = set(names)
        derived = self.derived
        while more := {name for known in found & derived.keys() for name in parse(derived[known]).names} - found:
            found |= more
        return found

    @property
    def settings(self) -> dict[str, float | str]:
        """What `with_parameters` needs to make this problem again from its file. Formulas stay formulas."""
        stated = {name: value for name, value in self.parameters.items() if not self.is_default(self._path_of(name))}
        steps = {} if self.is_default(("steps",)) else {"steps": self._formulas.get(("steps",), self.steps)}
        return stated | self.derived | steps

    @property
    def stated_values(self) -> dict[str, str]:
        """Each of the `parameters` as a report shows it."""
        shown = {name: f"{value:.10g}" for name, value in self.parameters.items()} | self.derived
        if self.duration_bounds:
            shown["duration"] = "free, from {:.10g} to {:.10g}".format(*self.duration_bounds)
        for name, bounds in self.optimize.items():
            shown[name] = "optimised, from {:.10g} to {:.10g}".format(*bounds)
        return shown

    def parameter_named(self, name: str) -> str:
        """As the problem spells it. Refuses a name that is none of its `parameters`."""
        spelt = as_defined(name, self.parameters)
        if spelt not in self.parameters:
            raise InputError(f"'{name}' is not a parameter of {self.name}. {suggestion(name, self.parameters)}")
        return spelt

    # Names in figures

    def naming(self, name: str) -> Naming:
        """The label and the unit of a control, one of its ends, `t`, `duration` or `objective`."""
        if name in self.controls:
            return Naming(self.controls[name].label, self.controls[name].unit)
        end = {"_i": "initial", "_f": "final"}.get(name[-2:])
        if end and name[:-2] in self.controls:
            label, unit = self.naming(name[:-2])
            return Naming(label and f"{end} {label}", unit)
        standard = {
            "t": Naming(self.time_label, self.time_unit),
            "duration": Naming(unit=self.time_unit),
            "objective": Naming(self.objective_label, self.objective_unit),
        }
        return Naming() if name in self.named else standard.get(name, Naming())

    @property
    def observation_namings(self) -> list[Naming]:
        """The labels and units of the first components of what a feedback rule sees."""
        return []

    # Copies

    def __iter__(self) -> Generator[tuple[str, Any]]:
        """So that `dict(problem)` has the keywords that make it again, with numbers in place of formulas."""
        yield from keys_of(self).items()

    def as_stated(self) -> dict[str, Any]:
        """The keywords that make it again, with each formula that follows parameters as it was given."""
        return without_keys(with_values(dict(self), self._formulas), self._defaults)

    def to_data(self) -> dict[str, Any]:
        """The problem in JSON's types, as run.json holds it."""
        return without_keys(with_values(_in_json_types(self._stored_keys()), self._formulas), self._defaults)

    def _stored_keys(self) -> dict[str, Any]:
        return dict(self)

    @classmethod
    def rebuilt(cls, fields: Mapping[str, Any]) -> Self:
        """A problem that was accepted once. A stored run must open, so it is not asked whether it is sensible."""
        return cls(**fields)

    def with_parameters(self, /, **changes: float | str) -> Self:
        """A copy with other values of `parameters`, or of `steps`, `shape` or `sites`."""
        if not changes:
            return self
        values = {self._path_of(key): value for key, value in changes.items()}
        try:
            changed = self.with_keys(values)
        except BadKey as error:
            settings = ", ".join(f"{key}={value}" for key, value in changes.items())
            raise InputError(f"{self.name} with {settings}: {error}") from None
        for name in self.uncertain:
            moved = name in changes and changed.parameters[name] != self.parameters[name]
            if moved and changed.uncertain == self.uncertain:
                raise InputError(
                    f"{name} is uncertain, so the members have their own values and this changes nothing. To move "
                    f'them, write them as formulas: ["0.9 * {name}", "1.1 * {name}"], or mean = "{name}".'
                )
        return changed

    def _path_of(self, name: str) -> KeyPath:
        if name in {"beta", "duration", "steps", "shape", "sites"} & dict(self).keys():
            return (name,)
        name = self.parameter_named(name)
        if name in self.named:
            return "parameters", name
        return "controls", name[:-2], "initial" if name.endswith("_i") else "final"

    def with_keys(self, values: Mapping[KeyPath, Any]) -> Self:
        """A copy with other values of any keys, such as ("controls", "gap", "bounds"). It keeps its origin."""
        changed = self.rebuilt(with_values(self.as_stated(), values))
        changed._inherit_from(self)
        return changed

    def _inherit_from(self, original: Self) -> None:
        self._source = original._source
        self._activate = original._activate
        self._editable_files = original._editable_files
        self._built_in = original._built_in


def _in_json_types(value: Any) -> Any:
    """Keys that are left out or empty are dropped."""
    if isinstance(value, BaseModel | dict):
        items = keys_of(value) if isinstance(value, BaseModel) else value
        converted = {key: _in_json_types(item) for key, item in items.items()}
        return {key: data for key, data in converted.items() if data not in (None, [], {})}
    if isinstance(value, tuple):
        return [_in_json_types(item) for item in value]
    return to_data(value) if isinstance(value, np.ndarray | csr_array) else value
