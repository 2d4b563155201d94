"""Coefficients that change in time are given at Chebyshev's nodes, and interpolated by a polynomial in between."""

import functools

import numpy as np
from numpy.polynomial import chebyshev

from shortcut_train.physics.arrays import Array

DEGREE = 8


@functools.cache
def nodes(count: int) -> Array:
    """As shares of the time. A single one stands for a constant."""
    return (chebyshev.chebpts1(count) + 1) / 2


@functools.cache
def to_series(count: int) -> Array:
    return np.linalg.inv(chebyshev.chebvander(2 * nodes(count) - 1, count - 1))


def interpolation(count: int, shares: Array) -> Array:
    """(..., count): the weights on the values at so many nodes that give those at these `shares` of the time."""
    return chebyshev.chebvander(2 * shares - 1, count - 1) @ to_series(count)


def unresolved(values: Array) -> Array:
    """For `values` (batch, nodes, k), an estimate (batch, k) of the interpolation's error.

    The terms of Chebyshev's series fall geometrically, so the next is guessed from the last four.
    """
    terms = np.abs(to_series(values.shape[1])[-4:] @ values)
    last = terms[:, 2:].max(axis=1)
    before = terms[:, :2].max(axis=1)
    return last * np.minimum(1, last / (before + 1e-300))
