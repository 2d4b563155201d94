"""Solving with a Hessian that is held whole: that of a cycle, an ensemble or a large closed system."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.tangents import WholeHessian
from shortcut_train.refinement.newton.condensing import solve_symmetric


class DenseHessian:
    """As `Hessian`. The value before a control's first is its last."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    @classmethod
    def of(cls, whole: WholeHessian, final: Array) -> "DenseHessian":
        slopes = whole.slopes[:, : len(final)]
        return cls(whole.matrix + slopes @ final @ slopes.T if final.any() else whole.matrix)

    def times(self, vectors: Array) -> Array:
        return (self._matrix @ vectors.reshape(len(self._matrix), -1)).reshape(vectors.shape)

    def solve(self, diagonal: Array, beside: Array | None, right: Array) -> tuple[Array, int] | None:
        matrix = self._matrix + np.diag(diagonal.ravel())
        own = np.arange(diagonal.size)
        if beside is not None:
            matrix[own, own - diagonal.shape[1]] += beside.ravel()
            matrix[own - diagonal.shape[1], own] += beside.ravel()
        found = solve_symmetric(matrix, right.reshape(diagonal.size, -1))
        return found and (found[0].reshape(right.shape), found[1])
