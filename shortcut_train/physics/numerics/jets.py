"""Forward-mode automatic differentiation to second order, for the formulas of a problem's quantities."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.lib.mixins import NDArrayOperatorsMixin

from shortcut_train.physics.arrays import Array

_GAUSSIAN = 2 / math.sqrt(math.pi)

# The first and the second derivative at x, where the function's value is f.
_OF_ONE: dict[str, Callable[[Any, Any], tuple[Any, Any]]] = {
    "positive": lambda x, f: (1, 0),
    "negative": lambda x, f: (-1, 0),
    "absolute": lambda x, f: (np.sign(x), 0),
    "exp": lambda x, f: (f, f),
    "log": lambda x, f: (1 / x, -1 / x**2),
    "log2": lambda x, f: (1 / (x * math.log(2)), -1 / (x**2 * math.log(2))),
    "log10": lambda x, f: (1 / (x * math.log(10)), -1 / (x**2 * math.log(10))),
    "sqrt": lambda x, f: (0.5 / f, -0.25 / f**3),
    "sin": lambda x, f: (np.cos(x), -f),
    "cos": lambda x, f: (-np.sin(x), -f),
    "tan": lambda x, f: (1 + f**2, 2 * f * (1 + f**2)),
    "arcsin": lambda x, f: ((1 - x**2) ** -0.5, x * (1 - x**2) ** -1.5),
    "arccos": lambda x, f: (-((1 - x**2) ** -0.5), -x * (1 - x**2) ** -1.5),
    "arctan": lambda x, f: (1 / (1 + x**2), -2 * x / (1 + x**2) ** 2),
    "sinh": lambda x, f: (np.cosh(x), f),
    "cosh": lambda x, f: (np.sinh(x), f),
    "tanh": lambda x, f: (1 - f**2, -2 * f * (1 - f**2)),
    "erf": lambda x, f: (_GAUSSIAN * np.exp(-(x**2)), -2 * x * _GAUSSIAN * np.exp(-(x**2))),
    "erfc": lambda x, f: (-_GAUSSIAN * np.exp(-(x**2)), 2 * x * _GAUSSIAN * np.exp(-(x**2))),
    "gammaln": lambda x, f: (scipy.special.digamma(x), scipy.special.polygamma(1, x)),
}
# The derivatives by x, y, xx, xy and yy.
_OF_TWO: dict[str, Callable[[Any, Any, Any], tuple[Any, ...]]] = {
    "add": lambda x, y, f: (1, 1, 0, 0, 0),
    "subtract": lambda x, y, f: (1, -1, 0, 0, 0),
    "multiply": lambda x, y, f: (y, x, 0, 1, 0),
    "divide": lambda x, y, f: (1 / y, -f / y, 0, -1 / y**2, 2 * f / y**2),
    "power": lambda x, y, f: (
        y * x ** (y - 1),
        f * np.log(x),
        y * (y - 1) * x ** (y - 2),
        x ** (y - 1) * (1 + y * np.log(x)),
        f * np.log(x) ** 2,
    ),
    "minimum": lambda x, y, f: (float(x <= y), float(x > y), 0, 0, 0),
    "maximum": lambda x, y, f: (float(x >= y), float(x < y), 0, 0, 0),
    "remainder": lambda x, y, f: (1, -np.floor(x / y), 0, 0, 0),
}


# Comparisons and steps, which are flat wherever they have a derivative.
_FLAT = {"equal", "not_equal", "less", "less_equal", "greater", "greater_equal", "logical_or", "isnan"}
_FLAT |= {"sign", "floor", "heaviside"}


@dataclass(frozen=True, eq=False)
class Jet(NDArrayOperatorsMixin):
    """A value with its gradient (n,) and its Hessian (n, n). NumPy's functions carry all three."""

    value: np.float64
    gradient: Array
    hessian: Array

    @classmethod
    def variables(cls, values: Array) -> list["Jet"]:
        flat = np.zeros((len(values), len(values)))
        return [cls(value, axis, flat) for value, axis in zip(values, np.eye(len(values)), strict=True)]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        values = [given.value if isinstance(given, Jet) else np.float64(given) for given in inputs]
        value = ufunc(*values)
        if ufunc.__name__ in _OF_ONE:
            return self._through(value, *_OF_ONE[ufunc.__name__](values[0], value))
        if ufunc.__name__ in _FLAT:
            return value
        if ufunc.__name__ not in _OF_TWO:
            raise NotImplementedError(f"The derivative of {ufunc.__name__} is not known. Add it to {__name__}.")
        x, y = inputs
        by_x, by_y, xx, xy, yy = _OF_TWO[ufunc.__name__](values[0], values[1], value)
        if not (isinstance(x, Jet) and isinstance(y, Jet)):
            return self._through(value, *((by_x, xx) if self is x else (by_y, yy)))
        first = x._through(value, by_x, xx)
        second = y._through(value, by_y, yy)
        hessian = first.hessian + second.hessian
        if xy:
            mixed = xy * x.gradient[:, None] * y.gradient
            hessian = hessian + mixed + mixed.T
        return Jet(value, first.gradient + second.gradient, hessian)

    def _through(self, value: np.float64, slope: Any, curvature: Any) -> "Jet":
        """The chain rule."""
        if slope == 1 and not curvature:
            return Jet(value, self.gradient, self.hessian)
        hessian = slope * self.hessian
        if curvature:
            hessian += curvature * self.gradient[:, None] * self.gradient
        return Jet(value, slope * self.gradient, hessian)
