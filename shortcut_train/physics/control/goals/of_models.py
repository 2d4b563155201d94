"""The quantities of a known model: totals between two ends, or their rates in a cycle."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from shortcut_train.errors import suggestion
from shortcut_train.physics.control.goals.goals import Goals
from shortcut_train.physics.control.goals.quantities import Quantities
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.model.scales import ConditionScales
from shortcut_train.physics.numerics.flows import RELAXED_HEAT, SECOND_MOMENT
from shortcut_train.physics.problem.formula import NAME, Formula
from shortcut_train.physics.problem.known import PLAIN_OBJECTIVES, KnownProblem
from shortcut_train.physics.problem.parts import Quantity
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey

# Each total between two ends, and what it is called per unit time in a cycle. The powers have the opposite sign.
AS_RATE = {
    "entropy_production": "entropy_rate",
    "work": "power",
    "work_variance": "power_variance",
    "displacement": "velocity",
    "control_work": "control_power",
}
# The names that a problem may not give to its own quantities. One that is called control_power hides the built-in one.
_BUILT_IN = {*AS_RATE, *AS_RATE.values(), "heat", "duration"} - {"control_power"}
# The other columns of the results, and the other fields of an evaluation.
_RESERVED = re.compile(
    "trial|seed|run|status|(rl_)?objective|(rl_|replay_)?distance|(objective|distance|replay|grid|residual)_error|exact|"
    "lower_bound|episodes|seconds|message|start|host|finer_gain|sites|residual|efficiency|cop|violations|doubts|pi|t|"
    "condition_(targets|values|binds)|objective_worst"
)
_PLACES = 64  # at which an integrand's size is taken


@dataclass(frozen=True)
class Integral:
    """∫ `integrand` × ⟨`observable`⟩ dt."""

    integrand: Expression
    observable: Any = None


class ModelQuantities(Quantities):
    """The quantities between two ends. A parameter of the same name takes a built-in one's place in formulas."""

    problem: KnownProblem
    flows_of_the_variance: tuple[str, ...] = (SECOND_MOMENT,)  # from which that of the work follows
    _OF_THE_OTHER_REGIME = 'which is for a cycle (target = "periodic").'

    def __init__(self, model: Model) -> None:
        super().__init__(model.problem)
        self.model = model

    def _totals(self) -> list[str]:
        """The totals of `AS_RATE` that this model has."""
        totals = [name for name in AS_RATE if name != "displacement" or self.model.ring_length]
        return [name for name in totals if name not in self.model.undefined_quantities]

    def _built_in(self) -> list[str]:
        return [*self._totals(), "heat"]

    def _usual_name_of(self, total: str) -> str:
        return total

    def name_of(self, total: str) -> str:
        """The name by which that total is read. The controls' work gets a _ for as long as a user has its name."""
        name = self._usual_name_of(total)
        while total == "control_work" and name in self._users_names:
            name += "_"
        return name

    @cached_property
    def _users_names(self) -> frozenset[str]:
        return frozenset([*self.problem.parameters, *self.problem.quantities])

    @cached_property
    def available(self) -> tuple[str, ...]:
        names = [name for name in (*self._built_in(), *self.model.baths.heat_names) if name not in self._users_names]
        return *names, *self._of_time, *self.model.problem.quantities

    @property
    def named(self) -> tuple[str, ...]:
        return *self.model.problem.quantities, *self.integrals, *self.finals

    @property
    def usual(self) -> tuple[str, ...]:
        return *PLAIN_OBJECTIVES, "heat"

    @property
    def wanted_means(self) -> dict[int, Expression]:
        return self.model.observables.wanted_means

    @cached_property
    def means(self) -> ConditionScales:
        return self.model.observables.scales()

    def scales_of_final(self, name: str, bound: float) -> ConditionScales:
        return self.model.scales_of([self.finals[name]], np.array([bound]))

    @cached_property
    def finals(self) -> dict[str, Any]:
        model = self.model
        problem = model.problem
        keys = {
            name: f"quantities.{name}.final"
            for name, quantity in problem.quantities.items()
            if quantity.final is not None
        }
        for index, condition in enumerate(problem.conditions):
            if condition.observable is not None and not condition.fixes_a_mean:
                keys[f"conditions[{index}]"] = f"conditions[{index}].observable"
        return {name: model.observables.by_key[key] for name, key in keys.items()}

    @cached_property
    def integrals(self) -> dict[str, Integral]:
        model = self.model
        problem = model.problem
        elapsed = {name: Integral(Expression(name, 1.0, problem.scope)) for name in self._of_time}
        return elapsed | {
            name: Integral(integrand, model.observables.by_key.get(f"quantities.{name}.observable"))
            for name, integrand in model.formulas.integrands.items()
        }

    @cached_property
    def counts(self) -> dict[str, list[list[tuple[int, int]]]]:
        """For each count and each bath, the jumps (from, to) that add 1. The same jumps backwards take 1 off."""
        return {
            name: self._counted(name, quantity) for name, quantity in self.problem.quantities.items() if quantity.count
        }

    def _counted(self, name: str, quantity: Quantity) -> list[list[tuple[int, int]]]:
        baths = self.problem.baths
        key = f"quantities.{name}"
        if "links" not in self.problem.kind_keys.bath_keys:
            raise BadKey(f"{key}.count", 'counts jumps along links, which only kind = "markov" has. Remove it.')
        chosen = [quantity.bath in (None, index, bath.name) for index, bath in enumerate(baths)]
        if not any(chosen):
            known = ", ".join(bath.name or str(index) for index, bath in enumerate(baths))
            raise BadKey(f"{key}.bath", f"is {quantity.bath!r:.40}, which is no bath. The baths are {known}.")
        counted = [
            [link for link in quantity.count or () if wanted and {link, link[::-1]} & set(bath.links or ())]
            for wanted, bath in zip(chosen, baths, strict=True)
        ]
        for link in quantity.count or ():
            if not any(link in links for links in counted):
                owner = "any bath" if quantity.bath is None else "that bath"
                raise BadKey(f"{key}.count", f"has {list(link)}, which is no link of {owner}. Change it.")
        return counted

    def total_unit(self, name: str) -> float:
        """A typical size of the quantity over one protocol, in the problem's own units."""
        model = self.model
        problem = model.problem
        if name not in problem.quantities:
            name = next((total for total, rate in AS_RATE.items() if rate == name), name)
        if name in self.finals:
            return self._size(self.finals[name])
        if name in self.integrals:
            integral = self.integrals[name]
            rng = np.random.default_rng(0)
            places = rng.uniform(
                model.ranges.search_bounds[0], model.ranges.search_bounds[1], (_PLACES, len(problem.controls))
            )
            typical = float(np.mean(np.abs(integral.integrand(model.points.at(places, rng.random(_PLACES)))))) or 1.0
            return typical * problem.duration * (1 if integral.observable is None else self._size(integral.observable))
        if name == "displacement":
            return model.ring_length or 1.0
        if name == "entropy_production" or name in problem.quantities:
            return 1.0
        return model.beta_scale ** (-2 if name == "work_variance" else -1)

    def unit(self, name: str) -> float:
        return self.total_unit(name)

    def objective_unit(self, names: Collection[str], natural: Callable[[], float]) -> float:
        plain = self.problem.plain_objective
        return self.unit(plain) if plain else natural()

    def _size(self, observable: Any) -> float:
        return float(self.model.scales_of([observable], np.zeros(1)).size[0])

    def from_totals(self, totals: dict[str, Any]) -> dict[str, Any]:
        """The quantities from their totals over one protocol, which may be arrays."""
        return {self.name_of(name): total for name, total in totals.items()}

    def check(self, formulas: Mapping[str, Formula]) -> None:
        self._check_named()
        plain = self.problem.plain_objective
        objective_key, objective = next(iter(formulas.items()))
        for key, formula in formulas.items():
            if key != objective_key or not plain or plain in self.model.undefined_quantities:
                self._check_formula(key, formula.names)
        used = objective.names & {*self.available, *self.finals}
        if used and used <= self.finals.keys() and not self.problem.free_target:
            cause = 'depends only on the final state, which the target fixes. Set target = "free".'
            raise BadKey(objective_key, cause)

    def _check_named(self) -> None:
        model = self.model
        problem = model.problem
        for name in problem.quantities:
            if not NAME.fullmatch(name) or len(name) > 80:
                raise BadKey("quantities", f"has the name {name!r:.90}. Use letters, digits and _, after a letter.")
            if name in (*_BUILT_IN, *model.baths.heat_names, *problem.parameters) or _RESERVED.fullmatch(name):
                what = "a parameter" if name in problem.parameters else "a built-in quantity or a column of the results"
                raise BadKey(f"quantities.{name}", f"has a name with two meanings: it is also {what}. Rename it.")

        _ = self.counts

    def _may_not_be_parameters(self, names: frozenset[str]) -> frozenset[str]:
        """The quantities that a parameter may not be called, where a formula has these `names`."""
        return names & _BUILT_IN

    def _check_formula(self, key: str, names: frozenset[str]) -> None:
        """That the formula at `key`, which has these `names`, is of quantities and parameters."""
        model = self.model
        problem = model.problem
        listed = ", ".join(self.available)
        ambiguous = self._may_not_be_parameters(names) & problem.named.keys()
        if ambiguous:
            raise BadKey(
                f"parameters.{min(ambiguous)}", "has a name with two meanings: it is also a quantity. Rename it."
            )
        unknown = names - {*self.available, *problem.parameters, "pi"}
        if unknown:
            raise BadKey(key, f"has {self._what_is(min(unknown))} The quantities here are {listed}.")
        if names.isdisjoint(self.available):
            free = " To optimise the duration, add duration_bounds." if "duration" in names else ""
            raise BadKey(key, f"has no quantity in it, so no protocol changes it.{free} Use {listed}.")

    def _what_is(self, name: str) -> str:
        model = self.model
        problem = model.problem
        for total, reason in model.undefined_quantities.items():
            if name in (total, AS_RATE[total]):
                return f"'{name}', which is not defined here: {reason}."
        if name in problem.controls or name == "t":
            return f"'{name}', which changes in time. Name its integral under [quantities], and use that."
        if name in ("displacement", "velocity") and not model.ring_length:
            return f"'{name}', which only a particle on a ring has, or a Langevin model with just one `period`."
        if name in (*_BUILT_IN, *AS_RATE.values()):
            return f"'{name}', {self._OF_THE_OTHER_REGIME}"
        question, mark, _ = suggestion(name, [*self.available, *problem.parameters]).partition("?")
        return f"the unknown name '{name[:40]}'." + (f" {question}?" if mark else "")


class CycleQuantities(ModelQuantities):
    """Each total is taken per unit time."""

    flows_of_the_variance = (SECOND_MOMENT, RELAXED_HEAT)  # the second tells how one period acts on the next
    _OF_THE_OTHER_REGIME = 'which is for a protocol with two ends, and this is a cycle (target = "periodic").'

    def _built_in(self) -> list[str]:
        return [AS_RATE[name] for name in self._totals()]

    def _usual_name_of(self, total: str) -> str:
        return AS_RATE.get(total, total)

    @property
    def usual(self) -> tuple[str, ...]:
        return "entropy_rate", "power", *self.model.baths.heat_names

    def unit(self, name: str) -> float:
        return self.total_unit(name) / (1 if name == "duration" else self.problem.duration)

    def objective_unit(self, names: Collection[str], natural: Callable[[], float]) -> float:
        """For a cycle's usual means it is that of the power, unless the formula has quite other units."""
        if not set(names) <= set(self.usual):
            return natural()
        unit = natural()
        return float(np.clip(1 / (self.model.beta_scale * self.problem.duration), unit / 1000, unit * 1000))

    def from_totals(self, totals: dict[str, Any]) -> dict[str, Any]:
        duration = totals.get("duration", self.problem.duration)
        divisors = {"duration": 1.0, "work": -duration, "control_work": -duration}
        return {self.name_of(name): total / divisors.get(name, duration) for name, total in totals.items()}

    def _check_named(self) -> None:
        super()._check_named()
        for name, quantity in self.model.problem.quantities.items():
            if quantity.final is not None:
                cause = "means nothing in a cycle, which has no end. For the mean over a period, give `integral = 1`"
                raise BadKey(f"quantities.{name}.final", f"{cause} and an `observable`.")

    def _may_not_be_parameters(self, names: frozenset[str]) -> frozenset[str]:
        return frozenset(self.usual)


ModelGoals = Goals[ModelQuantities]


def uses(goals: ModelGoals, total: str) -> bool:
    """Whether that total is read, or in a cycle its rate."""
    return goals.quantities.name_of(total) in goals.used
