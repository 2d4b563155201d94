"""Newton's step from one point, for the Lagrangian with the barrier."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dsyev

from shortcut_train.physics.arrays import Array
from shortcut_train.refinement.newton.bordered import BorderedHessian
from shortcut_train.refinement.newton.layout import ReducedHessian

_MOST_SHIFTS = 40


@dataclass(frozen=True)
class Direction:
    """Newton's step for one value of the barrier parameter μ, and what it promises."""

    step: Array
    multipliers: Array
    row_changes: Array  # to first order
    slope: float  # of the subproblem's value and the barrier, along the step
    curvature: float  # along the step, which is twice the gain that it promises if the constraints are met
    gain: float  # the curvature, plus twice what meeting the constraints is worth


@dataclass(frozen=True)
class StepSystem:
    """A step's linear system, solved for any μ. Rows are the constraints, then the penalised parts of the residual.

    The columns of `solutions` are H⁻¹ times the barrier's gradient for μ = 1, the cost's, and each row's.
    """

    solutions: Array  # (variables, 2 + rows)
    products: Array  # of the gradients with the solutions
    inverse: Array  # of the rows' Schur complement
    rows: Array
    constrained: int  # how many of the rows are constraints
    shift: float  # of the Hessian, to make the step go downhill
    elastic: bool  # whether the constraints are only penalised, since meeting them would take multipliers above the cap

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
    hessian: BorderedHessian | ReducedHessian,
    gradients: Array,
    rows: Array,
    constrained: int,
    *,
    mu: float,
    cap: float,
    first_shift: float,
) -> StepSystem | None:
    """Solve the step's system, with as large a shift of the Hessian as makes the step go downhill.

    `gradients` (variables, 2 + rows) are the barrier's for μ = 1, the cost's, and each row's. The first `constrained`
    of the `rows` are constraints, and `cap` bounds the norm of their multipliers. Returns None if no shift helps.
    """
    is_constraint = np.arange(len(rows)) < constrained
    violation = math.hypot(*rows[:constrained].tolist())
    shift = 0.0
    for _ in range(_MOST_SHIFTS):
        if solved := hessian.solve(shift, gradients):
            solutions, negative_in_hessian = solved
            products = gradients.T @ solutions
            for elastic in (False, True):
                compliance = violation / cap if elastic else 0.0
                schur_complement = products[2:, 2:] + np.diag(np.where(is_constraint, compliance, 1))
                inverse, negative_in_schur = _inverse(schur_complement)
                # Equal counts mean that every negative direction of the Hessian is one that the rows forbid.
                if negative_in_schur != negative_in_hessian:
                    break
                multipliers = inverse[:constrained] @ (rows - products[2:, 1] - mu * products[2:, 0])
                if elastic or math.hypot(*multipliers.tolist()) <= cap:
                    return StepSystem(solutions, products, inverse, rows, constrained, shift, elastic)
        shift = 4 * shift if shift else first_shift
    return None


def _inverse(matrix: Array) -> tuple[Array, int]:
    """The pseudo-inverse of a small, badly scaled symmetric matrix, and the number of its negative eigenvalues."""
    if not len(matrix):
        return matrix, 0
    scales = 1 / np.sqrt(np.abs(matrix.diagonal()) + 1e-200)
    values, vectors, _ = dsyev(scales[:, None] * matrix * scales)
    vectors *= scales[:, None]
    values[np.abs(values) < 1e-14] = np.inf  # rows that depend on the others
    return vectors / values @ vectors.T, int(np.count_nonzero(values < 0))
