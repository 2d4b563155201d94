"""How Newton's system is laid out: in bands for variables that are a protocol's own values, and else as one matrix."""

from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.base import Variables
from shortcut_train.physics.control.spaces.shaped.variables import ShapedVariables
from shortcut_train.physics.control.spaces.variables import KnotVariables
from shortcut_train.refinement.newton.barrier import Barrier
from shortcut_train.refinement.newton.bordered import BorderedHessian
from shortcut_train.refinement.newton.condensing import Hessian, solve_symmetric
from shortcut_train.refinement.newton.dense import DenseHessian


def suits_newton(variables: Variables) -> bool:
    return isinstance(variables, KnotVariables) or (isinstance(variables, ShapedVariables) and variables.is_linear)


def layout_of(variables: Variables, inequalities: int) -> "Banded | Reduced":
    """The `variables` are followed by one more for each of the `inequalities`, which is its slack."""
    if isinstance(variables, ShapedVariables):
        return Reduced(variables, inequalities)
    assert isinstance(variables, KnotVariables)
    return Banded(variables, inequalities)


@dataclass(frozen=True)
class Additions:
    """What decides the terms that are added to the Lagrangian's Hessian."""

    x: Array
    duals: Array
    slacks: Array
    damping: Array  # for the diagonal
    sizes: Array  # typical curvatures, by which the diagonal is shifted


class Banded:
    """A step takes a time that is linear in the steps."""

    def __init__(self, variables: KnotVariables, inequalities: int) -> None:
        self.variables = variables
        self.barrier = Barrier(variables, inequalities)

    def sizes(self, by_value: Array) -> Array:
        """Each variable's own curvature, from each value's (rows, columns, 1)."""
        return self.variables.gather(by_value)[:, 0]

    def hessian(self, by_value: Hessian | DenseHessian, additions: Additions) -> BorderedHessian:
        added = self.barrier.hessian(additions.x, additions.duals, additions.slacks)
        added.diagonal[:] += additions.damping
        return BorderedHessian(by_value, self.variables, added, additions.sizes)


class Reduced:
    """The values are an offset plus S x, so the Hessian by x is Sᵀ H S."""

    def __init__(self, variables: ShapedVariables, inequalities: int) -> None:
        self.variables = variables
        self.barrier = DenseBarrier(variables, inequalities)

    def sizes(self, by_value: Array) -> Array:
        return by_value.ravel() @ self.variables.slopes**2

    def hessian(self, by_value: Hessian | DenseHessian, additions: Additions) -> "ReducedHessian":
        variables = self.variables
        count = variables.count
        matrix = self.barrier.hessian(additions.x, additions.duals, additions.slacks) + np.diag(additions.damping)
        slopes = variables.slopes.reshape(-1, len(variables.units), count)
        matrix[:count, :count] += variables.gather(by_value.times(slopes))
        return ReducedHessian(matrix, additions.sizes)


@dataclass(frozen=True)
class ReducedHessian:
    matrix: Array
    sizes: Array

    def solve(self, shift: float, right: Array) -> tuple[Array, int] | None:
        """With `shift` × the sizes added: the solutions, and the number of negative eigenvalues. None if singular."""
        return solve_symmetric(self.matrix + np.diag(shift * self.sizes), right)


class DenseBarrier:
    """It has the members of `Barrier`, for limits that may each depend on all the variables."""

    def __init__(self, variables: ShapedVariables, inequalities: int) -> None:
        self._variables = variables
        self._inequalities = inequalities
        low = np.append(variables.low, np.zeros(inequalities))
        high = np.append(variables.high, np.full(inequalities, np.inf))
        self.free = high - low > 1e-9
        below, above = (np.flatnonzero(self.free & np.isfinite(bound)) for bound in (low, high))
        self._bounded = np.append(below, above)
        self._signs = np.append(np.ones(len(below)), -np.ones(len(above)))
        self._bounds = np.append(low[below], high[above])
        self.count = max(1, len(self.slacks(np.zeros(len(low)))))

    def slacks(self, x: Array) -> Array:
        return np.append(self._signs * (x[self._bounded] - self._bounds), self._variables.constraints(x)[0])

    def changes(self, x: Array, step: Array) -> Array:
        jacobian = self._variables.constraints(x)[1]
        return np.append(self._signs * step[self._bounded], jacobian @ step[: self._variables.count])

    def gradient(self, x: Array, by_slack: Array) -> Array:
        of_bounds, of_constraints = np.split(by_slack, [len(self._bounds)])
        gradient = np.pad(of_constraints @ self._variables.constraints(x)[1], (0, self._inequalities))
        return gradient + np.bincount(self._bounded, self._signs * of_bounds, len(x))

    def hessian(self, x: Array, duals: Array, slacks: Array) -> Array:
        bounds = len(self._bounds)
        weights = duals / slacks
        jacobian = self._variables.constraints(x)[1]
        matrix = (jacobian.T * weights[bounds:]) @ jacobian - self._variables.curvature(x, duals[bounds:])
        return np.pad(matrix, (0, self._inequalities)) + np.diag(np.bincount(self._bounded, weights[:bounds], len(x)))
