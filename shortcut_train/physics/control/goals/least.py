"""How low a cost can be, and how small a change of it still matters: both from the quantities in its formula."""

import math
import typing
from typing import Any

import numpy as np

from shortcut_train.physics.control.goals.goals import quantities_in
from shortcut_train.physics.control.goals.of_models import ModelGoals, statistics_of
from shortcut_train.physics.control.goals.quantities import typical_values
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.resolution.intervals import Interval, bounds_of

_ANY = Interval(-np.inf, np.inf)
_NOT_NEGATIVE = Interval(0.0, np.inf)
_NEVER_NEGATIVE = ("entropy_production", "duration")


@typing.runtime_checkable
class Bounded(typing.Protocol):
    """An observable that is too large for its spectrum to be computed, or a quantity that has none."""

    @property
    def extremes(self) -> tuple[float, float]:
        """Bounds on its value in any state."""


def least_cost(goals: ModelGoals) -> float:
    """For a protocol between two ends. It is −∞ if no bound is known."""
    box = {name: _range_of(name, goals) for name in quantities_in(goals.objective, goals.quantities)}
    low, high = bounds_of(goals.objective, {"pi": math.pi, **goals.problem.parameters, **box})
    least = float((low if goals.cost_unit > 0 else high) / goals.cost_unit)
    return least if math.isfinite(least) else -math.inf


def finest_share(goals: ModelGoals) -> float:
    """What a typical change of the least weighty quantity does to the cost. That of the weightiest does 1.

    Beside a penalty with a weight of 10⁷, the terms that the user cares for are 10⁻⁷ of the cost's unit.
    """
    names = quantities_in(goals.objective, goals.quantities)
    if len(names) < 2:
        return 1.0
    typical = typical_values([goals.quantities.unit(name) for name in names])
    values = np.asarray(goals.value_of(goals.objective, dict(zip(names, typical.T, strict=True))))
    if not np.isfinite(values).all():
        return 1.0
    changes = np.abs(values[1:] - values[0])
    return float(changes[changes > 0].min() / changes.max()) if changes.any() else 1.0


def _range_of(name: str, goals: ModelGoals) -> Interval:
    quantities = goals.quantities
    statistics = statistics_of(goals)
    if name in statistics.variances or name in statistics.exponentials:
        return _NOT_NEGATIVE
    if name in quantities.finals:
        return _values_of(quantities.finals[name])
    if integral := quantities.integrals.get(name):
        factors = [factor for factor in (integral.integrand, integral.observable) if factor is not None]
        return _NOT_NEGATIVE if all(_values_of(factor).low >= 0 for factor in factors) else _ANY
    return _NOT_NEGATIVE if name in _NEVER_NEGATIVE else _ANY


def _values_of(observable: Any) -> Interval:
    """Of an operator, or of a formula whatever its variables are."""
    if isinstance(observable, Expression):
        constants = {
            name: value for name, value in observable.scope.parameters.items() if name not in observable.scope.clock
        }
        return bounds_of(
            observable.formula, dict.fromkeys(observable.formula.names, _ANY) | {"pi": math.pi} | constants
        )
    if isinstance(observable, Bounded):
        return Interval(*observable.extremes)
    spectrum = np.linalg.eigvalsh(observable) if observable.ndim == 2 else observable
    return Interval(spectrum.min(), spectrum.max())
