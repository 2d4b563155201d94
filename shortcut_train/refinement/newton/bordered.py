"""The Hessian by all variables: the protocol's values, a free duration, and the slack of each inequality.

The duration acts on every step, so it borders the values' Hessian with one dense row. Its Schur complement costs one
more right-hand side, and the time stays linear in the steps.
"""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.variables import KnotVariables
from shortcut_train.refinement.newton.barrier import Curvature
from shortcut_train.refinement.newton.condensing import Hessian
from shortcut_train.refinement.newton.dense import DenseHessian

FIXED = 1e30  # a curvature, over the usual one, that keeps a variable where it is


class BorderedHessian:
    def __init__(
        self, hessian: Hessian | DenseHessian, variables: KnotVariables, added: Curvature, sizes: Array
    ) -> None:
        """`sizes` are typical curvatures, one for each variable."""
        self._hessian = hessian
        self._variables = variables
        self._added = added
        self._sizes = sizes
        self._bordered = variables.count > variables.banded
        if self._bordered:
            longer = np.zeros((variables.shape[0], len(variables.units), 1))
            longer[:, -1] = 1
            self._border = variables.gather(hessian.times(longer))[:, 0]
            self._border += 0 if added.across is None else added.across[: variables.count]

    def solve(self, shift: float, right: Array) -> tuple[Array, int] | None:
        """With `shift` × the sizes added: the solutions, and the number of negative eigenvalues. None if singular."""
        variables = self._variables
        diagonal = self._added.diagonal + shift * self._sizes
        values = variables.banded
        count = variables.count
        sides = np.column_stack([right[:values], self._border[:values]]) if self._bordered else right[:values]
        beside = None if self._added.beside is None else self._in_rows(self._added.beside[:values], 0)
        pinned = FIXED * self._sizes[:count].max()
        found = self._hessian.solve(self._in_rows(diagonal[:values], pinned), beside, self._in_rows(sides, 0))
        if found is None:
            return None
        solutions = found[0][:, : variables.shape[1]].reshape(values, -1)
        negative = found[1]
        if self._bordered:
            border = self._border[:values]
            moved = solutions[:, -1:]
            solutions = solutions[:, :-1]
            if not (pivot := float(self._border[values] + diagonal[values] - border @ moved[:, 0])):
                return None
            longer = (right[values] - border @ solutions) / pivot
            solutions = np.vstack([solutions - moved * longer, longer])
            negative = negative + (pivot < 0)
        if len(right) > count:
            solutions = np.vstack([solutions, right[count:] / diagonal[count:, None]])
        return solutions, negative

    def _in_rows(self, by_value: Array, of_the_duration: float) -> Array:
        rows = by_value.reshape(*self._variables.shape, *by_value.shape[1:])
        if not self._bordered:
            return rows
        return np.concatenate([rows, np.full_like(rows[:, :1], of_the_duration)], axis=1)
