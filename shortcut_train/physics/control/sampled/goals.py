"""A problem's objective and conditions, from the quantities of sampled episodes.

Each is a formula f of the quantities' means m. By the delta method, an episode with the values r adds
f(m) + ∇f·(r − m) to an estimate of it: the mean of that is f, and its scatter gives the error bar.
"""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.constraints import Arrival
from shortcut_train.physics.control.goals.goals import SENSES, Goals
from shortcut_train.physics.control.goals.quantities import typical_values
from shortcut_train.physics.numerics.jets import Jet

Function = Callable[[Mapping[str, Any]], Any]


class SampledArrival(Arrival):
    """The residual holds the conditions. Δd is the sum of their misses, each with its weight."""

    def __init__(self, inequalities: Array, weights: Array) -> None:
        self._inequalities = inequalities
        self._weights = weights
        self.unit = float(weights.sum()) or 1.0

    def distance(self, residual: Array) -> Array:
        return np.where(self._inequalities, residual.clip(0), np.abs(residual)) @ self._weights

    def one_sided(self, size: int) -> Array:
        return self._inequalities


class SampledGoals:
    """The residual has an entry for each condition that fixes a mean, and then the excess of each requirement.

    Entry i is (the value of conditions[`numbers`[i]] − its bound) / `sizes`[i], and is judged on `scales`[i].
    """

    def __init__(self, goals: Goals, judge: "SampledGoals | None" = None) -> None:
        """The members of an ensemble take their units from one `judge`."""
        self.goals = goals
        model = goals.model
        problem = model.problem
        requirements = goals.requirements
        means = model.observables.scales()
        self.numbers = [*model.observables.wanted_means, *(one.index for one in requirements)]
        self.bounds = np.append(means.wanted, [one.bound for one in requirements])
        self.one_sided = np.append(np.zeros(len(means.wanted), dtype=bool), goals.side_conditions.inequalities)
        self.sizes: Array = np.append(means.size, [one.size * (SENSES[one.key] or 1) for one in requirements])
        self.scales = np.append(means.scale, [one.scale for one in requirements])
        self.unit: float = 1 / model.beta_scale if problem.plain_objective else goals.objective_unit
        self.unit *= -1 if problem.maximised else 1
        if judge:
            self.sizes = judge.sizes
            self.unit = judge.unit
        self.observables = {
            f"conditions[{n}]": one
            for n, one in zip(model.observables.wanted_means, model.observables.conditioned, strict=True)
        }
        self.observables |= goals.quantities.finals
        self._names = list(dict.fromkeys([*goals.used, *self.observables, *["work"] * bool(problem.plain_objective)]))
        self._functions: list[tuple[str, Function]] = [
            (goals.key, partial(goals.value_of, goals.objective)),
            *((name, partial(_named, name)) for name in list(self.observables)[: len(means.wanted)]),
            *((f"conditions[{one.index}]", partial(goals.value_of, one.formula)) for one in requirements),
        ]

    def values(self, means: Mapping[str, float]) -> Array:
        """The objective, and then the condition's value for each entry of the residual."""
        values = np.array([function(means) for _, function in self._functions], dtype=float)
        for (key, _), value in zip(self._functions, values, strict=True):
            if not np.isfinite(value):
                given = ", ".join(f"{name} = {means[name]:.6g}" for name in self._names)
                raise RunError(
                    f"{key} is {value} where {given}. It must be finite for every protocol within the bounds."
                )
        return values

    def _jets(self, means: Array) -> list[Jet]:
        named = dict(zip(self._names, Jet.variables(means), strict=True))
        flat = np.zeros((len(means),) * 2)
        with np.errstate(all="ignore"):
            found = [function(named) for _, function in self._functions]
        return [
            one if isinstance(one, Jet) and np.isfinite(one.gradient).all() else Jet(np.float64(0), flat[0], flat)
            for one in found
        ]

    def contributions(self, readings: Mapping[str, Array]) -> tuple[Array, Array]:
        """Each episode's cost (episodes,) and residual (episodes, k)."""
        table = np.array([readings[name] for name in self._names])
        means = table.mean(axis=1)
        values = self.values(dict(zip(self._names, means, strict=True)))
        rows = values[:, None] + np.array([jet.gradient for jet in self._jets(means)]) @ (table - means[:, None])
        return rows[0] / self.unit, (rows[1:].T - self.bounds) / self.sizes

    @cached_property
    def slopes(self) -> dict[str, float] | None:
        """Of the cost by each quantity, if it is the mean of a cost that each episode has by itself."""
        units = [self.goals.quantities.unit(name) for name in self._names]
        first, second = (self._jets(sign * typical_values(units)[0])[0] for sign in (1, -3))
        if (
            self.goals.uses("work_variance")
            or first.hessian.any()
            or not np.array_equal(first.gradient, second.gradient)
        ):
            return None
        return dict(zip(self._names, (first.gradient / self.unit).tolist(), strict=True))


def _named(name: str, values: Mapping[str, Any]) -> Any:
    return values[name]
