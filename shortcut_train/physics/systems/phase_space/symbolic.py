"""Parsed formulas as SymPy expressions, and those as NumPy functions. No user's name or text reaches SymPy."""

import functools
import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import scipy  # which loads its larger parts on first use
import sympy

from shortcut_train.physics.problem.formula import Formula
from shortcut_train.physics.problem.functions import FUNCTIONS

Symbolic = Any  # SymPy has no annotations
_LARGEST_WHOLE = 64  # whole numbers up to this stay exact, so that x² is a polynomial


class _Flat(sympy.Function):
    """A step function, whose derivative is taken to be 0 everywhere."""

    def fdiff(self, argindex: int = 1) -> Symbolic:
        return sympy.S.Zero


class Positive(_Flat):
    """1 above 0, and else 0."""


class Floor(_Flat):
    """The floor function."""


class Magnitude(sympy.Function):
    """The absolute value of a real number, whose derivative is its sign."""

    def fdiff(self, argindex: int = 1) -> Symbolic:
        return _sign(self.args[0])


def _sign(x: Symbolic) -> Symbolic:
    return Positive(x) - Positive(-x)


# Each comparison, as a function of its left side less its right.
_OF_DIFFERENCE: dict[np.ufunc, Callable[[Symbolic], Symbolic]] = {
    np.greater: Positive,
    np.less: lambda x: Positive(-x),
    np.greater_equal: lambda x: 1 - Positive(-x),
    np.less_equal: lambda x: 1 - Positive(x),
    np.not_equal: lambda x: Positive(Magnitude(x)),
    np.equal: lambda x: 1 - Positive(Magnitude(x)),
}
# The functions for which SymPy has none of the same name, or none that suits.
_BY_NAME: dict[str, Callable[..., Symbolic]] = {
    "ln": sympy.log,
    "log10": lambda x: sympy.log(x) / number(math.log(10)),
    "log2": lambda x: sympy.log(x) / number(math.log(2)),
    "coth": lambda x: 1 / sympy.tanh(x),
    "abs": Magnitude,
    "sign": _sign,
    "floor": Floor,
    "heaviside": lambda x: (1 + _sign(x)) / 2,
    "mod": lambda x, y: x - y * Floor(x / y),
    "min": lambda x, y: x * Positive(y - x) + y * (1 - Positive(y - x)),
    "max": lambda x, y: x * Positive(x - y) + y * (1 - Positive(x - y)),
}
_OPERATIONS: dict[Any, Callable[..., Symbolic]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: operator.pow,
    np.negative: operator.neg,
    np.positive: operator.pos,
    **{function: _BY_NAME.get(name) or getattr(sympy, name) for name, (function, _) in FUNCTIONS.items()},
}
_IN_NUMPY = {
    "Positive": lambda x: np.greater(x, 0) * 1.0,
    "Floor": np.floor,
    "Magnitude": np.abs,
    "erf": lambda x: scipy.special.erf(x),
    "erfc": lambda x: scipy.special.erfc(x),
}


def number(value: float) -> Symbolic:
    """A SymPy number: an exact integer if it is small and whole, and else a float with all its digits."""
    whole = abs(value) <= _LARGEST_WHOLE and float(value).is_integer()
    return sympy.Integer(int(value)) if whole else sympy.Float(value, 17)


def symbolic(formula: Formula, symbols: Mapping[str, Symbolic]) -> Symbolic:
    """The `formula` as a SymPy expression, with `symbols` in place of its names.

    Raises ValueError, with a cause that reads on from the key, if a part of it is no finite number.
    """
    stack: list[Symbolic] = []
    for instruction in formula.program:
        if isinstance(instruction, str):
            stack.append(symbols[instruction])
        elif not isinstance(instruction, tuple):
            stack.append(number(instruction))
        else:
            function, count = instruction
            stack[-count:] = [_applied(function, stack[-count:])]
        if stack[-1].is_Atom and not (stack[-1].is_Symbol or stack[-1].is_real):
            raise ValueError("has a part that is no finite number, such as 1 / 0. Mend it.")
    if stack[0].has(sympy.zoo, sympy.nan, sympy.I):
        raise ValueError("divides by 0, or takes the root of a negative number. Mend it.")
    return stack[0]


def _applied(function: Callable[..., Any], arguments: list[Symbolic]) -> Symbolic:
    if all(argument.is_number for argument in arguments):  # SymPy would work out 9^9^9 digit by digit
        with np.errstate(all="ignore"):
            return number(float(function(*map(np.float64, arguments))))
    if isinstance(function, functools.partial):  # a chain of comparisons
        links = zip(function.args[0], arguments, arguments[1:], strict=False)
        return sympy.Mul(*(_OF_DIFFERENCE[compare](left - right) for compare, left, right in links))
    return _OPERATIONS[function](*arguments)


def degree(expression: Symbolic, variables: Collection[Symbolic]) -> float:
    """The degree as a polynomial in `variables`, found without expanding. It is infinite if it is no polynomial."""
    if expression.free_symbols.isdisjoint(variables):
        return 0
    if expression.is_Symbol:
        return 1
    if expression.is_Add or expression.is_Mul:
        degrees = [degree(part, variables) for part in expression.args]
        return max(degrees) if expression.is_Add else sum(degrees)
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return int(expression.exp) * degree(expression.base, variables)
    return math.inf


def summands(expression: Symbolic, variables: Collection[Symbolic]) -> list[Symbolic]:
    """The terms of a sum, also where it stands in brackets behind a factor that has none of the `variables`."""
    if expression.is_Add:
        return [term for part in expression.args for term in summands(part, variables)]
    varying = [part for part in sympy.Mul.make_args(expression) if not part.free_symbols.isdisjoint(variables)]
    if len(varying) == 1 and varying[0].is_Add:
        factor = sympy.Mul(*(part for part in expression.args if part is not varying[0]))
        return [factor * term for term in summands(varying[0], variables)]
    return [expression]


def in_numpy(arguments: Sequence[Symbolic], expressions: Sequence[Symbolic]) -> Callable[..., list[Any]]:
    """A NumPy function of the `arguments` that returns a list with the value of each of the `expressions`."""
    return sympy.lambdify(list(arguments), list(expressions), [_IN_NUMPY, "numpy"], cse=True, docstring_limit=0)
