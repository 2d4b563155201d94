"""Newton's step from one point, for the Lagrangian with the barrier."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dsyev

from shortcut_train.physics.arrays import Array
from shortcut_train.refinement.newton.bordered import BorderedHessian


@dataclass(frozen=True)
class Direction:
    step: Array
    multipliers: Array
    row_changes: Array  # to first order
    slope: float  # of the subproblem's value and the barrier, along the step
    curvature: float  # along the step, which is twice the gain that it promises if the constraints are met
    gain: float  # likewise, with what meeting them is worth


@dataclass(frozen=True)
class StepSystem:
    """A step's linear system, solved for any μ. Rows are the constraints, then the penalised parts of the residual.

    The columns of `solutions` are H⁻¹ times the barrier's gradient for μ = 1, the cost's, and each row's.
    """

    solutions: Array  # (variables, 2 + rows)
    products: Array  # of the gradients with the solutions
    inverse: Array  # of the rows' Schur complement
    rows: Array
    constrained: int
    shift: float
    elastic: bool  # whether the constraints are only priced, since meeting them would take multipliers above the cap

    def direction(self, mu: float) -> Direction:
        constrained = self.constrained
        products = self.products
        multipliers = self.inverse @ (self.rows - products[2:, 1] - mu * products[2:, 0])
        weights = np.concatenate([[mu, 1], multipliers])
        changes = -products @ weights
        penalised = changes[2 + constrained :]
        curvature = abs(float(penalised @ penalised - weights @ changes))
        slope = mu * changes[0] + changes[1] + float(self.rows[constrained:] @ penalised)
        gain = curvature + 2 * abs(float(multipliers[:constrained] @ self.rows[:constrained]))
        return Direction(-self.solutions @ weights, multipliers, changes[2:], slope, curvature, gain)

    def correction(self, excess: Array) -> Array:
        """The step that takes an `excess` off the rows."""
        return self.solutions[..., 2:] @ (self.inverse @ -excess)

    def bias(self, mu: float) -> float:
        """What the barrier adds to the cost: about μ for each limit that binds."""
        return mu**2 * abs(float(self.products[0, 0]))


def solve_step(
    hessian: BorderedHessian,
    gradients: Array,
    rows: Array,
    constrained: int,
    *,
    mu: float,
    cap: float,
    first_shift: float,
) -> StepSystem | None:
    """With as large a shift of the Hessian as makes the step go downhill."""
    is_held = np.arange(len(rows)) < constrained
    miss = math.hypot(*rows[:constrained].tolist())
    shift = 0.0
    for _ in range(40):
        if found := hessian.solve(shift, gradients):
            solutions, negative = found
            products = gradients.T @ solutions
            for elastic in (False, True):
                inverse, turned = _inverse(products[2:, 2:] + np.diag(np.where(is_held, elastic * miss / cap, 1)))
                # Equal counts mean that every negative direction of the Hessian is one that the rows forbid.
                if turned != negative:
                    break
                multipliers = inverse[:constrained] @ (rows - products[2:, 1] - mu * products[2:, 0])
                if elastic or math.hypot(*multipliers.tolist()) <= cap:
                    return StepSystem(solutions, products, inverse, rows, constrained, shift, elastic)
        shift = 4 * shift or first_shift
    return None


def _inverse(matrix: Array) -> tuple[Array, int]:
    """Of a small symmetric matrix whose rows differ much in size, and the number of its negative eigenvalues."""
    if not len(matrix):
        return matrix, 0
    scales = 1 / np.sqrt(np.abs(matrix.diagonal()) + 1e-200)
    values, vectors, _ = dsyev(scales[:, None] * matrix * scales)
    vectors *= scales[:, None]
    values[np.abs(values) < 1e-14] = np.inf  # rows that depend on the others
    return vectors / values @ vectors.T, int(np.count_nonzero(values < 0))
