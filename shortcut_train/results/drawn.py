"""What the report and a result's own plot both decide about the state that they draw."""

from dataclasses import replace
from typing import TypeGuard

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.columns import Columns
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.known import KnownProblem

_ROUNDING = 1e-7  # of a spread, which is the root of a variance


def is_a_gate_alone(problem: ControlledProblem) -> TypeGuard[KnownProblem]:
    """It states no initial state, so its trajectory begins with the gate's levels evenly mixed."""
    return isinstance(problem, KnownProblem) and problem.needs_no_state


def worth_drawing(problem: ControlledProblem, columns: Columns) -> Columns:
    """An even mixture of a subspace shows the leakage. One of all levels shows nothing, since no gate changes it."""
    if not is_a_gate_alone(problem) or any(quantity.subspace for quantity in problem.quantities.values()):
        return columns
    return replace(columns, populations=(), bloch=(), variables=(), distributed=(), indexed=())


def least_range(mean: Array, spread: Array) -> float:
    """Of an axis for these, so that the rounding errors of a conserved number do not look like structure."""
    size = np.abs(mean).max()
    return 0.1 * float(spread.max() if spread.max() > _ROUNDING * size else size)
