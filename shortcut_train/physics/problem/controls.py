"""A control: one quantity that the protocol sets at each time."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, field_validator, model_validator

from shortcut_train.physics.problem.numbers import Part
from shortcut_train.physics.problem.operators import as_stated_operator
from shortcut_train.physics.problem.validation import BadKey, Label, Positive, Real, as_pair

OptionalOperator = Annotated[Any, BeforeValidator(lambda value: None if value is None else as_stated_operator(value))]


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
                cause = f"is {value:g}, outside the bounds [{low:g}, {high:g}]. Change it or widen the bounds."
                raise BadKey(key, cause)
        return self
