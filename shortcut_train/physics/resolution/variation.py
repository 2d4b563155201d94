"""How much can happen within a cell, for each operation of a formula.

Sums, products and low powers hide nothing between a few samples. Every narrow feature comes from another function,
whose argument changes by more than that function's own scale: a radian for a sine, a factor for a logarithm. So a
formula is smooth on a cell in which no operation switches, and none varies by more than that scale.
"""

from collections.abc import Callable, Container, Mapping
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.formula import Formula
from shortcut_train.physics.resolution.intervals import COMPARISON, Interval, Node, difference, nodes_of, quotient

_LOW_POWERS = range(9)
_RADIANS = 4.0
_E_FOLDS = 3.0
_LOG_RATIO = 1.5
_OVERFLOW = 750.0  # beyond which an exponential is 0 or infinite
_SATURATED = 20.0  # beyond which tanh and erf are ±1
_EVERYWHERE = Interval(np.array([-np.inf]), np.array([np.inf]))


def _exponential_scale(exponent: Array) -> Array:
    """Where the exponential is small, it matters less how fast it falls."""
    exponent = np.clip(exponent, -_OVERFLOW, _OVERFLOW) / _E_FOLDS
    return np.where(exponent > 0, exponent, -1.2 * np.log1p(np.abs(exponent)))


def _of_ratio(x: Interval) -> Array:
    magnitude = x.magnitude
    return np.where(x.low < x.high, np.log(magnitude.high / magnitude.low), 0.0) / _LOG_RATIO


def _of_logarithm(node: Node) -> Array:
    (x,) = node.operands
    return _of_ratio(Interval(np.maximum(x.low, 0), np.maximum(x.high, 0)))


def _of_power(node: Node) -> Array:
    base, exponent = node.operands
    if np.ndim(exponent.low):
        return node.value.magnitude.through(np.log).through(_exponential_scale).width
    return _of_ratio(base) * np.sqrt(max(1, abs(exponent.low)))


def _of_sigmoid(node: Node, saturated: float = _SATURATED) -> Array:
    return node.operands[0].through(lambda x: np.arcsinh(np.clip(x, -saturated, saturated))).width / _LOG_RATIO


def _of_wave(node: Node) -> Array:
    return node.operands[0].width / _RADIANS


def _of_hyperbolic(node: Node) -> Array:
    return node.operands[0].through(lambda x: np.clip(x, -_OVERFLOW, _OVERFLOW)).width / _E_FOLDS


_VARIATIONS: dict[str, Callable[[Node], Array]] = {
    "exp": lambda node: node.operands[0].through(_exponential_scale).width,
    "divide": lambda node: _of_ratio(node.operands[1]),
    "power": _of_power,
    "atan": lambda node: _of_sigmoid(node, np.inf),
    "coth": lambda node: np.fmax(_of_sigmoid(node), _of_ratio(node.operands[0].through(np.tanh))),
    "tan": lambda node: np.fmax(_of_wave(node), node.value.through(np.arcsinh).width / _LOG_RATIO),
    **dict.fromkeys(("log", "log2", "log10", "sqrt"), _of_logarithm),
    "lgamma": lambda node: np.where(node.operands[0].low > 0, _of_ratio(node.operands[0]), 2 * node.operands[0].width),
    **dict.fromkeys(("tanh", "erf", "erfc"), _of_sigmoid),
    **dict.fromkeys(("sin", "cos"), _of_wave),
    **dict.fromkeys(("sinh", "cosh"), _of_hyperbolic),
}


def _changes_order(node: Node) -> Array:
    neighbours = zip(node.operands, node.operands[1:], strict=False)
    return np.any(np.broadcast_arrays(*(difference(*pair).crosses_zero for pair in neighbours)), axis=0)


_SWITCHES: dict[str, Callable[[Node], Array]] = {
    "floor": lambda node: node.value.width > 0,
    "mod": lambda node: quotient(*node.operands).through(np.floor).width > 0,
    **dict.fromkeys(("abs", "sign", "heaviside"), lambda node: node.operands[0].crosses_zero),
    **dict.fromkeys(("min", "max", COMPARISON), _changes_order),
}


def _is_arithmetic(node: Node) -> bool:
    """Whether it is a division by a constant, a low power, or another operation that keeps a polynomial one."""
    if node.name not in ("divide", "power"):
        return node.name not in _VARIATIONS and node.name not in _SWITCHES
    second = node.operands[1].low
    return not np.ndim(second) and (node.name == "divide" or float(second) in _LOW_POWERS)


def varies(node: Node) -> Any:
    """For each cell, whether the operation is smooth but changes by more than its own scale."""
    if node.name not in _VARIATIONS or _is_arithmetic(node):
        return False
    with np.errstate(all="ignore"):
        return _VARIATIONS[node.name](node) > 1


def switches(node: Node) -> Any:
    """For each cell, whether the operation may have a jump or a corner in it."""
    with np.errstate(all="ignore"):
        return node.name in _SWITCHES and _SWITCHES[node.name](node)


def nonlinear_nodes(formula: Formula, constants: Mapping[str, float]) -> list[Node]:
    """The operations that can hide a feature, with their bounds if all names but the `constants` take any value."""
    nodes = nodes_of(formula, {name: constants.get(name, _EVERYWHERE) for name in formula.names})
    return [node for node in nodes if not (_is_arithmetic(node) or node.names <= constants.keys())]


def has_walls(formula: Formula, constants: Mapping[str, float], variables: Container[str]) -> bool:
    """Whether it can have a pole in the `variables`, cease to be a number, or grow faster than a low power."""
    for node in nonlinear_nodes(formula, constants):
        if any(name in variables for name in node.names) and node.name in _VARIATIONS:
            unbounded = not np.isfinite(node.value).all()
            if node.name in ("divide", "log", "log2", "log10", "sqrt", "lgamma"):
                unbounded = bool(np.any(node.operands[-1].crosses_zero))
            if unbounded:
                return True
    return False
