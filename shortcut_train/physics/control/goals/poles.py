"""Poles of the objective: values of the quantities towards which it improves without limit.

A pole lies where a part of the formula changes its sign, as a denominator or the argument of a logarithm does. Whether
such a zero is a pole, and one that attracts the search, is then read from the objective's values beside it.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.goals import AnyGoals, quantities_in
from shortcut_train.physics.notes import Doubt, Note
from shortcut_train.physics.problem.formula import Formula
from shortcut_train.physics.problem.functions import FUNCTIONS

Readings = Mapping[str, float]

_SINGULAR = {np.divide, *(FUNCTIONS[name][0] for name in ("log", "log2", "log10", "tan", "coth"))}
_BEYOND_ERROR = 3.0  # times a quantity's error, within which a pole is at hand
_LAST_DIGITS = 1e-11  # of a quantity, within which a search has converged on a pole
_ROUNDING = 1e-15  # of a quantity's unit
_BISECTIONS = 50
_APPROACH = np.array([1e-1, 1e-2, 1e-3])  # distances from a zero, as shares of the line on which it lies
_STEADY_GAIN = 0.9  # a logarithm gains as much in each decade as in the one before, and a bounded function less
_REAL_GAIN = 1e-6  # of the cost, or of its unit


def may_have_poles(goals: AnyGoals) -> bool:
    """Whether a quantity is in a denominator, under a power that may be negative, or in a function such as log."""
    for function, arguments in goals.objective.calls():
        if function is np.power:
            base, exponent = arguments
            is_positive = not quantities_in(exponent, goals.quantities) and goals.value_of(exponent, {}) >= 0
            if quantities_in(base, goals.quantities) and not is_positive:
                return True
        elif function in _SINGULAR and quantities_in(arguments[-1], goals.quantities):
            return True
    return False


def poles_at_hand(goals: AnyGoals, readings: Readings, errors: Readings) -> Iterator[Note]:
    """A note if the `readings` cannot be told from a pole, given their `errors`."""
    if not may_have_poles(goals):
        return
    for name in quantities_in(goals.objective, goals.quantities):
        value = readings[name]
        rounding = _LAST_DIGITS * abs(value) + _ROUNDING * goals.quantities.unit(name)
        reach = _BEYOND_ERROR * errors.get(name, 0) + rounding
        if where := _pole_between(goals, {**readings, name: value - reach}, {**readings, name: value + reach}):
            evidence = "from which this protocol differs by no more than the error of its figures"
            yield Doubt.UNBOUNDED.note(key=goals.key, where=where, evidence=evidence)
            return


def poles_on_the_way(goals: AnyGoals, other: Readings, readings: Readings) -> Iterator[Note]:
    """A note if a pole lies between the readings of two protocols. All between must be allowed."""
    if where := _pole_between(goals, other, readings):
        evidence = "which lies between this protocol and another that is allowed"
        yield Doubt.UNBOUNDED.note(key=goals.key, where=where, evidence=evidence)


def _pole_between(goals: AnyGoals, first: Readings, last: Readings) -> str | None:
    """A phrase for where the line from the `first` readings to the `last` meets a pole; None if it meets none."""
    names = quantities_in(goals.objective, goals.quantities)

    def at(shares: Array | float) -> dict[str, Array | float]:
        return {name: first[name] + shares * (last[name] - first[name]) for name in names}

    def value(part: Formula, share: float) -> float:
        return float(goals.value_of(part, at(share)))

    for part in _parts(goals):
        zero = _sign_change(partial(value, part))
        if zero is None:
            continue
        sides = (goals.value_of(goals.objective, at(zero + sign * _APPROACH)) for sign in (-1, 1))
        if any(_falls_without_limit(side / goals.cost_unit) for side in sides):
            return _described(goals, part, at(zero))
    return None


def _parts(goals: AnyGoals) -> list[Formula]:
    """The objective and all formulas within it that have a quantity, the innermost first."""
    parts = [argument for _, arguments in goals.objective.calls() for argument in arguments]
    return [part for part in (*parts, goals.objective) if quantities_in(part, goals.quantities)]


def _sign_change(function: Callable[[float], float]) -> float | None:
    """A place between 0 and 1 at which the function changes its sign, if it has opposite signs at those ends."""
    low, high = 0.0, 1.0
    sign = np.sign(function(low))
    if not sign * function(high) < 0:
        return None
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if sign * function(middle) > 0 else (low, middle)
    return high


def _falls_without_limit(costs: Array) -> bool:
    """From the `costs` at the distances of `_APPROACH`."""
    if not np.isfinite(costs).all():
        return False
    earlier, later = -np.diff(costs)
    return bool(earlier > _REAL_GAIN * (1 + abs(costs[0])) and later > _STEADY_GAIN * earlier)


def _described(goals: AnyGoals, part: Formula, pole: Mapping[str, Array | float]) -> str:
    """The quantities of the `part` that vanishes at the `pole`. What is 0 but for rounding is shown as 0."""
    shown = {}
    for name in quantities_in(part, goals.quantities):
        is_zero = abs(float(pole[name])) < _LAST_DIGITS * goals.quantities.unit(name)
        shown[name] = 0.0 if is_zero else float(pole[name])
    return ", ".join(f"{name} = {value:.6g}" for name, value in shown.items())
