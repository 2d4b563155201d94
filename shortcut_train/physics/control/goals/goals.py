"""The objective and the side conditions of any problem, as formulas of its quantities.

With the quantities q of a protocol, the solvers get

    cost = objective(q) / cost_unit,        excess_i = ± (formula_i(q) − bound_i) / size_i.

A side condition is any condition but one that fixes an observable's final mean.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from shortcut_train.physics.control.constraints import SideConditions
from shortcut_train.physics.control.goals.quantities import Quantities, typical_values
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.formula import Formula
from shortcut_train.physics.problem.scope import Expression, Scope
from shortcut_train.physics.problem.validation import BadKey

SENSES = {"equals": 0, "at_most": 1, "at_least": -1}
# A condition is judged against the size of its bound, within these multiples of its formula's natural unit.
_FINEST = 1e-4
_COARSEST = 10.0

Q_co = TypeVar("Q_co", bound=Quantities, covariant=True)


@dataclass(frozen=True)
class Requirement:
    """One bound of a side condition. It is met if its formula misses `bound` by at most tolerance × `scale`."""

    index: int  # of the condition
    key: str  # one of SENSES
    formula: Formula
    bound: float
    size: float  # a typical change of the formula, by which the solvers divide its excess
    scale: float
    extreme: float | None = None  # if it bounds a final mean: the observable's nearer extreme

    def excess(self, value: Any) -> Any:
        """What must be 0, or at most 0, where the formula has this `value`."""
        return (value - self.bound) * ((SENSES[self.key] or 1) / self.size)


class Goals(Generic[Q_co]):
    """What needs the units of the quantities is found only when it is asked for, since that may run a simulator."""

    def __init__(self, quantities: Q_co, also_read: tuple[str, ...] = ()) -> None:
        """The quantities that are `also_read` are reported, although the problem does not ask for them."""
        self._also_read = also_read
        self.problem = quantities.problem
        self.quantities = quantities
        parameters = self.problem.parameters
        scope = Scope((), dict.fromkeys(quantities.available, 0.0) | parameters)
        self.formulas = {key: Expression(key, text, scope).formula for key, text in self.problem.goal_formulas.items()}
        self.key, self.objective = next(iter(self.formulas.items()))
        self._constants = {"pi": math.pi, **parameters}

    def value_of(self, formula: Formula, values: Mapping[str, Any]) -> Any:
        """From the `values` of the quantities. It may be NaN or infinite, as a ratio is where nothing flows."""
        return formula.evaluate(self._constants | {name: values[name] for name in self.used if name in values})

    @cached_property
    def used(self) -> tuple[str, ...]:
        """The quantities that the formulas have, and all that the problem names."""
        in_formulas = [name for formula in self.formulas.values() for name in quantities_in(formula, self.quantities)]
        return tuple(dict.fromkeys([*in_formulas, *self.quantities.named, *self._also_read]))

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The `used` quantities that not every result of such a problem has."""
        further = {*self.quantities.available, *self._also_read} - set(self.quantities.usual)
        return tuple(name for name in self.used if name in further)

    @cached_property
    def cost_unit(self) -> float:
        """The change of the objective that a typical change of a quantity makes. It is below 0 for a maximum."""
        names = quantities_in(self.objective, self.quantities)
        unit = self.quantities.objective_unit(names, lambda: self._unit_of(self.objective))
        return -unit if self.problem.maximised else unit

    def _unit_of(self, formula: Formula) -> float:
        names = quantities_in(formula, self.quantities)
        typical = typical_values([self.quantities.unit(name) for name in names])
        for factor in (1, -1, 30, 1 / 30):  # a root or a logarithm may mean nothing at the first values
            values = np.asarray(self.value_of(formula, dict(zip(names, factor * typical.T, strict=True))))
            if np.isfinite(values).all() and np.ptp(values) > 0:
                return 20 * float(np.abs(values[1:] - values[0]).max()) / abs(factor)
        return 1.0

    @cached_property
    def requirements(self) -> tuple[Requirement, ...]:
        bounds = bounds_of(self.problem)
        return tuple(self._requirement(index, key, bound.fixed or 0.0) for (index, key), bound in bounds.items())

    def _requirement(self, index: int, key: str, bound: float) -> Requirement:
        name = f"conditions[{index}]"
        formula = self.formulas.get(f"{name}.quantity") or Formula(frozenset([name]), (name,))
        if len(formula.program) == 1 and (final := str(formula.program[0])) in self.quantities.finals:
            scales = self.quantities.scales_of_final(final, bound)
            size, scale, extreme = (float(field[0]) for field in (scales.size, scales.scale, scales.extreme))
            return Requirement(index, key, formula, bound, size, scale, extreme)
        unit = self._unit_of(formula)
        scale = float(np.clip(abs(bound) or unit, _FINEST * unit, _COARSEST * unit))
        return Requirement(index, key, formula, bound, max(unit, scale), scale)

    @cached_property
    def side_conditions(self) -> SideConditions:
        return SideConditions(
            inequalities=np.array([requirement.key != "equals" for requirement in self.requirements], dtype=bool),
            strictness=np.array([requirement.size / requirement.scale for requirement in self.requirements]),
        )

    def check(self) -> None:
        self.quantities.check(self.formulas)
        bounds = bounds_of(self.problem)
        for bound in bounds.values():
            bound.check_names(controls=False)
        for index in range(len(self.problem.conditions)):
            if (index, "at_least") in bounds and (index, "at_most") in bounds:
                low, high = (bounds[index, key].fixed or 0.0 for key in ("at_least", "at_most"))
                if low >= high:
                    cause = f"is {low:g}, and at_most is {high:g}. Give a lower value, or use `equals`."
                    raise BadKey(f"conditions[{index}].at_least", cause)


AnyGoals = Goals[Quantities]


def quantities_in(formula: Formula, quantities: Quantities) -> list[str]:
    """In the order in which the formula has them."""
    known = (*quantities.available, *quantities.finals)
    return list(dict.fromkeys(name for name in formula.program if isinstance(name, str) and name in known))


def bounds_of(problem: ControlledProblem) -> dict[tuple[int, str], Expression]:
    """The bounds of the side conditions, by the condition's number and the bound's key."""
    return {
        (index, key): Expression(f"conditions[{index}].{key}", getattr(condition, key), problem.scope)
        for index, condition in enumerate(problem.conditions)
        for key in SENSES
        if getattr(condition, key) is not None and not condition.fixes_a_mean
    }


def excess_of(goals: AnyGoals, requirement: Requirement, values: Mapping[str, Any]) -> Any:
    """From the `values` of the quantities, which may be arrays or jets."""
    return requirement.excess(goals.value_of(requirement.formula, values))


def excesses_of(goals: AnyGoals, values: Mapping[str, Any]) -> list[Any]:
    return [excess_of(goals, requirement, values) for requirement in goals.requirements]
