"""The objective and the side conditions of a problem, as formulas of its quantities.

A side condition is any condition but one that fixes an observable's final mean.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from shortcut_train.physics.control.constraints import SideConditions
from shortcut_train.physics.control.goals.quantities import AS_RATE, Quantities, typical_values
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.problem.formula import Formula
from shortcut_train.physics.problem.known import PLAIN_OBJECTIVES
from shortcut_train.physics.problem.scope import Expression, Scope
from shortcut_train.physics.problem.validation import BadKey

SENSES = {"equals": 0, "at_most": 1, "at_least": -1}
# A condition is judged against the size of its bound, within these multiples of its formula's natural unit.
_FINEST = 1e-4
_COARSEST = 10.0


@dataclass(frozen=True)
class Requirement:
    """One bound of a side condition. It is met if its formula misses `bound` by at most tolerance × `scale`."""

    index: int  # of the condition
    key: str  # one of SENSES
    formula: Formula
    bound: float
    size: float  # a typical change of the formula, by which the solvers divide its excess
    scale: float


class Goals:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.problem = model.problem
        self.quantities = Quantities(model)
        parameters = model.problem.parameters
        scope = Scope((), dict.fromkeys(self.quantities.available, 0.0) | parameters)
        self._formulas = {
            key: Expression(key, text, scope).formula for key, text in model.problem.goal_formulas.items()
        }
        self.key, self.objective = next(iter(self._formulas.items()))
        self._constants = {"pi": math.pi, **parameters}

    def value_of(self, formula: Formula, values: Mapping[str, Any]) -> Any:
        """From the `values` of the quantities. It may be NaN or infinite, as a ratio is where nothing flows."""
        return formula.evaluate(self._constants | {name: values[name] for name in self.used if name in values})

    def _quantities_in(self, formula: Formula) -> list[str]:
        known = (*self.quantities.available, *self.quantities.finals)
        return list(dict.fromkeys(name for name in formula.program if isinstance(name, str) and name in known))

    @cached_property
    def used(self) -> tuple[str, ...]:
        """The quantities that the formulas have, and all that the problem names."""
        named = [*self.problem.quantities, *self.quantities.integrals, *self.quantities.finals]
        return tuple(dict.fromkeys([*(n for one in self._formulas.values() for n in self._quantities_in(one)), *named]))

    def uses(self, total: str) -> bool:
        """Whether that total is used, or in a cycle its rate."""
        return (AS_RATE.get(total, total) if self.problem.cyclic else total) in self.used

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """Those of the `used` quantities that not every result of such a problem has."""
        model = self.model
        usual = (
            ("entropy_rate", "power", *model.baths.heat_names) if model.problem.cyclic else (*PLAIN_OBJECTIVES, "heat")
        )
        return tuple(name for name in self.used if name in self.quantities.available and name not in usual)

    @cached_property
    def objective_unit(self) -> float:
        """The change of the objective that a typical change of a quantity makes, such as a heat of k_B T."""
        own = self.unit_of(self.objective)
        model = self.model
        problem = model.problem
        if problem.cyclic and not set(self._quantities_in(self.objective)) & set(self.columns):
            # For a cycle's usual means it is that of the power, unless the formula has quite other units.
            return float(np.clip(1 / (model.beta_scale * problem.duration), own / 1000, own * 1000))
        return own

    def unit_of(self, formula: Formula) -> float:
        names = self._quantities_in(formula)
        typical = typical_values([self.quantities.unit(name) for name in names])
        for factor in (1, -1, 30, 1 / 30):  # a root or a logarithm may mean nothing at the first values
            values = np.asarray(self.value_of(formula, dict(zip(names, factor * typical.T, strict=True))))
            if np.isfinite(values).all() and np.ptp(values) > 0:
                return 20 * float(np.abs(values[1:] - values[0]).max()) / abs(factor)
        return 1.0

    @cached_property
    def requirements(self) -> tuple[Requirement, ...]:
        return tuple(
            self._requirement(index, key, bound.fixed or 0.0) for (index, key), bound in self._bounds().items()
        )

    def _bounds(self) -> dict[tuple[int, str], Expression]:
        return {
            (index, key): Expression(f"conditions[{index}].{key}", getattr(one, key), self.problem.scope)
            for index, one in enumerate(self.problem.conditions)
            for key in SENSES
            if getattr(one, key) is not None and not one.fixes_a_mean
        }

    def _requirement(self, index: int, key: str, bound: float) -> Requirement:
        name = f"conditions[{index}]"
        formula = self._formulas.get(f"{name}.quantity") or Formula(frozenset([name]), (name,))
        if len(formula.program) == 1 and (mean := str(formula.program[0])) in self.quantities.finals:
            scales = self.model.scales_of([self.quantities.finals[mean]], np.array([bound]))
            return Requirement(index, key, formula, bound, float(scales.size[0]), float(scales.scale[0]))
        unit = self.unit_of(formula)
        scale = float(np.clip(abs(bound) or unit, _FINEST * unit, _COARSEST * unit))
        return Requirement(index, key, formula, bound, max(unit, scale), scale)

    @cached_property
    def side_conditions(self) -> SideConditions:
        return SideConditions(
            inequalities=np.array([requirement.key != "equals" for requirement in self.requirements], dtype=bool),
            strictness=np.array([requirement.size / requirement.scale for requirement in self.requirements]),
        )

    def excess(self, one: Requirement, values: Mapping[str, Any]) -> Any:
        """What must be 0, or at most 0."""
        return (self.value_of(one.formula, values) - one.bound) * ((SENSES[one.key] or 1) / one.size)

    def excesses(self, values: Mapping[str, Any]) -> list[Any]:
        return [self.excess(one, values) for one in self.requirements]

    @property
    def with_corners(self) -> list[str]:
        """The keys of the formulas that are not smooth in the quantities."""
        return [key for key, formula in self._formulas.items() if not formula.is_smooth_in(self.used)]

    @property
    def traded(self) -> tuple[str, ...]:
        """The quantities that the objective and the conditions weigh against one another."""
        names = [name for one in self._formulas.values() for name in self._quantities_in(one)]
        pairs = enumerate(self.problem.conditions)
        return tuple(dict.fromkeys([*names, *(f"conditions[{i}]" for i, one in pairs if one.observable is not None)]))

    @property
    def prices(self) -> frozenset[str]:
        """The parameters that set the terms of that trade."""
        bounds = [*self._bounds().values(), *self.model.observables.wanted_means.values()]
        names = {name for one in self._formulas.values() for name in one.names}.union(*(one.names for one in bounds))
        return frozenset(self.problem.depends_on(names) & self.problem.named.keys())

    def check(self) -> None:
        self.quantities.check()
        for key, formula in self._formulas.items():
            plain = self.problem.plain_objective if key == self.key else None
            if not plain or plain in self.model.undefined_quantities:
                self.quantities.check_formula(key, formula.names)
        if not self.problem.free_target and self._only_of_the_final_state(self.objective):
            cause = 'depends only on the final state, which the target fixes. Set target = "free".'
            raise BadKey(self.key, cause)
        for bound in self._bounds().values():
            bound.check_names(controls=False)
        for low, high in self._two_sided():
            if low.bound >= high.bound:
                cause = f"is {low.bound:g}, and at_most is {high.bound:g}. Give a lower value, or use `equals`."
                raise BadKey(f"conditions[{low.index}].at_least", cause)

    def _only_of_the_final_state(self, formula: Formula) -> bool:
        return bool(names := self._quantities_in(formula)) and self.quantities.finals.keys() >= set(names)

    def _two_sided(self) -> Iterator[tuple[Requirement, Requirement]]:
        for high, low in zip(self.requirements, self.requirements[1:], strict=False):
            if high.index == low.index:
                yield low, high
