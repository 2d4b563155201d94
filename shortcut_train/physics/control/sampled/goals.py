"""A problem's objective and conditions, from the quantities of sampled episodes.

Each is a formula f of the quantities' means m. By the delta method, an episode with the values r adds
f(m) + ∇f·(r − m) to an estimate of it: the mean of that is f, its scatter gives the error bar, and REINFORCE on it
follows the gradient of f.
"""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import numpy as np

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.constraints import Arrival
from shortcut_train.physics.control.goals.goals import SENSES, AnyGoals, quantities_in
from shortcut_train.physics.control.goals.quantities import typical_values
from shortcut_train.physics.control.goals.tallies import ENERGY_VARIANCES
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

    def __init__(self, goals: AnyGoals, stated: AnyGoals | None = None) -> None:
        """A member of an ensemble takes its units from the goals of the problem as it is `stated`."""
        self.goals = goals
        stated = stated or goals
        requirements = stated.requirements
        fixed = list(stated.quantities.wanted_means)
        means = stated.quantities.means
        self.numbers = [*fixed, *(requirement.index for requirement in requirements)]
        self.bounds = np.append(means.wanted, [requirement.bound for requirement in requirements])
        self.one_sided = np.append(np.zeros(len(fixed), dtype=bool), stated.side_conditions.inequalities)
        signed_sizes = [requirement.size * (SENSES[requirement.key] or 1) for requirement in requirements]
        self.sizes = np.append(means.size, signed_sizes)
        self.scales = np.append(means.scale, [requirement.scale for requirement in requirements])
        self.unit = stated.cost_unit
        fixed_names = [f"conditions[{number}]" for number in fixed]
        in_the_objective = quantities_in(goals.objective, goals.quantities)
        self._names = list(dict.fromkeys([*goals.used, *fixed_names, *in_the_objective]))
        self._functions: list[tuple[str, Function]] = [(goals.key, partial(goals.value_of, goals.objective))]
        self._functions += [(name, itemgetter(name)) for name in fixed_names]
        for requirement in requirements:
            self._functions.append((f"conditions[{requirement.index}]", partial(goals.value_of, requirement.formula)))

    def values(self, quantities: Mapping[str, Any]) -> Array:
        """(1 + k, ...): the objective, and then the condition's value for each entry of the residual."""
        values = np.array(np.broadcast_arrays(*(function(quantities) for _, function in self._functions)), dtype=float)
        for (key, _), value in zip(self._functions, values, strict=True):
            if not np.isfinite(value).all():
                at = np.argmin(np.isfinite(value))
                given = [f"{name} = {np.ravel(quantities[name])[at]:.6g}" for name in self._names]
                raise RunError(
                    f"{key} is {np.ravel(value)[at]} where {', '.join(given)}. It must be finite for every protocol "
                    "within the bounds."
                )
        return values

    def _jets(self, means: Array) -> list[Jet]:
        """A formula without a finite slope, as the root of a variance of 0, counts as flat."""
        named = dict(zip(self._names, Jet.variables(means), strict=True))
        zeros = np.zeros((len(means),) * 2)
        flat = Jet(np.float64(0), zeros[0], zeros)
        with np.errstate(all="ignore"):
            jets = [function(named) for _, function in self._functions]
        return [jet if isinstance(jet, Jet) and np.isfinite(jet.gradient).all() else flat for jet in jets]

    def contributions(self, readings: Mapping[str, Array]) -> tuple[Array, Array]:
        """Each episode's cost (episodes,) and residual (episodes, k), from its `readings` of the quantities."""
        table = np.array([readings[name] for name in self._names])
        means = table.mean(axis=1)
        values = self.values(dict(zip(self._names, means, strict=True)))
        gradients = np.array([jet.gradient for jet in self._jets(means)])
        return self._scaled(values[:, None] + gradients @ (table - means[:, None]))

    def without_noise(self, readings: Mapping[str, Array]) -> tuple[Array, Array]:
        """What `contributions` gives, where each episode's readings are the exact quantities of its own protocol."""
        return self._scaled(self.values(readings))

    def _scaled(self, rows: Array) -> tuple[Array, Array]:
        return rows[0] / self.unit, (rows[1:].T - self.bounds) / self.sizes

    def slopes_at(self, means: Mapping[str, float]) -> dict[str, float]:
        """The cost's derivative by each quantity, where the quantities have these `means`."""
        jet = self._jets(np.array([means[name] for name in self._names]))[0]
        return dict(zip(self._names, (jet.gradient / self.unit).tolist(), strict=True))

    @cached_property
    def slopes(self) -> dict[str, float] | None:
        """The cost's derivative by each quantity, if the cost is the mean of a cost that each episode has by itself."""
        typical = typical_values([self.goals.quantities.unit(name) for name in self._names])[0]
        first, second = (self._jets(factor * typical)[0] for factor in (1, -3))
        linear = not first.hessian.any() and np.array_equal(first.gradient, second.gradient)
        if not linear or not ENERGY_VARIANCES.keys().isdisjoint(self._names):
            return None
        return self.slopes_at(dict(zip(self._names, typical, strict=True)))


def variance_readings(values: Array) -> Array:
    """For each episode a number whose mean over them all is the unbiased variance of the `values`."""
    squares: Array = (values - values.mean()) ** 2
    return squares * len(squares) / max(1, len(squares) - 1)
