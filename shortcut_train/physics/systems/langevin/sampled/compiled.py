"""Compiling a kernel with Numba, which is loaded only where trajectories are run. Each source is compiled once."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

_VALUES = "Array(f8, 3, 'A', readonly=True)"  # in any layout
_SIGNATURE = f"void(f8[:, ::1], {_VALUES}, i8[:, ::1], f8[:, ::1], f8[::1], f8, f4[:, :, ::1])"
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(8))  # good to 1e-11 within ±π/2
_jit = functools.partial(numba.njit, error_model="numpy", fastmath={"contract"})


def _sin(x: float) -> float:
    """The sine by a polynomial, since a call of the C library would keep the loop from being vectorised."""
    half_turns = np.floor(x * (1 / math.pi) + 0.5)
    rest = x - half_turns * math.pi
    square = rest * rest
    high = _SINE[4] + square * (_SINE[5] + square * (_SINE[6] + square * _SINE[7]))
    series = _SINE[0] + square * (_SINE[1] + square * (_SINE[2] + square * (_SINE[3] + square * high)))
    sign = 1 - 2 * half_turns + 4 * np.floor(0.5 * half_turns)  # −1 after an odd number of half turns
    return rest * series * sign


def _folded(x: float, left: float, right: float) -> tuple[float, float]:
    """Where walls reflect x to, and −1 if they do so an odd number of times."""
    if left <= x <= right:
        return x, 1.0
    wall, inwards = (left, 1.0) if x < left else (right, -1.0)
    width = right - left
    beyond = abs(x - wall) % (2 * width)
    return (wall + inwards * beyond, -1.0) if beyond <= width else (wall + inwards * (2 * width - beyond), 1.0)


_inlined = functools.partial(_jit, forceinline=True)
_sine = _inlined(_sin)
_FUNCTIONS = {
    "math": math,
    "sin": _sine,
    "cos": _inlined(lambda x: _sine(x + math.pi / 2)),
    "positive": _inlined(lambda x: 1.0 if x > 0 else 0.0),
    "sign": _inlined(lambda x: 1.0 if x > 0 else -1.0 if x < 0 else 0.0),
    "larger": _inlined(lambda x, y: x if x > y else y),
    "smaller": _inlined(lambda x, y: x if x < y else y),
    "remainder": _inlined(lambda x, y: x - y * np.floor(x / y)),
    "power": _inlined(lambda x, y: x**y),
    "folded": _inlined(_folded),
    "floor": np.floor,
    "magnitude": abs,
    **{name: getattr(math, name) for name in ("exp", "log", "tan", "asin", "atan", "sinh", "cosh", "tanh", "erf")},
    "erfc": math.erfc,
}


@functools.lru_cache(maxsize=16)
def compiled(source: str) -> Callable[..., None]:
    """Compile the function `kernel` that `source` defines. That text has only generated names and numbers."""
    namespace: dict[str, Any] = dict(_FUNCTIONS)
    exec(source, namespace)
    return _jit(_SIGNATURE)(namespace["kernel"])
