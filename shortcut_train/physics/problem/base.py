"""Controls, and what every problem has in common: a duration, equal steps and parameters to set."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from shortcut_train.errors import InputError, suggestion
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.formula import NAME, names_in, parse
from shortcut_train.physics.problem.numbers import KeyPath, Part, computed, parameter_at, with_values
from shortcut_train.physics.problem.operators import as_operator
from shortcut_train.physics.problem.validation import (
    BadKey,
    Keyword,
    Label,
    Naming,
    Positive,
    Real,
    Validated,
    Whole,
    as_pair,
    key_of,
    keys_of,
)
from shortcut_train.physics.text import as_defined

MAX_STEPS = 10_000
TIME_COLUMNS = ("t", "t_start", "t_end")

OptionalOperator = Annotated[
    np.ndarray | None, BeforeValidator(lambda value: None if value is None else as_operator(value))
]


class Control(Part):
    """One knob. It adds value × `operator` to the Hamiltonian; a simulator's controls have no operator.

    `max_slew` is the largest change per unit time. A cycle's controls have no `initial` and `final`.
    `label` and `unit` name it in figures.
    """

    table = "controls"

    operator: OptionalOperator = None
    initial: Real | None = None
    final: Real | None = None
    bounds: tuple[Real, Real]
    max_slew: Positive | None = None
    label: Label | None = None
    unit: Label | None = None

    @field_validator("bounds", mode="before")
    @classmethod
    def _two_bounds(cls, value: Any) -> Any:
        return as_pair(value, "lowest, highest")

    @model_validator(mode="after")
    def _ends_within_bounds(self) -> Self:
        low, high = self.bounds
        if low >= high:
            raise BadKey("bounds", f"is [{low:g}, {high:g}]. Give the lowest value first, below the highest.")
        for key, value in (("initial", self.initial), ("final", self.final)):
            if value is not None and not low <= value <= high:
                raise BadKey(
                    key,
                    f"is {value:g}, outside the bounds [{low:g}, {high:g}]. Change it or widen the bounds.",
                )
        return self


@dataclass(frozen=True)
class Source:
    """The Python file that defined a problem."""

    path: Path
    code: bytes
    copy: Path | None = None  # where `code` was read, if not at `path`; errors name this
    beside: Mapping[str, bytes] = field(default_factory=dict)  # its modules and data, by their paths from its folder


class ControlledProblem(Validated):
    if TYPE_CHECKING:  # a key of a known model, and a constant of a simulator

        @property
        def kind(self) -> str: ...

    is_code: ClassVar[bool] = False  # whether `to_data` leaves out a part that only Python can hold

    name: str = "problem"
    duration: Positive
    steps: Annotated[Whole, Field(ge=1, le=MAX_STEPS)] = 20
    shape: Keyword[Literal["constant", "linear"]] = "constant"
    controls: dict[str, Control]
    named: dict[str, Real] = Field(default_factory=dict, alias="parameters")
    time_label: Label | None = None
    time_unit: Label | None = None
    objective_label: Label | None = None
    objective_unit: Label | None = None
    _source: Source | None = None
    _activate: Callable[[], None] | None = None  # puts the source's module in place, before its code is called
    _editable_files: dict[str, str] | None = None  # for each temporary copy that is run, the file that errors name
    _built_in: bool = False
    _formulas: dict[KeyPath, Any]  # the keys whose numbers follow from parameters, as they were given

    def __init__(self, /, **fields: Any) -> None:
        fields, formulas = computed(fields)
        super().__init__(**fields)
        self._formulas = formulas

    @model_validator(mode="after")
    def _usable_controls(self) -> Self:
        if not self.controls:
            raise BadKey("controls", "is empty. Add at least one, as [controls.NAME].")
        taken: set[str] = set()
        for name, control in self.controls.items():
            if not name.isprintable() or name != name.strip() or not 0 < len(name) <= 80:
                raise BadKey("controls", f"has the name {name!r:.90}. Use 1 to 80 printable characters.")
            if name in TIME_COLUMNS or name.lower() in taken:
                raise BadKey(f"controls.{name}", "has the name of another column of protocol.csv. Rename it.")
            taken.add(name.lower())
            for key in (key for key in ("initial", "final") if (getattr(control, key) is None) != self.cyclic):
                cause = 'means nothing in a cycle, which has no ends. Remove it, or give a target such as "free".'
                cause = cause if self.cyclic else "is missing. Add it."
                raise BadKey(f"controls.{name}.{key}", cause)
            if control.initial is None or control.final is None:
                continue
            # Piecewise-constant controls make steps + 1 changes: the first from `initial` and the last to `final`.
            changes = self.steps if self.ramped else self.steps + 1
            needed = abs(control.final - control.initial) * self.steps / (changes * self.duration_range[1])
            if control.max_slew is not None and control.max_slew < needed * (1 - 1e-12):
                raise BadKey(
                    f"controls.{name}.max_slew",
                    f"is {control.max_slew:g}, too slow to get from {control.initial:g} to {control.final:g} "
                    f"in time. Raise it above {needed:.6g}, or allow a longer duration.",
                )
        return self

    @model_validator(mode="after")
    def _usable_parameters(self) -> Self:
        taken = {*self.controls, *self._standard_parameters, "steps", "shape", "sites", "pi"}
        for name in self.named:
            if not NAME.fullmatch(name) or len(name) > 80:
                raise BadKey(
                    "parameters", f"has the name {name!r:.90}. Use letters, digits and _, and begin with a letter."
                )
            if name in taken:
                what = "a control" if name in self.controls else "something else"
                raise BadKey(f"parameters.{name}", f"has a name with two meanings: it is also {what}. Rename it.")
        return self

    @property
    def ramped(self) -> bool:
        return self.shape == "linear"

    @property
    def cyclic(self) -> bool:
        """Whether the protocol repeats for ever."""
        return False

    @property
    def duration_range(self) -> tuple[float, float]:
        """The shortest duration that a protocol may have, and the longest."""
        return self.duration, self.duration

    @property
    def free_duration(self) -> bool:
        """If so, a protocol's rows have one more column: the logarithm of the duration, the same in each."""
        return self.duration_range[0] < self.duration_range[1]

    @property
    def timed(self) -> bool:
        """Whether a formula has the time in it, or a free duration."""
        return False

    @property
    def has_formula(self) -> bool:
        """Whether the objective is a formula, and not just the entropy production, the work or a mean cost."""
        return False

    @property
    def maximised(self) -> bool:
        """Whether a larger objective is better."""
        return False

    @property
    def rows(self) -> int:
        """How many values each control has: one for each step, or for each knot of the ramps."""
        return self.steps + (self.ramped and not self.cyclic)

    @property
    def bounds(self) -> Array:
        """(2, controls): the lowest values, and the highest."""
        return np.array([control.bounds for control in self.controls.values()]).T

    @property
    def control_ends(self) -> Array:
        if self.cyclic:
            return np.zeros((0, len(self.controls)))
        return np.array([[control.initial, control.final] for control in self.controls.values()]).T.copy()

    @property
    def search_bounds(self) -> Array:
        """The part of the `bounds` in which to look first."""
        return self.bounds

    @property
    def initial_controls(self) -> Array:
        """For a cycle, this and `final_controls` are just some values: the middle of the `search_bounds`."""
        return self.search_bounds.mean(axis=0) if self.cyclic else np.array([c.initial for c in self.controls.values()])

    @property
    def final_controls(self) -> Array:
        return self.initial_controls if self.cyclic else np.array([one.final for one in self.controls.values()])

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

    @property
    def derived(self) -> dict[str, str]:
        """Those of the `parameters` that follow from others, each with its formula."""
        return {name: text for path, text in self._formulas.items() if (name := parameter_at(path))}

    def depends_on(self, names: Iterable[str]) -> set[str]:
        """These names, and all the parameters from which any of them follows."""
        found = set(names)
        derived = self.derived
        while more := {name for one in found & derived.keys() for name in parse(derived[one]).names} - found:
            found |= more
        return found

    def keys_that_follow(self, name: str) -> list[str]:
        """Those whose numbers are computed from this parameter."""
        return [
            key_of(path)
            for path, given in self._formulas.items()
            if name in names_in(given, frozenset(self.parameters))
        ]

    @property
    def settings(self) -> dict[str, float | str]:
        """What `with_parameters` needs to make this problem again from its file. Formulas stay formulas."""
        return self.parameters | self.derived | {"steps": self._formulas.get(("steps",), self.steps)}

    def parameter_named(self, name: str) -> str:
        """As the problem spells it. Refuses a name that is none of its `parameters`."""
        if (spelt := as_defined(name, self.parameters)) not in self.parameters:
            raise InputError(f"'{name}' is not a parameter of {self.name}. {suggestion(name, self.parameters)}")
        return spelt

    def naming(self, name: str) -> Naming:
        """Of a control, one of its ends, a quantity, a variable, `t`, `duration` or `objective`."""
        if name in self.controls:
            return Naming(self.controls[name].label, self.controls[name].unit)
        if name[:-2] in self.controls and (end := {"_i": "initial", "_f": "final"}.get(name[-2:])):
            label, unit = self.naming(name[:-2])
            return Naming(label and f"{end} {label}", unit)
        own = {
            "t": Naming(self.time_label, self.time_unit),
            "duration": Naming(unit=self.time_unit),
            "objective": Naming(self.objective_label, self.objective_unit),
        }
        return Naming() if name in self.named else own.get(name, Naming())

    @property
    def observation_namings(self) -> list[Naming]:
        """Of the first components of what a feedback rule sees."""
        return []

    def to_data(self) -> dict[str, Any]:
        """The problem in JSON's types, as run.json holds it."""
        return with_values(self._numbers_as_data(), self._formulas)

    def _numbers_as_data(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def rebuilt(cls, fields: Mapping[str, Any]) -> Self:
        """Of a problem that was accepted once. A stored run must open, so it is not asked whether it is sensible."""
        return cls(**fields)

    def with_parameters(self, /, **changes: float | str) -> Self:
        """A copy with other values of `parameters`, or of `steps`, `shape` or `sites`."""
        if not changes:
            return self
        values = {self._path_of(key): value for key, value in changes.items()}
        try:
            return self.with_keys(values)
        except BadKey as error:
            settings = ", ".join(f"{key}={value}" for key, value in changes.items())
            raise InputError(f"{self.name} with {settings}: {error}") from None

    def _path_of(self, name: str) -> KeyPath:
        keys = keys_of(self)
        if name in {"beta", "duration", "steps", "shape", "sites"} & keys.keys():
            return (name,)
        if (name := self.parameter_named(name)) in keys.get("parameters", ()):
            return "parameters", name
        return "controls", name[:-2], "initial" if name.endswith("_i") else "final"

    def as_stated(self) -> dict[str, Any]:
        """The keywords that make it again, with each formula that follows parameters as it was given."""
        return with_values(keys_of(self), self._formulas)

    def with_keys(self, values: Mapping[KeyPath, Any]) -> Self:
        """A copy with other values of any keys, such as ("controls", "gap", "bounds")."""
        changed = self.rebuilt(with_values(self.as_stated(), values))
        changed.__pydantic_private__ = (self.__pydantic_private__ or {}) | {"_formulas": changed._formulas}
        return changed
