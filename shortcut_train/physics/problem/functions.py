"""The functions that a formula may call, and what to write in place of others."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import scipy  # which loads its larger parts on first use

_OF_ONE_ARGUMENT: dict[str, Callable[[Any], Any]] = {
    "exp": np.exp,
    "log": np.log,
    "ln": np.log,
    "log10": np.log10,
    "log2": np.log2,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "coth": lambda x: 1 / np.tanh(x),
    "erf": lambda x: scipy.special.erf(x),
    "erfc": lambda x: scipy.special.erfc(x),
    "lgamma": lambda x: scipy.special.gammaln(x),
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "heaviside": lambda x: np.heaviside(x, 0.5),
}
# Each function, and how many arguments it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Any], Literal["one", "two", "two or more"]]] = {
    **{name: (function, "one") for name, function in _OF_ONE_ARGUMENT.items()},
    "mod": (np.mod, "two"),
    "min": (np.minimum, "two or more"),
    "max": (np.maximum, "two or more"),
}
WITH_CORNERS = {FUNCTIONS[name][0] for name in ("abs", "sign", "floor", "heaviside", "mod", "min", "max")}
# What to write in place of the functions that other languages have.
_WRITTEN_AS = {
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "pow": "a^b",
    "power": "a^b",
    "step": "heaviside",
    "theta": "heaviside",
    "θ": "heaviside",
    "sgn": "sign",
    "fabs": "abs",
    "gammaln": "lgamma",
    "loggamma": "lgamma",
    "factorial": "exp(lgamma(n + 1))",
    "minimum": "min",
    "maximum": "max",
    "ceil": "-floor(-x)",
    "cot": "1 / tan(x)",
    "sec": "1 / cos(x)",
    "sech": "1 / cosh(x)",
}


def unknown_function(name: str) -> str:
    """The advice for a call of `name`. Nothing is guessed from the spelling: atanh is neither atan nor tanh."""
    lower_case = name.lower()
    if lower_case in FUNCTIONS:
        return f"Write {lower_case}."
    if lower_case in _WRITTEN_AS:
        return f"Write {_WRITTEN_AS[lower_case]}."
    return f"If it is a factor, write * after it. The functions are {', '.join(FUNCTIONS)}."
