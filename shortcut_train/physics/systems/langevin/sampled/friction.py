"""What a friction that depends on the coordinates adds to a move.

An overdamped coordinate with the mobility μ = 1/γ obeys, in Itô's sense,

    dx = A dt + b dW,        A = μF + T ∂μ/∂x,        b = √(2Tμ).

The second term of A keeps the Gibbs state stationary. Heun's method on A has weak order 2 only while b is constant. The
weak Taylor scheme of that order adds, with g_j = ∂ ln b/∂x_j and sums over the overdamped coordinates,

    (h/2) b Σ_j b_j g_j (ξ ξ_j + V_j)  +  (h^(3/2)/2) b ξ Σ_j [A_j g_j + b_j² (∂g_j/∂x_j + g_j²)/2].

V is −1 for the coordinate itself. For a pair it stands for their Lévy area: a further normal number, which the two
take with opposite signs.
"""

from collections.abc import Mapping
from typing import NamedTuple

import sympy

from shortcut_train.physics.systems.phase_space.opaque import Larger, Log, Smaller, Symbolic
from shortcut_train.physics.systems.phase_space.symbols import Symbols


class Overdamped(NamedTuple):
    """One coordinate's formulas."""

    force: Symbolic  # F
    friction: Symbolic
    beta: Symbolic

    @property
    def diffusion(self) -> Symbolic:
        """b²."""
        return 2 / (self.friction * self.beta)


def log_slopes(symbols: Symbols, friction: Symbolic) -> tuple[Symbolic, ...]:
    """g_j, for each variable."""
    if friction.free_symbols.isdisjoint(symbols.coordinates):
        return (symbols.zero,) * len(symbols.variables)
    return tuple(-slope / 2 for slope in symbols.gradient(Log(friction)))


def drift(symbols: Symbols, index: int, axis: Overdamped) -> Symbolic:
    """A."""
    return (axis.force + 2 * log_slopes(symbols, axis.friction)[index] / axis.beta) / axis.friction


def coupled_pairs(symbols: Symbols, axes: Mapping[int, Overdamped]) -> list[tuple[int, int]]:
    """The indices of the overdamped coordinates of which one is in the friction of the other."""
    pairs = {
        (min(index, other), max(index, other))
        for index, axis in axes.items()
        for other in axes
        if other != index and symbols.variables[other] in axis.friction.free_symbols
    }
    return sorted(pairs)


def noise_correction(symbols: Symbols, index: int, axes: Mapping[int, Overdamped], length: Symbolic) -> Symbolic:
    """What a move of that `length` adds for that coordinate, over b√h. The draws are `xi` and `area` with indices.

    Each factor is kept within ±1, which changes nothing where the move is short enough.
    """
    own = sympy.Symbol(f"xi{index}")
    terms = []
    for other, slope in enumerate(log_slopes(symbols, axes[index].friction)):
        if other not in axes or slope == 0:
            continue
        axis = axes[other]
        pair = sympy.Symbol(f"area{min(index, other)}_{max(index, other)}")
        area = -1 if other == index else pair if other < index else -pair
        curvature = symbols.gradient(slope)[other] + slope**2
        terms.append(_within_1(sympy.sqrt(length * axis.diffusion) * slope) * (own * sympy.Symbol(f"xi{other}") + area))
        terms.append(_within_1(length * (drift(symbols, other, axis) * slope + axis.diffusion * curvature / 2)) * own)
    return sympy.Add(*terms) / 2


def _within_1(value: Symbolic) -> Symbolic:
    return Smaller(Larger(value, -1), 1)
