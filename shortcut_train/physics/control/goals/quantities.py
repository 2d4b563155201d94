"""The quantities that an objective or a condition may use, and the natural unit of each."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from shortcut_train.errors import suggestion
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.problem.formula import NAME
from shortcut_train.physics.problem.parts import Quantity
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey

# Each total between two ends, and what it is called per unit time in a cycle. The power has the opposite sign.
AS_RATE = {
    "entropy_production": "entropy_rate",
    "work": "power",
    "work_variance": "power_variance",
    "displacement": "velocity",
}
_BUILT_IN = {*AS_RATE, *AS_RATE.values(), "heat", "control_work", "duration"}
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


class Quantities:
    """Those that a problem has. A parameter of the same name takes a built-in quantity's place in formulas."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.problem = model.problem

    @cached_property
    def available(self) -> tuple[str, ...]:
        model = self.model
        problem = model.problem
        parameters = self.problem.parameters
        totals = [name for name in AS_RATE if name != "displacement" or model.ring_length]
        totals = [name for name in totals if name not in model.undefined_quantities]
        own = [AS_RATE[name] for name in totals] if problem.cyclic else [*totals, "control_work", "heat"]
        names = [name for name in (*own, *model.baths.heat_names) if name not in parameters]
        return *names, *["duration"] * problem.free_duration, *problem.quantities

    @cached_property
    def finals(self) -> dict[str, Any]:
        """The observables whose final means are quantities. A side condition's has the condition's key as its name."""
        model = self.model
        problem = model.problem
        keys = {name: f"quantities.{name}.final" for name, one in problem.quantities.items() if one.final is not None}
        for index, one in enumerate(problem.conditions):
            if one.observable is not None and not one.fixes_a_mean:
                keys[f"conditions[{index}]"] = f"conditions[{index}].observable"
        return {name: model.observables.by_key[key] for name, key in keys.items()}

    @cached_property
    def integrals(self) -> dict[str, Integral]:
        model = self.model
        problem = model.problem
        elapsed = {"duration": Integral(Expression("duration", 1.0, problem.scope))} if problem.free_duration else {}
        return elapsed | {
            name: Integral(integrand, model.observables.by_key.get(f"quantities.{name}.observable"))
            for name, integrand in model.formulas.integrands.items()
        }

    @cached_property
    def counts(self) -> dict[str, list[list[tuple[int, int]]]]:
        """For each count and each bath, the jumps (from, to) that add 1. The same jumps backwards take 1 off."""
        return {name: self._counted(name, one) for name, one in self.problem.quantities.items() if one.count}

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
        for link in (link for link in quantity.count or () if not any(link in links for links in counted)):
            owner = "any bath" if quantity.bath is None else "that bath"
            raise BadKey(f"{key}.count", f"has {list(link)}, which is no link of {owner}. Change it.")
        return counted

    def total_unit(self, name: str) -> float:
        """A typical size of the quantity over one protocol, in the problem's own units."""
        model = self.model
        problem = model.problem
        name = next((total for total, rate in AS_RATE.items() if rate == name), name)
        if name in self.finals:
            return self._size(self.finals[name])
        if name in self.integrals:
            one = self.integrals[name]
            rng = np.random.default_rng(0)
            places = rng.uniform(
                model.ranges.search_bounds[0], model.ranges.search_bounds[1], (_PLACES, len(problem.controls))
            )
            typical = float(np.mean(np.abs(one.integrand(model.points.at(places, rng.random(_PLACES)))))) or 1.0
            return typical * problem.duration * (1 if one.observable is None else self._size(one.observable))
        if name == "displacement":
            return model.ring_length or 1.0
        if name == "entropy_production" or name in problem.quantities:
            return 1.0
        return model.beta_scale ** (-2 if name == "work_variance" else -1)

    def unit(self, name: str) -> float:
        return self.total_unit(name) / (self.problem.duration if self.problem.cyclic and name != "duration" else 1)

    def _size(self, observable: Any) -> float:
        return float(self.model.scales_of([observable], np.zeros(1)).size[0])

    def from_totals(self, totals: dict[str, Any]) -> dict[str, Any]:
        """The quantities from their totals over one protocol, which may be arrays. A cycle's are per unit time."""
        if not self.problem.cyclic:
            return totals
        duration = totals.get("duration", self.problem.duration)
        divisors = {"duration": 1.0, "work": -duration}
        return {AS_RATE.get(name, name): total / divisors.get(name, duration) for name, total in totals.items()}

    def check(self) -> None:
        model = self.model
        problem = model.problem
        for name, one in problem.quantities.items():
            if not NAME.fullmatch(name) or len(name) > 80:
                raise BadKey("quantities", f"has the name {name!r:.90}. Use letters, digits and _, after a letter.")
            if name in (*_BUILT_IN, *model.baths.heat_names, *problem.parameters) or _RESERVED.fullmatch(name):
                what = "a parameter" if name in problem.parameters else "a built-in quantity or a column of the results"
                raise BadKey(f"quantities.{name}", f"has a name with two meanings: it is also {what}. Rename it.")
            if one.final is not None and problem.cyclic:
                cause = "means nothing in a cycle, which has no end. For the mean over a period, give `integral = 1`"
                raise BadKey(f"quantities.{name}.final", f"{cause} and an `observable`.")
        _ = self.counts

    def check_formula(self, key: str, names: frozenset[str]) -> None:
        """That the formula at `key`, which has these `names`, is of quantities and parameters."""
        model = self.model
        problem = model.problem
        listed = ", ".join(self.available)
        ambiguous = {"power", "entropy_rate", *model.baths.heat_names} if problem.cyclic else names & _BUILT_IN
        for name in sorted(ambiguous & problem.named.keys()):
            raise BadKey(f"parameters.{name}", "has a name with two meanings: it is also a quantity. Rename it.")
        for name in sorted(names - {*self.available, *problem.parameters, "pi"}):
            raise BadKey(key, f"has {self._what_is(name)} The quantities here are {listed}.")
        if names.isdisjoint(self.available):
            free = " To optimise the duration, add duration_bounds." * ("duration" in names)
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
        if name in _BUILT_IN and problem.cyclic:
            return f"'{name}', which is for a protocol with two ends, and this is a cycle (target = \"periodic\")."
        if name in _BUILT_IN:
            return f"'{name}', which is for a cycle (target = \"periodic\")."
        guess = suggestion(name, [*self.available, *problem.parameters])
        return f"the unknown name '{name[:40]}'." + f" {guess.partition('?')[0]}?" * ("?" in guess)


def typical_values(units: list[float]) -> Array:
    """(1 + n, n): unremarkable values of quantities with these units, and then each a twentieth of its unit larger."""
    shares = 0.3 + 0.5 * (0.618 * np.arange(len(units)) % 1)
    return np.array(units) * (shares + np.eye(len(units) + 1, len(units), -1) / 20)
