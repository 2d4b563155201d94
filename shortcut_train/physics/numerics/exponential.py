"""The exponential of many small generators at once, to rounding error.

SciPy's `expm` takes the matrices of a batch one at a time and gives no time average, so it is not used here.
"""

import math
from collections.abc import Callable

import numpy as np

from shortcut_train.physics.arrays import Array

_ROUNDING = 2e-17
# The coefficients 1/(k + 1)! of the time average, in rows of four. At a norm of ½ the next term is below 10⁻¹⁹.
_SERIES = 1 / np.cumprod(np.arange(1.0, 17)).reshape(4, 4)


def propagate(generators: Array, vectors: Array, *, conserving: bool = False) -> tuple[Array, Array]:
    """Solve v' = Gv over unit time, for G (batch, n, n) and v (batch, n, k).

    Returns the final v and its time average. If G is `conserving`, its columns add up to 0.
    """
    norm = float(np.abs(generators).sum(axis=-2).max(initial=0))
    size, count = vectors.shape[-2:]
    pieces = max(1, math.ceil(norm / 2))
    if pieces <= max(1, size // (4 * count)):
        return propagate_by(generators.__matmul__, vectors, norm)
    # Scaling and squaring, of the exponential and of its time average together.
    halvings = math.ceil(math.log2(2 * norm))
    generators = generators / 2.0**halvings
    identity = np.eye(size)
    mean = _time_average_of_matrices(generators)
    final = identity + generators @ mean
    for halving in range(halvings):
        mean = (mean + final @ mean) / 2
        final = final @ final
        if conserving and halving % 16 == 15:  # each squaring doubles what rounding has lost of the probability
            mean = mean / mean.sum(axis=-2, keepdims=True)
            final = final / final.sum(axis=-2, keepdims=True)
    return final @ vectors, mean @ vectors


def propagate_stiff(generators: Array) -> tuple[Array, Array]:
    """exp(G) and its time average, for G (batch, n, n) whose coordinates change at rates that are many decades apart.

    After scaling, a slow coordinate's diagonal entry is 1 + ε, and rounding would lose the digits of ε. So the
    squarings carry ε itself along, for as long as it is small.
    """
    norm = float(np.abs(generators).sum(axis=-2).max(initial=1))
    halvings = math.ceil(math.log2(2 * norm))
    generators = generators / 2.0**halvings
    identity = np.eye(generators.shape[-1])
    each = np.arange(len(identity))
    mean = _time_average_of_matrices(generators)
    change = generators @ mean
    less_one = change[:, each, each]
    final = identity + change
    for _ in range(halvings):
        mean = (mean + final @ mean) / 2
        off_diagonal = final * (1 - identity)
        less_one = less_one * (2 + less_one) + np.vecdot(off_diagonal, off_diagonal.mT)
        final = final @ final
        is_small = np.abs(less_one) < 0.5
        final[:, each, each] = np.where(is_small, 1 + less_one, final[:, each, each])
        less_one = np.where(is_small, less_one, final[:, each, each] - 1)
    return final, mean


def propagate_by(
    apply: Callable[[Array], Array], vectors: Array, norm: float, error: float = _ROUNDING
) -> tuple[Array, Array]:
    """Solve v' = Gv over unit time by Taylor's series alone, and return the final v and its time average.

    `apply` gives Gv, and `norm` bounds the norm of G. The cost grows in proportion to that bound.
    """
    pieces = max(1, math.ceil(norm / 2))
    total = 0.0 * vectors
    for _ in range(pieces):
        mean = _time_average(apply, vectors, norm / pieces, pieces, error)
        vectors = vectors + apply(mean) / pieces
        total = total + mean
    return vectors, total / pieces


def _time_average(
    apply: Callable[[Array], Array], vectors: Array, norm: float, pieces: int, error: float = _ROUNDING
) -> Array:
    """The time average of v over one piece, Σ (G/`pieces`)ᵏv/(k + 1)!, by Horner's rule."""
    terms = 1
    while norm**terms / math.factorial(terms + 1) > error:
        terms += 1
    total = vectors
    for order in range(terms + 1, 1, -1):
        total = apply(total)
        total *= 1 / (order * pieces)
        total += vectors
    return total


def _time_average_of_matrices(generators: Array) -> Array:
    """Σ Gᵏ/(k + 1)! for a norm of at most ½. Paterson and Stockmeyer's scheme takes 6 products for 16 terms."""
    powers = np.empty((4, *generators.shape), dtype=generators.dtype)
    powers[0] = np.eye(generators.shape[-1])
    powers[1] = generators
    np.matmul(generators, generators, out=powers[2])
    np.matmul(powers[2], generators, out=powers[3])
    fourth_power = powers[2] @ powers[2]
    cubics = (_SERIES @ powers.reshape(4, -1)).reshape(powers.shape)
    total = cubics[-1]
    for cubic in cubics[-2::-1]:
        total = fourth_power @ total
        total += cubic
    return total
