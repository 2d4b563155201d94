"""What is asked of a known open system: its two states, the objective and the conditions."""

from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from shortcut_train.errors import InputError, suggestion
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.scales import ConditionScales
from shortcut_train.physics.control.model.base import OpenSystem
from shortcut_train.physics.problem.formula import NAME, parse
from shortcut_train.physics.problem.operators import to_data
from shortcut_train.physics.problem.parts import Condition, OptionalFormula, Quantity, as_formula, as_state
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.uncertain import Spread
from shortcut_train.physics.problem.validation import BadKey, Naming, as_keyword, keys_of

TARGETS = ("steady", "free", "periodic")
PLAIN_OBJECTIVES = ("entropy_production", "work")


def _keyword_or_formula(value: Any) -> str:
    return as_keyword(value) if isinstance(value, str) and as_keyword(value) in PLAIN_OBJECTIVES else as_formula(value)


class Model(OpenSystem):
    """The keys that all kinds share, with ħ = k_B = 1. Each kind's model adds its own."""

    minimize: Annotated[str, BeforeValidator(_keyword_or_formula)] = "entropy_production"
    maximize: OptionalFormula = None
    quantities: dict[str, Quantity] = Field(default_factory=dict)
    target: Any = "steady"  # one of TARGETS, a density matrix, or the formula of a density
    initial_state: Any = None
    conditions: tuple[Condition, ...] = ()
    uncertain: dict[str, Spread] = Field(default_factory=dict)

    def __init__(self, /, **fields: Any) -> None:
        if fields.get("maximize") is not None:
            fields.setdefault("target", "periodic")
        if isinstance(given := fields.get("conditions"), list | tuple) and any(map(_has_observable, given)):
            fields.setdefault("target", "free")
        super().__init__(**fields)

    @field_validator("target", "initial_state")
    @classmethod
    def _a_state(cls, value: Any, info: ValidationInfo) -> Any:
        is_target = info.field_name == "target"
        if isinstance(value, str) and value.strip().lower() in (TARGETS if is_target else ["steady"]):
            return value.strip().lower() if is_target else None
        if value is None and not is_target:
            return None
        # A particle has a potential and no operators, and its states are formulas.
        if isinstance(value, str) and "x" in NAME.findall(value):
            return as_formula(value)
        if isinstance(value, str):
            hint = f"{suggestion(value, TARGETS)} Or give" if is_target else "Give"
            raise ValueError(f"is {value!r:.40}. {hint} populations, a density matrix, or a particle's density in x.")
        return as_state(value)

    @model_validator(mode="after")
    def _consistent_keys(self) -> Self:
        if self.cyclic and not self.maximised and self.minimize == "entropy_production":
            raise BadKey("maximize", 'is missing. Add a formula, such as "power".')
        if self.maximised and self.minimize != "entropy_production":
            cause = "means nothing in a cycle that has" if self.cyclic else "comes beside"
            raise BadKey("minimize", f"{cause} `maximize`. Remove one of them.")
        on_the_state = any(one.observable is not None for one in self.conditions)
        for key, given in (("conditions", on_the_state), ("initial_state", self.initial_state is not None)):
            if given and self.cyclic:
                raise BadKey(key, "means nothing in a cycle, whose state has no ends and settles by itself. Remove it.")
        if on_the_state and not self.free_target:
            raise BadKey("conditions", 'come beside a target, which fixes the whole state. Set target = "free".')
        return self

    # The objective and the conditions

    @property
    def changing_formulas(self) -> list[Expression]:
        return [*self.physics_formulas, *self.integrands.values()]

    @cached_property
    def integrands(self) -> dict[str, Expression]:
        return {
            name: Expression(f"quantities.{name}.integral", one.integral, self.scope)
            for name, one in self.quantities.items()
            if one.integral is not None
        }

    @property
    def plain_objective(self) -> str | None:
        """The one of PLAIN_OBJECTIVES that is minimised between two ends; None for any other objective."""
        return self.minimize if self.minimize in PLAIN_OBJECTIVES and not self.maximised and not self.cyclic else None

    @property
    def has_formula(self) -> bool:
        return not self.plain_objective

    @cached_property
    def goal_formulas(self) -> dict[str, str]:
        """By their keys: the objective, and then each condition on a quantity."""
        formulas = {"maximize": self.maximize} if self.maximize else {"minimize": self.minimize}
        return formulas | {f"conditions[{i}].quantity": c.quantity for i, c in enumerate(self.conditions) if c.quantity}

    @cached_property
    def wanted_means(self) -> dict[int, Expression]:
        """For each condition that fixes a mean, by its number."""
        return {
            index: Expression(f"conditions[{index}].equals", one.equals, self.scope)
            for index, one in enumerate(self.conditions)
            if one.fixes_a_mean and one.equals is not None
        }

    @property
    def wanted(self) -> Array:
        return np.array([mean.fixed for mean in self.wanted_means.values()], dtype=float)

    @property
    def has_side_conditions(self) -> bool:
        return len(self.conditions) > len(self.wanted_means)

    @property
    def given_observables(self) -> dict[str, Any]:
        """All that the conditions and the quantities have, by their keys."""
        given = {f"conditions[{index}].observable": one.observable for index, one in enumerate(self.conditions)}
        for name, one in self.quantities.items():
            given |= {f"quantities.{name}.final": one.final, f"quantities.{name}.observable": one.observable}
        return {key: one for key, one in given.items() if one is not None}

    @property
    def keyed_observables(self) -> dict[str, Any]:
        """The same, as the kind of system reads them."""
        raise NotImplementedError

    @property
    def observables(self) -> list[Any]:
        """Those whose means are `wanted`."""
        return [self.keyed_observables[f"conditions[{index}].observable"] for index in self.wanted_means]

    def scales_of(self, observables: list[Any], wanted: Array) -> ConditionScales:
        raise NotImplementedError

    def condition_scales(self) -> ConditionScales:
        wanted = self.wanted
        return self.scales_of(self.observables, wanted) if len(wanted) else ConditionScales(wanted, wanted, wanted)

    @property
    def separate_heats(self) -> tuple[str, ...]:
        """Those, if each bath's heat must be followed beside their sum."""
        named = (name for text in self.goal_formulas.values() for name in parse(text).names)
        needed = len(self.contacts) + self.has_collapse > 1 and (
            self.cyclic or any(name.startswith("heat_") for name in named)
        )
        return self.heat_names if needed else ()

    def with_parameters(self, /, **changes: float | str) -> Self:
        changed = super().with_parameters(**changes)
        for name in (name for name in self.uncertain if changed.parameters[name] != self.parameters[name]):
            if name in changes and changed.uncertain == self.uncertain:
                raise InputError(
                    f"{name} is uncertain, so the members have their own values and this changes nothing. To move "
                    f'them, write them as formulas: ["0.9 * {name}", "1.1 * {name}"], or mean = "{name}".'
                )
        return changed

    def naming(self, name: str) -> Naming:
        """An objective that is just one quantity shares that one's names."""
        own = super().naming(name)
        whole = (self.maximize or self.minimize).strip()
        if name in self.quantities:
            return Naming(self.quantities[name].label, self.quantities[name].unit)
        if name == "objective" and not any(own) and whole in (*self.quantities, "duration"):
            label, unit = self.naming(whole)
            return Naming(label or whole, unit)
        return super().naming("objective") if name == whole and not any(own) else own

    # States

    @property
    def free_target(self) -> bool:
        """Whether no whole state is asked for. There may be conditions."""
        return isinstance(self.target, str) and self.target in ("free", "periodic")

    @property
    def cyclic(self) -> bool:
        return isinstance(self.target, str) and self.target == "periodic"

    @property
    def maximised(self) -> bool:
        return self.maximize is not None

    @property
    def steady_target(self) -> bool:
        return isinstance(self.target, str) and self.target == "steady"

    @property
    def ends_anywhere(self) -> bool:
        return self.free_target and not self.wanted_means

    def _numbers_as_data(self) -> dict[str, Any]:
        return _plain(self)

    def __eq__(self, other: object) -> bool:
        """The physics is the same whether or not the tensor structure was stated."""
        return isinstance(other, Model) and self.to_data() | {"dims": None} == other.to_data() | {"dims": None}


def _has_observable(condition: Any) -> bool:
    return not isinstance(condition, dict | Condition) or dict(condition).get("observable") is not None


def _plain(value: Any) -> Any:
    if isinstance(value, BaseModel | dict):
        items = keys_of(value) if isinstance(value, BaseModel) else value
        return {key: data for key, item in items.items() if (data := _plain(item)) not in (None, [], {})}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return to_data(value) if isinstance(value, np.ndarray) else value
