"""A control: one quantity that the protocol sets at each time."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, PlainValidator, field_validator, model_validator

from shortcut_train.physics.problem.formula import parse
from shortcut_train.physics.problem.numbers import Part
from shortcut_train.physics.problem.operators import as_stated_operator
from shortcut_train.physics.problem.validation import BadKey, Label, Positive, Real, as_pair

OptionalOperator = Annotated[Any, BeforeValidator(lambda value: None if value is None else as_stated_operator(value))]


class FirstGuess(float):
    """The `form` of a control that stands for an optimised parameter. It keeps one value, and begins with this."""


def _as_form(value: Any) -> str | FirstGuess | None:
    if value is None or isinstance(value, FirstGuess):
        return value
    if not isinstance(value, str):
        raise ValueError(f'is {value!r:.40}. Write a formula as text, such as "height * sin(pi * t / duration)".')
    parse(value)
    return value


class Control(Part):
    """One knob. It adds value × `operator` to the Hamiltonian; a simulator's controls have no operator.

    `max_slew` is the largest change per unit time. A cycle's controls have no `initial` and `final`.
    `bandwidth`, `response_time` and `form` say what an apparatus can play. `label` and `unit` name it in figures.
    """

    table = "controls"

    operator: OptionalOperator = None
    initial: Real | None = None
    final: Real | None = None
    bounds: tuple[Real, Real]
    max_slew: Positive | None = None
    bandwidth: Positive | None = None
    response_time: Positive | None = None
    form: Annotated[Any, PlainValidator(_as_form)] = None
    label: Label | None = None
    unit: Label | None = None

    @property
    def first_guess(self) -> float | None:
        """None, unless it stands for an optimised parameter."""
        return float(self.form) if isinstance(self.form, FirstGuess) else None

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
                cause = f"is {value:g}, outside the bounds [{low:g}, {high:g}]. Change it or widen the bounds."
                raise BadKey(key, cause)
        return self
