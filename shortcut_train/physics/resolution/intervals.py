"""Interval arithmetic: bounds on a formula, and on each of its parts, over whole cells of its variables.

The bounds are never too tight, but for rounding errors. They may be too wide, by less as a cell shrinks. Both ends are
NaN where a formula is no number anywhere in the cell.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.formula import Formula
from shortcut_train.physics.problem.functions import FUNCTIONS

COMPARISON = "comparison"
_NAMES = {function: name for name, (function, _) in reversed(FUNCTIONS.items())}  # log, and not ln


_LEAST_GAMMA_AT = 1.4616321449683623


class Interval(NamedTuple):
    low: Any
    high: Any

    @classmethod
    def between(cls, first: Array | float, second: Array | float) -> "Interval":
        return cls(np.minimum(first, second), np.maximum(first, second))

    @property
    def width(self) -> Array:
        return self.high - self.low

    @property
    def magnitude(self) -> "Interval":
        """The bounds on the absolute value."""
        return Interval(np.maximum(np.maximum(self.low, -self.high), 0), np.maximum(-self.low, self.high))

    @property
    def crosses_zero(self) -> Array:
        return (self.low <= 0) & (self.high >= 0) & (self.low < self.high)

    def through(self, monotonic: Callable[[Array], Array]) -> "Interval":
        return Interval.between(monotonic(self.low), monotonic(self.high))


Box = Mapping[str, Interval | Array | float]  # the range or the value of each name. All must broadcast together


class Node(NamedTuple):
    """One operation of a formula, with the bounds on what it takes and on what it gives."""

    name: str  # of the function as a user writes it, of NumPy's operator, or COMPARISON
    operands: tuple[Interval, ...]
    value: Interval
    names: frozenset[str]  # all on which it depends


def nodes_of(formula: Formula, box: Box) -> list[Node]:
    """In the order in which they are computed. The last is the whole formula."""
    with np.errstate(all="ignore"):
        return list(_walk(formula, box))


def bounds_of(formula: Formula, box: Box) -> Interval:
    return nodes_of(formula, box)[-1].value


def _walk(formula: Formula, box: Box) -> Iterator[Node]:
    stack: list[Node] = []
    for instruction in formula.program:
        if not isinstance(instruction, tuple):
            stack.append(_leaf(instruction, box))
            continue
        function, count = instruction
        operands = tuple(node.value for node in stack[-count:])
        names = frozenset().union(*(node.names for node in stack[-count:]))
        name = _name_of(function)
        stack[-count:] = [Node(name, operands, _applied(name, function, operands), names)]
        yield stack[-1]
    if len(formula.program) == 1:
        yield stack[0]


def _leaf(instruction: float | str, box: Box) -> Node:
    is_name = isinstance(instruction, str)
    given = box[instruction] if isinstance(instruction, str) else instruction
    low, high = given if isinstance(given, Interval) else (given, given)
    value = Interval(np.asarray(low, dtype=float), np.asarray(high, dtype=float))
    return Node("positive", (value,), value, frozenset([str(instruction)] if is_name else []))


def _name_of(function: Callable[..., Any]) -> str:
    if isinstance(function, functools.partial):
        return COMPARISON
    return _NAMES.get(function) or function.__name__


def _applied(name: str, function: Callable[..., Any], operands: tuple[Interval, ...]) -> Interval:
    if isinstance(function, functools.partial):
        links = zip(function.args[0], operands, operands[1:], strict=False)
        return functools.reduce(_product, (_compared(*link) for link in links))
    if name in _RULES:
        return _RULES[name](*operands)
    (operand,) = operands
    if name in _DOMAINS:
        operand = _within(operand, *_DOMAINS[name])
    if name in _EVEN:
        operand = operand.magnitude
    return operand.through(function)


def _within(x: Interval, least: float, most: float) -> Interval:
    outside = (x.high < least) | (x.low > most)
    return Interval(*(np.where(outside, np.nan, np.clip(end, least, most)) for end in x))


def _unless_undefined(low: Array, high: Array, *operands: Interval) -> Interval:
    """NaN where one of the `operands` is. Elsewhere a NaN, as from ∞ − ∞, leaves that side without a bound."""
    undefined = functools.reduce(np.logical_or, (np.isnan(operand.low) for operand in operands))
    return Interval(
        np.where(undefined, np.nan, np.fmax(low, -np.inf)), np.where(undefined, np.nan, np.fmin(high, np.inf))
    )


def _sum(x: Interval, y: Interval) -> Interval:
    return _unless_undefined(x.low + y.low, x.high + y.high, x, y)


def difference(x: Interval, y: Interval) -> Interval:
    return _unless_undefined(x.low - y.high, x.high - y.low, x, y)


def _product(x: Interval, y: Interval) -> Interval:
    corners = [first * second for first in x for second in y]
    corners = [np.where(np.isnan(corner), 0.0, corner) for corner in corners]  # 0 × ∞
    return _unless_undefined(functools.reduce(np.minimum, corners), functools.reduce(np.maximum, corners), x, y)


def _reciprocal(x: Interval) -> Interval:
    low = np.where((x.low < 0) & (x.high >= 0), -np.inf, 1 / np.where(x.high == 0, 0.0, x.high))
    high = np.where((x.low <= 0) & (x.high > 0), np.inf, 1 / np.where(x.low == 0, 0.0, x.low))
    return Interval(low, high)


def _power(base: Interval, exponent: Interval) -> Interval:
    if np.ndim(exponent.low) or exponent.low != exponent.high:
        positive = _product(exponent, _within(base, 0, np.inf).through(np.log)).through(np.exp)
        may_be_negative = base.low < 0  # which a whole exponent allows
        largest = _product(exponent, base.magnitude.through(np.log)).through(np.exp).high
        return Interval(
            np.where(may_be_negative, -largest, positive.low), np.where(may_be_negative, largest, positive.high)
        )
    power = float(exponent.low)
    if power < 0:
        return _reciprocal(_power(base, Interval(-power, -power)))
    if not power.is_integer():
        base = _within(base, 0, np.inf)
    elif power % 2 == 0:
        base = base.magnitude
    return base.through(lambda end: end**power)


def _has_a_multiple(x: Interval, offset: float, period: float) -> Array:
    """Whether `offset`, plus some multiple of the `period`, lies in x."""
    return np.floor((x.high - offset) / period) >= np.ceil((x.low - offset) / period)


def _wave(x: Interval, function: Callable[[Array], Array], peak: float) -> Interval:
    ends = x.through(function)
    return Interval(
        np.where(_has_a_multiple(x, peak + math.pi, 2 * math.pi), -1.0, ends.low),
        np.where(_has_a_multiple(x, peak, 2 * math.pi), 1.0, ends.high),
    )


def _tangent(x: Interval) -> Interval:
    has_a_pole = _has_a_multiple(x, math.pi / 2, math.pi)
    return Interval(np.where(has_a_pole, -np.inf, np.tan(x.low)), np.where(has_a_pole, np.inf, np.tan(x.high)))


def _log_gamma(x: Interval) -> Interval:
    """Above 0 it has one minimum. Below, it has a pole at each integer."""
    log_gamma = FUNCTIONS["lgamma"][0]
    least = log_gamma(np.clip(_LEAST_GAMMA_AT, x.low, x.high))
    has_poles = (x.low <= 0) & (x.low < x.high)
    return Interval(np.where(has_poles, -np.inf, least), np.where(has_poles, np.inf, x.through(log_gamma).high))


def quotient(x: Interval, y: Interval) -> Interval:
    return _product(x, _reciprocal(y))


def _remainder(x: Interval, y: Interval) -> Interval:
    turns = quotient(x, y).through(np.floor)
    rest = difference(x, _product(y, turns))
    return Interval(np.maximum(rest.low, np.minimum(y.low, 0)), np.minimum(rest.high, np.maximum(y.high, 0)))


def _compared(compare: np.ufunc, left: Interval, right: Interval) -> Interval:
    apart = difference(left, right)
    truths = apart.through(lambda end: compare(end, 0) * 1.0)
    open_question = apart.crosses_zero & (compare in (np.equal, np.not_equal))
    low = np.where(open_question, 0.0, truths.low)
    return _unless_undefined(low, np.where(open_question, 1.0, truths.high), apart)


_RULES: dict[str, Callable[..., Interval]] = {
    "add": _sum,
    "subtract": difference,
    "multiply": _product,
    "divide": quotient,
    "power": _power,
    "sin": lambda x: _wave(x, np.sin, math.pi / 2),
    "cos": lambda x: _wave(x, np.cos, 0.0),
    "tan": _tangent,
    "coth": lambda x: _reciprocal(x.through(np.tanh)),
    "lgamma": _log_gamma,
    "mod": _remainder,
    "min": lambda x, y: Interval(np.minimum(x.low, y.low), np.minimum(x.high, y.high)),
    "max": lambda x, y: Interval(np.maximum(x.low, y.low), np.maximum(x.high, y.high)),
}
# Every other function is monotonic on its domain, or is so in the absolute value of its argument.
_EVEN = ("abs", "cosh")
_DOMAINS = dict.fromkeys(("log", "log2", "log10", "sqrt"), (0.0, np.inf)) | dict.fromkeys(("asin", "acos"), (-1.0, 1.0))
