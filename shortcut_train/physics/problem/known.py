"""The keys of a problem file: those that all kinds share, and the base of the schemas that hold a kind's own."""

import warnings
from collections.abc import Callable, Generator, Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self, TypeVar

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    Field,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    ValidationInfo,
    field_validator,
    model_serializer,
    model_validator,
)
from scipy.sparse import csr_array

from shortcut_train.errors import suggestion
from shortcut_train.physics.problem.base import NUMERIC_KEYS, ControlledProblem
from shortcut_train.physics.problem.formula import NAME, names_in, parse
from shortcut_train.physics.problem.numbers import computed
from shortcut_train.physics.problem.operators import OperatorFormula, as_operator, is_matrix
from shortcut_train.physics.problem.parts import (
    MEASURES,
    Bath,
    Condition,
    Measurement,
    OptionalFormula,
    Quantity,
    as_formula,
    as_state,
)
from shortcut_train.physics.problem.validation import (
    STRICT,
    BadKey,
    Keyword,
    Naming,
    Positive,
    Tables,
    as_keyword,
    explained,
    is_default,
)

Built = TypeVar("Built")

TARGETS = ("steady", "free", "periodic", "stationary")
PLAIN_OBJECTIVES = ("entropy_production", "work")


def _keyword_or_formula(value: Any) -> str:
    if isinstance(value, str) and as_keyword(value) in PLAIN_OBJECTIVES:
        return as_keyword(value)
    return as_formula(value)


class KindKeys(BaseModel):
    """The keys that only some kinds of system have. Each kind's keys.py lists its own as the fields of a subclass."""

    model_config = STRICT

    numeric_keys: ClassVar[tuple[str, ...]] = ()  # the fields that hold numbers, for which formulas may stand
    bath_keys: ClassVar[tuple[str, ...]] = ()  # what its baths may have, beside `name`, `rate` and `beta`
    has_measures: ClassVar[bool] = False  # whether its quantities may be among the MEASURES
    may_ignore_measurements: ClassVar[bool] = False  # whether its protocols are open loops unless feedback is asked for

    @classmethod
    def spelt_out(cls, given: Mapping[str, Any]) -> Mapping[str, Any]:
        """All of a problem's keys, with any shorthand of this kind's replaced by what it stands for."""
        return given

    @classmethod
    def as_start(cls, given: Any) -> Any:
        """An `initial_state` in a form of this kind's own; None if it has none. Raises ValueError with the cause."""
        return None

    @classmethod
    def as_target(cls, given: Any) -> Any:
        """The same for a `target`."""
        return None

    @classmethod
    def warn_of_misreadings(cls, given: Mapping[str, Any]) -> None:
        """Warns of text among a new problem's keys that may be meant otherwise. They are not yet validated."""

    def operators(self) -> dict[str, Any]:
        """Those among these keys that may be formulas or long diagonals, by their keys."""
        return {}

    def reads_large_operators(self) -> bool:
        """Whether an operator or a state may be other than a matrix."""
        return False

    def check(self, problem: "KnownProblem") -> None:
        """Raises a BadKey if these keys do not go with one another, or with the shared ones."""

    def complete(self, problem: "KnownProblem", given: Mapping[str, Any]) -> None:
        """Fills in what follows from the form in which the keys were `given`. The model has accepted them by then."""

    def idle_control(self, name: str) -> BadKey:
        """The fault of a control that acts nowhere."""
        return BadKey(f"controls.{name}", "acts nowhere: no formula has its name. Use it in one, or remove it.")

    def naming(self, name: str, problem: "KnownProblem") -> Naming | None:
        """The label and the unit of a variable that these keys define; None for any other name."""
        return None


class KnownProblem(ControlledProblem):
    """A problem whose equations are known, with ħ = k_B = 1.

    The fields are the keys that all kinds share. Those of its own kind are held in `kind_keys`, and are read, listed,
    shown and dumped as if they were fields too.
    """

    __slots__ = ("_cache",)  # pydantic neither copies, pickles nor compares a slot

    kind: Keyword[str]
    beta: Positive | None = None
    baths: Tables[Bath] = ()
    minimize: Annotated[str, BeforeValidator(_keyword_or_formula)] = "entropy_production"
    maximize: OptionalFormula = None
    quantities: dict[str, Quantity] = Field(default_factory=dict)
    target: Any = "steady"  # one of TARGETS, a density matrix, or the formula of a density
    initial_state: Any = None
    measurements: Tables[Measurement] = ()
    feedback: Keyword[Literal["state", "readings"]] | None = None

    _kind_keys: KindKeys
    _original: "KnownProblem | None" = None  # that of which it is `restated`

    def _take(self, given: Mapping[str, Any], schema: type[KindKeys]) -> None:
        """Validate the keys, of which the `schema` has those of the problem's kind."""
        spelt_out = schema.spelt_out(_with_default_target(given))
        numbers, formulas = computed(spelt_out, (*NUMERIC_KEYS, *schema.numeric_keys))
        declared = type(self).model_fields  # a user's subclass may declare one of its kind's keys again
        further = [key for key in schema.model_fields if key not in declared]
        shared = {key: value for key, value in numbers.items() if key not in further}
        of_the_kind = {key: value for key, value in numbers.items() if key in further}
        self._validate(shared, formulas, further, context=(schema, of_the_kind))

    def model_post_init(self, context: Any, /) -> None:
        schema, of_the_kind = context or (KindKeys, {})
        declared_again = {key: value for key, value in self.__dict__.items() if key in schema.model_fields}
        with explained(schema):
            self._kind_keys = schema(**of_the_kind, **declared_again)

    @field_validator("target", "initial_state")
    @classmethod
    def _a_state(cls, value: Any, info: ValidationInfo) -> Any:
        is_target = info.field_name == "target"
        keyword = value.strip().lower() if isinstance(value, str) else None
        if is_target and keyword in TARGETS:
            return keyword
        if not is_target and (value is None or keyword == "steady"):
            return None
        schema = info.context[0] if info.context else KindKeys
        if (own_form := schema.as_target(value) if is_target else schema.as_start(value)) is not None:
            return own_form
        if not isinstance(value, str):
            return as_state(value)
        # A particle has a potential and no operators, and its states are formulas.
        if "x" in NAME.findall(value):
            return as_formula(value)
        if keyword and keyword.startswith("ground"):
            raise ValueError(f'is {value!r:.40}. For the ground state, write "steady" and give a large `beta`.')
        hint = f"{suggestion(value, TARGETS)} Or give" if is_target else "Give"
        raise ValueError(f"is {value!r:.40}. {hint} populations, a density matrix, or a particle's density in x.")

    @model_validator(mode="after")
    def _usable_baths(self) -> Self:
        allowed = ["rate", "beta", *self.kind_keys.bath_keys]
        for number, bath in enumerate(self.baths):
            for key in sorted(Bath.model_fields.keys() - {"name", *allowed}):
                if not is_default(getattr(bath, key), Bath.model_fields[key]):
                    cause = f"is not for a {self.kind} system, whose baths have {', '.join(allowed)}. Remove it."
                    raise BadKey(f"baths[{number}].{key}", cause)
        names = [bath.name for bath in self.baths if bath.name]
        repeated = [name for name in names if names.count(name) > 1]
        if repeated:
            raise BadKey("baths", f"have the name '{repeated[0]}' twice. Give each its own.")
        return self

    @model_validator(mode="after")
    def _usable_operators(self) -> Self:
        if not self.kind_keys.reads_large_operators():
            check_matrices(self.stated_operators)
        for name, quantity in self.quantities.items():
            if quantity.sort in MEASURES and not self.kind_keys.has_measures:
                raise BadKey(f"quantities.{name}.{quantity.sort}", 'is for kind = "lindblad". Remove it.')
        return self

    @model_validator(mode="after")
    def _something_to_read(self) -> Self:
        if self.stationary and not self.measurements:
            raise BadKey(
                "target",
                'is "stationary", but nothing is measured, so a rule could only hold its controls still. Without '
                'feedback the answer is a cycle: set target = "periodic". Or add [[measurements]].',
            )
        if self.feedback and not self.measurements:
            raise BadKey("feedback", "says what a rule sees, but nothing is measured. Add [[measurements]].")
        return self

    @model_validator(mode="after")
    def _consistent_keys(self) -> Self:
        if self.cyclic and not self.maximised and self.minimize == "entropy_production":
            raise BadKey("maximize", 'is missing. Add a formula, such as "power".')
        if self.maximised and self.minimize != "entropy_production":
            cause = "means nothing in a cycle that has" if self.cyclic else "comes beside"
            raise BadKey("minimize", f"{cause} `maximize`. Remove one of them.")
        on_the_state = any(condition.observable is not None for condition in self.conditions)
        if on_the_state and self.stationary:
            cause = "are on a final state, and a stationary rule never ends. Name a mean under [quantities], with"
            raise BadKey("conditions", f"{cause} `integral = 1` and an `observable`, and give that as the `quantity`.")
        has_idle_start = self.initial_state is not None and not self.stationary
        for key, given in (("conditions", on_the_state), ("initial_state", has_idle_start)):
            if given and self.cyclic:
                raise BadKey(key, "means nothing in a cycle, whose state has no ends and settles by itself. Remove it.")
        if on_the_state and not self.free_target:
            raise BadKey("conditions", 'come beside a target, which fixes the whole state. Set target = "free".')
        return self

    # The keys of its kind

    @property
    def kind_keys(self) -> KindKeys:
        return self._kind_keys

    if not TYPE_CHECKING:  # so that mypy still finds a misspelt attribute

        def __getattr__(self, name: str) -> Any:
            if not name.startswith("_") and name in type(self._kind_keys).model_fields:
                return getattr(self._kind_keys, name)
            return super().__getattr__(name)

    def __iter__(self) -> Generator[tuple[str, Any]]:
        yield from super().__iter__()
        yield from self.kind_keys

    def __repr_args__(self) -> Iterable[tuple[str | None, Any]]:
        yield from super().__repr_args__()
        yield from self.kind_keys.__repr_args__()

    @model_serializer(mode="wrap")
    def _dumped(self, dump_fields: SerializerFunctionWrapHandler, info: SerializationInfo) -> dict[str, Any]:
        names = ("mode", "include", "exclude", "by_alias", "exclude_unset", "exclude_defaults", "exclude_none")
        options = {name: getattr(info, name) for name in names}
        # pydantic would warn of each formula that stands in place of a number.
        return dump_fields(self) | self.kind_keys.model_dump(**options, warnings=False)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """As in pydantic, nothing is validated again. `with_keys` does that."""
        changes = dict(update or {})
        of_the_kind = {key: changes[key] for key in type(self.kind_keys).model_fields if key in changes}
        copied = super().model_copy(update=changes, deep=deep)
        copied._kind_keys = copied.kind_keys.model_copy(update=of_the_kind)
        copied.__dict__.pop("scope", None)
        return copied

    def restated(self, keys: Mapping[str, Any]) -> Self:
        """The same physics in other `keys`, which suit a model. What is stored, set or swept is still this problem."""
        copied = self.model_copy(update=keys)
        copied._original = self
        return copied

    @property
    def original(self) -> "KnownProblem":
        """The problem as its user wrote it. It is this one, unless this is `restated`."""
        return self if self._original is None else self._original

    def as_stated(self) -> dict[str, Any]:
        return ControlledProblem.as_stated(self.original)

    def to_data(self) -> dict[str, Any]:
        return ControlledProblem.to_data(self.original)

    def __eq__(self, other: object) -> bool:
        """The physics is the same whether or not the tensor structure was stated."""
        return isinstance(other, KnownProblem) and self.to_data() | {"dims": None} == other.to_data() | {"dims": None}

    def cached(self, build: Callable[[Self], Built]) -> Built:
        """What `build` makes of this problem, such as its model. It is made once, and no copy or pickle has it."""
        if not hasattr(self, "_cache"):
            object.__setattr__(self, "_cache", {})
        cache = object.__getattribute__(self, "_cache")
        if build not in cache:
            cache[build] = build(self)
        return cache[build]

    # The objective

    @property
    def objective_formula(self) -> str:
        return self.maximize or self.minimize

    @property
    def plain_objective(self) -> str | None:
        is_plain = self.minimize in PLAIN_OBJECTIVES and not self.maximised and not self.cyclic
        return self.minimize if is_plain else None

    @property
    def maximised(self) -> bool:
        return self.maximize is not None

    @property
    def needs_each_heat(self) -> bool:
        """Whether the heat of each bath is reported or used, and not only their sum."""
        names = [name for text in self.goal_formulas.values() for name in parse(text).names]
        return self.cyclic or any(name.startswith("heat_") for name in names)

    @property
    def given_observables(self) -> dict[str, Any]:
        """All the observables that the conditions and the quantities have, and that a rule reads, by their keys."""
        given = {}
        for number, condition in enumerate(self.conditions):
            given[f"conditions[{number}].observable"] = condition.observable
        for name, quantity in self.quantities.items():
            given[f"quantities.{name}.final"] = quantity.final
            given[f"quantities.{name}.observable"] = quantity.observable
            if quantity.sort in MEASURES:
                given[f"quantities.{name}.{quantity.sort}"] = quantity
        for number, measurement in enumerate(self.measurements if self.needs_feedback else ()):
            given[f"measurements[{number}].observable"] = measurement.observable
        return {key: observable for key, observable in given.items() if observable is not None}

    @property
    def stated_operators(self) -> dict[str, Any]:
        """By their keys, all that may be formulas of variables or long diagonals. States are among them."""
        stated = {f"controls.{name}.operator": control.operator for name, control in self.controls.items()}
        stated |= self.kind_keys.operators() | {"target": self.target, "initial_state": self.initial_state}
        stated |= self.given_observables
        for number, bath in enumerate(self.baths):
            stated |= {f"baths[{number}].coupling": bath.coupling, f"baths[{number}].jump": bath.jump}
        forms = np.ndarray | csr_array | OperatorFormula
        return {key: value for key, value in stated.items() if isinstance(value, forms)}

    # The two states

    def _target_is(self, *keywords: str) -> bool:
        return isinstance(self.target, str) and self.target in keywords

    @property
    def cyclic(self) -> bool:
        return self._target_is("periodic", "stationary")

    @property
    def stationary(self) -> bool:
        return self._target_is("stationary")

    @property
    def free_target(self) -> bool:
        return self._target_is("free", "periodic", "stationary")

    @property
    def steady_start(self) -> bool:
        """Whether the system begins in its steady state at the initial controls."""
        return self.initial_state is None and not self.cyclic and not self.needs_no_state

    @property
    def needs_no_state(self) -> bool:
        """Whether it states none, and asks only for gates and for what follows from the controls alone."""
        quantities = self.quantities.values()
        if self.initial_state is not None or not any(quantity.sort == "gate" for quantity in quantities):
            return False
        are_of_controls = (each.sort in ("gate", "integral") and each.observable is None for each in quantities)
        names = {name for text in self.goal_formulas.values() for name in parse(text, frozenset(self.parameters)).names}
        has_others = bool(names - {*self.quantities, *self.parameters, "pi"})
        return all(are_of_controls) and not has_others and not any(map(_has_observable, self.conditions))

    @property
    def steady_target(self) -> bool:
        """Whether it must end in its steady state at the final controls."""
        return self._target_is("steady")

    @property
    def ends_anywhere(self) -> bool:
        """Whether neither a target state nor a condition that fixes a mean says where it must end."""
        return self.free_target and not any(condition.fixes_a_mean for condition in self.conditions)

    # Feedback

    @property
    def _is_an_open_loop_by_default(self) -> bool:
        return self.kind_keys.may_ignore_measurements and not self.stationary

    @property
    def needs_feedback(self) -> bool:
        return bool(self.measurements) and (self.feedback is not None or not self._is_an_open_loop_by_default)

    @property
    def sees_state(self) -> bool:
        return self.needs_feedback and self.feedback != "readings"

    # Names in figures

    def naming(self, name: str) -> Naming:
        """Variables and quantities have labels too. An objective that is just one quantity shares that one's."""
        of_a_variable = self.kind_keys.naming(name, self)
        if of_a_variable is not None:
            return of_a_variable
        if name in self.quantities:
            return Naming(self.quantities[name].label, self.quantities[name].unit)
        given = super().naming(name)
        if any(given):
            return given
        objective = self.objective_formula.strip()
        if name == "objective" and objective in (*self.quantities, "duration"):
            label, unit = self.naming(objective)
            return Naming(label or objective, unit)
        return super().naming("objective") if name == objective else given

    @property
    def observation_namings(self) -> list[Naming]:
        namings = []
        for number, measurement in enumerate(self.measurements):
            text = measurement.observable if isinstance(measurement.observable, str) else f"observable {number}"
            observed = self.naming(text.strip())
            label = measurement.label or f"measured {observed.label or text}"
            namings.append(Naming(label, measurement.unit or observed.unit))
        return namings


def check_matrices(operators: Mapping[str, Any]) -> None:
    """Refuses any of these `stated_operators` that is no matrix."""
    for key, operator in operators.items():
        if not is_matrix(operator):
            try:
                as_operator(operator)
            except ValueError as error:
                raise BadKey(key, str(error)) from None


def _with_default_target(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Unless they say otherwise, keys with `maximize` are a cycle's. A gate or a condition on a mean frees the end."""
    conditions = fields.get("conditions")
    quantities = fields.get("quantities")
    if isinstance(quantities, Mapping) and any(map(_is_measure, quantities.values())):
        return {"target": "free", **fields}
    if fields.get("maximize") is not None:
        return {"target": "periodic", **fields}
    if isinstance(conditions, list | tuple) and any(map(_has_observable, conditions)):
        return {"target": "free", **fields}
    return dict(fields)


def _is_measure(quantity: Any) -> bool:
    return isinstance(quantity, dict | Quantity) and any(dict(quantity).get(key) is not None for key in MEASURES)


def _has_observable(condition: Any) -> bool:
    return not isinstance(condition, dict | Condition) or dict(condition).get("observable") is not None


def warn_of_unused_parameters(problem: KnownProblem) -> None:
    """A parameter that only defines another unused one is unused too."""
    if not problem.named:
        return
    data = problem.to_data()
    defined = frozenset(problem.parameters)
    definitions = data.pop("parameters")
    used: set[str] = set()
    found = set(names_in(data, defined))
    while found:
        used |= found
        found = set(names_in([definitions.get(name) for name in found], defined)) - used
    for name in problem.named:
        if name not in used:
            message = f"parameters.{name} is used by no formula, so setting or sweeping it changes nothing."
            warnings.warn(message, stacklevel=3)
