"""The series for a piece of time of length 1. With G(t) = Σ_j G_j tʲ, both obey

    v₀ = z(0),        v_{k+1} = a_k Σ_j G_j v_{k−j} + b v_{k−1},        z(1) = Σ_k w_k v_k.

How many terms are summed follows from bounds on G alone. A state that hardly moves would end a series early, and
the derivatives would then be wrong.
"""

import cmath
import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import jv

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.sparse.polynomials import to_series

_MOST_TURNING = 200.0  # in one piece of Chebyshev's series, whose terms are all kept for the backward pass
_MOST_DAMPING = 3.0
_MOST_GROWTH = 16.0  # of damping × turning. The terms then grow by a factor of at most exp(√32) before they cancel
_MOST_SPEED = 8.0  # in one piece of Taylor's series, whose terms then stay below 420
_FOR_THE_FLOWS = 2  # further terms, since a flow or a derivative lags the state by so many
_GRID = 8  # bounds are rounded up to so many values in each octave, so that their series can be kept


class Recurrence(NamedTuple):
    factors: Array  # a_k, (terms − 1,)
    carried: float  # b, from v₂ on
    weights: Array  # w_k, (terms,)


def constant_pieces(turning: float, damping: float) -> int:
    """Into how many a time must be cut, over which a constant G has these bounds."""
    speed = turning + damping
    return math.ceil(max(1, speed / _MOST_TURNING, damping / _MOST_DAMPING, math.sqrt(damping * speed / _MOST_GROWTH)))


def chebyshev(turning: float, damping: float, tail: float) -> Recurrence:
    """exp(G) = J₀(s) + 2 Σ J_k(s) iᵏ T_k(G / is), which takes about one term for each radian."""
    damping = _rounded_up(damping) if damping else 0.0
    return _chebyshev(_rounded_up(turning + damping), damping, tail)


def _rounded_up(bound: float) -> float:
    return 2.0 ** (math.ceil(_GRID * math.log2(max(bound, 1e-3))) / _GRID)


@functools.lru_cache(maxsize=4096)
def _chebyshev(speed: float, damping: float, tail: float) -> Recurrence:
    corner = complex(speed - damping, damping) / speed
    growth = max(abs(corner + sign * cmath.sqrt(corner**2 - 1)) for sign in (1, -1))  # of each term over the last
    orders = np.arange(int(2 * speed) + 80)
    weights = 2 * jv(orders, speed)
    weights[0] /= 2
    count = np.flatnonzero(np.abs(weights) * growth**orders > tail)[-1] + 1 + _FOR_THE_FLOWS
    factors = np.full(count - 1, 2 / speed)
    factors[0] /= 2
    return Recurrence(factors, 1.0, weights[:count].copy())


def changing_pieces(speed: float) -> int:
    """The same for a G that changes, where `speed` bounds its turning and its damping together."""
    return math.ceil(max(1, speed / _MOST_SPEED))


@functools.cache
def taylor(terms: int) -> Recurrence:
    """The power series of z(t), of which so many `terms` matter."""
    count = terms + _FOR_THE_FLOWS
    return Recurrence(1 / np.arange(1, count), 0.0, np.ones(count))


@functools.lru_cache(maxsize=256)
def powers_from_nodes(nodes: int, pieces: int) -> Array:
    """(pieces, nodes, nodes): from the values at the nodes of the whole time, to the G_j of each equal piece."""
    return powers_of_pieces(nodes, pieces) @ to_series(nodes)


@functools.lru_cache(maxsize=256)
def powers_of_pieces(nodes: int, pieces: int) -> Array:
    """(pieces, nodes, nodes): from a Chebyshev series over the whole time, to the G_j of each equal piece."""
    offsets = 2 * np.arange(pieces)[:, None] / pieces - 1
    powers = np.zeros((nodes + 1, pieces, nodes + 1))
    powers[0, :, 0] = 1
    for order in range(nodes - 1):
        times_x = offsets * powers[order] + 2 / pieces * np.roll(powers[order], 1, axis=1)
        powers[order + 1] = 2 * times_x - powers[order - 1] if order else times_x
    return np.ascontiguousarray(powers[:-1, :, :-1].transpose(1, 2, 0)) / pieces
