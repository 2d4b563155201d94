"""Parsed formulas as SymPy expressions, and those as NumPy functions. No user's name or text reaches SymPy."""

import functools
import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads its larger parts on first use
import sympy

from shortcut_train.physics.problem.formula import Formula
from shortcut_train.physics.problem.functions import FUNCTIONS
from shortcut_train.physics.systems.phase_space import opaque
from shortcut_train.physics.systems.phase_space.opaque import Magnitude, Opaque, Positive, Power, Symbolic

_LARGEST_WHOLE = 64  # whole numbers up to this stay exact, so that x² is a polynomial
_LARGEST_EXPONENT = 8  # that SymPy may multiply out
_LARGEST_EXACT = 2**53  # beyond which a numerator or a denominator is no machine number
_UNDERFLOWS = 1e-300
_OVERFLOWS_SQUARED = 354.0  # the argument of an exponential whose square is about to overflow
MOST_TERMS = 20_000  # of a formula, once it is written out


class _Extremum(NamedTuple):
    """The least or the greatest of its arguments, of which more may come."""

    of_two: type[Opaque]
    arguments: list[Symbolic]

    def balanced(self) -> Symbolic:
        """As a tree of pairs, whose derivative is not much longer than it is itself."""
        if len(self.arguments) == 1:
            return self.arguments[0]
        half = len(self.arguments) // 2
        parts = (self.arguments[:half], self.arguments[half:])
        return self.of_two(*(_Extremum(self.of_two, part).balanced() for part in parts))


def _power(base: Symbolic, exponent: Symbolic) -> Symbolic:
    is_plain = exponent.is_Integer and abs(exponent) <= _LARGEST_EXPONENT
    return base**exponent if is_plain else Power(base, exponent)


# Each comparison, as a function of its left side less its right.
_OF_DIFFERENCE: dict[np.ufunc, Callable[[Symbolic], Symbolic]] = {
    np.greater: Positive,
    np.less: lambda x: Positive(-x),
    np.greater_equal: lambda x: 1 - Positive(-x),
    np.less_equal: lambda x: 1 - Positive(x),
    np.not_equal: lambda x: Positive(Magnitude(x)),
    np.equal: lambda x: 1 - Positive(Magnitude(x)),
}


def _refuse_log_gamma(argument: Symbolic) -> Symbolic:
    raise ValueError("has lgamma of something that changes, which equations of motion cannot have. Use log and powers.")


_BY_NAME: dict[str, Callable[..., Symbolic]] = {
    "exp": opaque.Exp,
    "log": opaque.Log,
    "ln": opaque.Log,
    "log10": lambda x: opaque.Log(x) / number(math.log(10)),
    "log2": lambda x: opaque.Log(x) / number(math.log(2)),
    "sqrt": lambda x: Power(x, number(0.5)),
    "sin": opaque.Sin,
    "cos": opaque.Cos,
    "tan": opaque.Tan,
    "asin": opaque.Asin,
    "acos": lambda x: number(math.pi / 2) - opaque.Asin(x),
    "atan": opaque.Atan,
    "sinh": opaque.Sinh,
    "cosh": opaque.Cosh,
    "tanh": opaque.Tanh,
    "coth": lambda x: 1 / opaque.Tanh(x),
    "erf": opaque.Erf,
    "erfc": opaque.Erfc,
    "lgamma": _refuse_log_gamma,
    "abs": Magnitude,
    "sign": opaque.Sign,
    "floor": opaque.Floor,
    "heaviside": lambda x: (1 + opaque.Sign(x)) / 2,
    "mod": opaque.Remainder,
    "min": opaque.Smaller,
    "max": opaque.Larger,
}
_OPERATIONS: dict[Any, Callable[..., Symbolic]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: _power,
    np.negative: operator.neg,
    np.positive: operator.pos,
    **{function: _BY_NAME[name] for name, (function, _) in FUNCTIONS.items()},
}
_IN_NUMPY = {
    "Positive": lambda x: np.greater(x, 0) * 1.0,
    "Sign": np.sign,
    "Floor": np.floor,
    "Remainder": np.mod,
    "Magnitude": np.abs,
    "Larger": np.maximum,
    "Smaller": np.minimum,
    "Power": np.float_power,
    "Exp": np.exp,
    "Log": np.log,
    "Sin": np.sin,
    "Cos": np.cos,
    "Tan": np.tan,
    "Asin": np.arcsin,
    "Atan": np.arctan,
    "Sinh": np.sinh,
    "Cosh": np.cosh,
    "Tanh": np.tanh,
    "Erf": lambda x: scipy.special.erf(x),
    "Erfc": lambda x: scipy.special.erfc(x),
}


def number(value: float) -> Symbolic:
    """A SymPy number: an exact integer if it is small and whole, and else a float with all its digits."""
    whole = abs(value) <= _LARGEST_WHOLE and float(value).is_integer()
    return sympy.Integer(int(value)) if whole else sympy.Float(value, 17)


def symbolic(formula: Formula, symbols: Mapping[str, Symbolic]) -> Symbolic:
    """The `formula` as a SymPy expression, with `symbols` in place of its names.

    Raises ValueError, with a cause that reads on from the key, if a part of it is no finite number.
    """
    stack: list[Symbolic | _Extremum] = []
    sizes: list[int] = []
    for instruction in formula.program:
        if not isinstance(instruction, tuple):
            stack.append(symbols[instruction] if isinstance(instruction, str) else number(instruction))
            sizes.append(1)
        else:
            function, count = instruction
            twice = sizes[1 - count : -1] if count > 2 else []  # the inner terms of a chain of comparisons
            sizes[-count:] = [1 + sum(sizes[-count:]) + sum(twice)]
            if sizes[-1] > MOST_TERMS:
                raise ValueError(f"has over {MOST_TERMS:,} terms, once its comparisons are written out. Simplify it.")
            stack[-count:] = [_applied(function, stack[-count:])]
        last = stack[-1]
        if not isinstance(last, _Extremum) and last.is_Atom and not (last.is_Symbol or last.is_real):
            raise ValueError("has a part that is no finite number, such as 1 / 0. Mend it.")
    whole = _finished(stack[0])
    if whole.has(sympy.zoo, sympy.nan, sympy.I):
        raise ValueError("divides by 0, or takes the root of a negative number. Mend it.")
    return _with_machine_numbers(whole)


def _finished(term: Symbolic | _Extremum) -> Symbolic:
    return term.balanced() if isinstance(term, _Extremum) else term


def _applied(function: Callable[..., Any], terms: list[Symbolic | _Extremum]) -> Symbolic | _Extremum:
    numbers = [term for term in terms if not isinstance(term, _Extremum) and term.is_Number]
    if len(numbers) == len(terms):  # SymPy would work out 9^9^9 digit by digit
        with np.errstate(all="ignore"):
            return number(float(function(*map(np.float64, numbers))))
    if isinstance(function, functools.partial):  # a chain of comparisons
        links = zip(function.args[0], map(_finished, terms), map(_finished, terms[1:]), strict=False)
        return sympy.Mul(*(_OF_DIFFERENCE[compare](left - right) for compare, left, right in links))
    operation = _OPERATIONS[function]
    if operation not in (opaque.Larger, opaque.Smaller):
        return operation(*map(_finished, terms))
    arguments: list[Symbolic] = []
    for term in terms:
        is_alike = isinstance(term, _Extremum) and term.of_two is operation
        arguments += term.arguments if is_alike else [_finished(term)]
    return _Extremum(opaque.Larger if operation is opaque.Larger else opaque.Smaller, arguments)


def _with_machine_numbers(expression: Symbolic) -> Symbolic:
    """Numba takes no integer that is longer than the machine's."""
    long = [ratio for ratio in expression.atoms(sympy.Rational) if max(abs(ratio.p), ratio.q) > _LARGEST_EXACT]
    return expression.xreplace({ratio: sympy.Float(ratio, 17) for ratio in long}) if long else expression


def kept_finite(slope: Symbolic) -> Symbolic:
    """A derivative that is finite wherever it is in exact arithmetic.

    That of a logistic function is ∞/∞ far out on one side, and that of a root is 0 × ∞ where its argument stays 0.
    """
    limit = number(_OVERFLOWS_SQUARED)
    changes = {}
    for term in slope.atoms(opaque.Exp):
        if not _never_positive(term.args[0]):
            changes[term] = opaque.Exp(opaque.Smaller(term.args[0], limit))
    for term in slope.atoms(opaque.Sinh, opaque.Cosh):
        changes[term] = term.func(opaque.Larger(opaque.Smaller(term.args[0], limit), -limit))
    for term in slope.atoms(Power):
        base, exponent = term.args
        if exponent.is_Number and -1 < exponent < 0:
            changes[term] = Power(base + number(_UNDERFLOWS), exponent)
    return _with_machine_numbers(slope.xreplace(changes))


def _never_positive(exponent: Symbolic) -> bool:
    """As that of a Gaussian."""
    factor, rest = exponent.as_coeff_Mul()
    squares = all(part.is_Pow and part.exp.is_even for part in sympy.Mul.make_args(rest))
    return bool(factor < 0 and squares)


def logarithm(density: Symbolic) -> Symbolic:
    """Written out as a sum as far as it is a product, so that it neither underflows nor couples what is independent."""
    if density.is_Mul:
        return sympy.Add(*map(logarithm, density.args))
    if isinstance(density, opaque.Exp):
        return density.args[0]
    if density.is_Pow or isinstance(density, Power):
        return density.args[1] * logarithm(density.args[0])
    return sympy.S.Zero if density.is_Number else opaque.Log(Magnitude(density))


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
