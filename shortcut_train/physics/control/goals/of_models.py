"""The quantities of a known model: totals between two ends, or their rates in a cycle."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from shortcut_train.errors import suggestion
from shortcut_train.physics.control.goals.counts import tally_of_count
from shortcut_train.physics.control.goals.goals import Goals
from shortcut_train.physics.control.goals.quantities import Quantities
from shortcut_train.physics.control.goals.tallies import ENERGY_VARIANCES, WORK, Statistics, Tally
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.model.scales import ConditionScales
from shortcut_train.physics.problem.formula import NAME, Formula
from shortcut_train.physics.problem.known import PLAIN_OBJECTIVES, KnownProblem
from shortcut_train.physics.problem.parts import MEASURES
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey

# Each total between two ends, and what it is called per unit time in a cycle. The powers have the opposite sign.
AS_RATE = {
    "entropy_production": "entropy_rate",
    "work": "power",
    **{name: variance.in_a_cycle for name, variance in ENERGY_VARIANCES.items()},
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
# The books of measuring. No user's quantity can be called as these totals are.
INFORMATION = "information of the readings"
HEAT_MEASUREMENT = "heat of the readings"
_BOOKS = {INFORMATION: "information", HEAT_MEASUREMENT: "heat_measurement"}  # their usual names, also per unit time
_PLACES = 64  # at which an integrand's size is taken
_MOST_E_FOLDS = 200.0  # between 1 and the unit of an exponential mean


@dataclass(frozen=True)
class Integral:
    """∫ `integrand` × ⟨`observable`⟩ dt."""

    integrand: Expression
    observable: Any = None


class ModelQuantities(Quantities):
    """The quantities between two ends. A parameter of the same name takes a built-in one's place in formulas."""

    problem: KnownProblem
    spans_periods = False  # whether a variance has the correlations between one protocol and the next
    _OF_THE_OTHER_REGIME = 'which is for a cycle (target = "periodic") or a stationary state.'

    def __init__(self, model: Model) -> None:
        super().__init__(model.problem)
        self.model = model

    def _totals(self) -> list[str]:
        """The totals of `AS_RATE` that this model has."""
        totals = [name for name in AS_RATE if name != "displacement" or self.model.observables.ring_length]
        return [name for name in totals if name not in self.model.undefined_quantities]

    def _built_in(self) -> list[str]:
        return [*self._totals(), "heat"]

    def _usual_name_of(self, total: str) -> str:
        return total

    def name_of(self, total: str) -> str:
        """The name by which that total is read. The newer ones get a _ for as long as a user has their name."""
        name = _BOOKS.get(total) or self._usual_name_of(total)
        while total in ("control_work", *_BOOKS) and name in (*self._users_names, *self.model.baths.heat_names):
            name += "_"
        return name

    @cached_property
    def _users_names(self) -> frozenset[str]:
        return frozenset([*self.problem.parameters, *self.problem.quantities])

    @cached_property
    def available(self) -> tuple[str, ...]:
        books = _BOOKS if self.problem.needs_feedback else {}
        of_readings = [self.name_of(total) for total in books if total not in self.model.undefined_quantities]
        built_in = (*self._built_in(), *self.model.baths.heat_names, *of_readings)
        names = [name for name in built_in if name not in self._users_names]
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
            name: f"quantities.{name}.{quantity.sort}"
            for name, quantity in problem.quantities.items()
            if quantity.is_read_at_the_end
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
    def counts(self) -> dict[str, Tally]:
        """Whether the quantity is the mean of that count or its variance."""
        return {
            name: tally_of_count(f"quantities.{name}", quantity, self.problem)
            for name, quantity in self.problem.quantities.items()
            if quantity.count
        }

    @cached_property
    def exponentials(self) -> dict[str, Tally]:
        """The exponent −sβW of each `exp_work`."""
        return {
            name: self._exponent(Expression(f"quantities.{name}.exp_work", quantity.exp_work, self.problem.scope))
            for name, quantity in self.problem.quantities.items()
            if quantity.exp_work is not None
        }

    def _exponent(self, order: Expression) -> Tally:
        model = self.model
        order.check_names(controls=False)
        if reason := model.undefined_quantities.get("work_variance"):
            raise BadKey(order.key, f"needs the distribution of the work, which is not defined here: {reason}.")
        if model.baths.fixed_beta is None:
            cause = "is the mean of exp(−sβW), and so needs one `beta` that all baths share and that never changes."
            raise BadKey(order.key, f"{cause} Give them that, or use work_variance.")
        return WORK.with_energies_times(-(order.fixed or 0.0) * model.baths.fixed_beta)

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
            return model.observables.ring_length or 1.0
        if name in self.exponentials:  # its value for a protocol that is slow
            return self._unit_of_exponential(name)
        if name in ("entropy_production", self.name_of(INFORMATION)) or name in problem.quantities:
            return 1.0
        return model.beta_scale ** (-2 if name in ENERGY_VARIANCES else -1)

    def _unit_of_exponential(self, name: str) -> float:
        exponent = self.exponentials[name].stored * self._free_energy_change
        if abs(exponent) > _MOST_E_FOLDS:
            raise BadKey(
                f"quantities.{name}.exp_work",
                f"is a mean of about exp({exponent:.0f}), which is too far from 1 to compute with. Take an order "
                "nearer to 0. Or cancel most of ΔF by adding a function of the controls alone to the energy, which "
                "only multiplies the mean by a constant.",
            )
        return float(np.exp(exponent))

    @cached_property
    def _free_energy_change(self) -> float:
        return self.model.free_energy_change(self.model.baths.fixed_beta or 0.0)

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

        _ = self.counts, self.exponentials

    def _may_not_be_parameters(self, names: frozenset[str]) -> frozenset[str]:
        """The quantities that a parameter may not be called, where a formula has these `names`."""
        return names & _BUILT_IN

    def _check_formula(self, key: str, names: frozenset[str]) -> None:
        """That the formula at `key`, which has these `names`, is of quantities and parameters."""
        model = self.model
        problem = model.problem
        without_value = [self.name_of(total) for total in ENERGY_VARIANCES] if problem.needs_feedback else []
        listed = ", ".join(name for name in self.available if name not in without_value)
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
            if name in (total, AS_RATE.get(total), _BOOKS.get(total)):
                return f"'{name}', which is not defined here: {reason}."
        if name in problem.controls or name == "t":
            return f"'{name}', which changes in time. Name its integral under [quantities], and use that."
        if name in ("displacement", "velocity") and not model.observables.ring_length:
            return f"'{name}', which only a particle on a ring has, or a Langevin model with just one `period`."
        if name in (*_BUILT_IN, *AS_RATE.values()):
            return f"'{name}', {self._OF_THE_OTHER_REGIME}"
        question, mark, _ = suggestion(name, [*self.available, *problem.parameters]).partition("?")
        return f"the unknown name '{name[:40]}'." + (f" {question}?" if mark else "")


class CycleQuantities(ModelQuantities):
    """Each total is taken per unit time."""

    spans_periods = True
    _OF_THE_OTHER_REGIME = "which is for a protocol with two ends, and this is a cycle or a stationary state."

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
        for name, quantity in self.model.problem.quantities.items():
            if quantity.exp_work is not None:
                cause = "is for a protocol with two ends. For the fluctuations of a cycle, use power_variance."
                raise BadKey(f"quantities.{name}.exp_work", cause)
            if quantity.sort in MEASURES:
                raise BadKey(f"quantities.{name}.{quantity.sort}", 'is read at the end, so set target = "free".')
            if quantity.final is not None:
                cause = "means nothing in a cycle, which has no end. For the mean over a period, give `integral = 1`"
                raise BadKey(f"quantities.{name}.final", f"{cause} and an `observable`.")
        super()._check_named()

    def _may_not_be_parameters(self, names: frozenset[str]) -> frozenset[str]:
        return frozenset(self.usual)


ModelGoals = Goals[ModelQuantities]


def uses(goals: ModelGoals, total: str) -> bool:
    """Whether that total is read, or in a cycle its rate."""
    return goals.quantities.name_of(total) in goals.used


def statistics_of(goals: ModelGoals) -> Statistics:
    quantities = goals.quantities
    model = quantities.model
    named = model.problem.quantities
    means = {name: tally for name, tally in quantities.counts.items() if not named[name].variance}
    variances = {name: tally for name, tally in quantities.counts.items() if named[name].variance}
    for name, variance in ENERGY_VARIANCES.items():
        if uses(goals, name):
            variances[name] = variance.tally.with_energies_times(model.beta_scale)
    exponentials = quantities.exponentials
    if model.baths.closed:  # nothing jumps, so only the ends count
        variances, exponentials = (
            {name: replace(tally, released=0.0) for name, tally in tallies.items()}
            for tallies in (variances, exponentials)
        )
    return Statistics(means, variances, exponentials)
