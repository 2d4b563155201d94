"""Solving with a Hessian that is held whole: that of a cycle, an ensemble or a large closed system."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.tangents import WholeHessian
from shortcut_train.refinement.newton.condensing import solve_symmetric


class DenseHessian:
    """A Hessian by a protocol's values, as one matrix. It has the methods of `condensing.Hessian`."""

    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    @classmethod
    def of(cls, whole: WholeHessian, final: Array) -> "DenseHessian":
        """The Hessian of a function of the end, where `final` is that function's Hessian by the end itself."""
        if not final.any():
            return cls(whole.matrix)
        slopes = whole.slopes[:, : len(final)]
        return cls(whole.matrix + slopes @ final @ slopes.T)

    def times(self, vectors: Array) -> Array:
        """The Hessian's products with `vectors` (steps, controls, k)."""
        return (self._matrix @ vectors.reshape(len(self._matrix), -1)).reshape(vectors.shape)

    def solve(self, diagonal: Array, beside: Array | None, right: Array) -> tuple[Array, int] | None:
        """The solutions for `right` (steps, controls, k), and the number of negative eigenvalues; None if singular.

        First `diagonal` (steps, controls) is added, and `beside` between each value and its control's one before.
        The value before a control's first is its last.
        """
        matrix = self._matrix + np.diag(diagonal.ravel())
        if beside is not None:
            indices = np.arange(diagonal.size)
            previous = indices - diagonal.shape[1]
            matrix[indices, previous] += beside.ravel()
            matrix[previous, indices] += beside.ravel()
        solved = solve_symmetric(matrix, right.reshape(diagonal.size, -1))
        if solved is None:
            return None
        solutions, negative = solved
        return solutions.reshape(right.shape), negative
