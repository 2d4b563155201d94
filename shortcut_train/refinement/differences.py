"""First derivatives by differences of whole protocols, where a few variables set all the values, as those of a form do.

A program differentiates each step by its p arguments, on about p² places. That is wasted on fewer than p variables.
"""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Derivatives, Program
from shortcut_train.physics.control.spaces.base import Limits, Variables
from shortcut_train.physics.control.spaces.shaped.variables import ShapedVariables
from shortcut_train.refinement.newton.expansion import Expansion

_STEP = 1e-4  # the largest change of a value, in its units
# Formulas of second order: the two multiples of the step, and the weights on the changes there.
_FORMULAS = [((1, -1), (0.5, -0.5)), ((1, 2), (2.0, -0.5)), ((-1, -2), (-2.0, 0.5))]


def by_few_variables(program: Program, variables: Variables, x: Array) -> Derivatives | None:
    """The derivatives by x. They are None if the program's own are cheaper, or if the bounds leave no room."""
    arguments = program.space.steps.knots * len(variables.units)
    if not (isinstance(variables, ShapedVariables) and program.second_order and variables.count <= arguments):
        return None
    values = variables.values(x)
    directions = variables.at(x).slopes.T.reshape(-1, *values.shape)
    largest = np.abs(directions).max(axis=(1, 2))
    steps = max(_STEP, np.cbrt(program.accuracy.cost_rounding)) / np.where(largest > 0, largest, 1)
    moves = directions * steps[:, None, None] * variables.units
    formulas = [formula for move in moves if (formula := _formula_within(program.space.limits, values, move))]
    if len(formulas) < len(moves):
        return None

    expansion = Expansion(program, values)  # whose discretisation is the same for all these protocols

    def figures(protocol: Array) -> Array:
        outcome = expansion.outcome(protocol, None)
        return np.hstack([outcome.cost, outcome.residual, outcome.excess])

    here = figures(values)
    changes = [
        np.dot(weights, [figures(values + multiple * move) - here for multiple in multiples])
        for move, (multiples, weights) in zip(moves, formulas, strict=True)
    ]
    edges = [1, len(here) - program.side_conditions.count]
    cost, residual, excess = np.split(here, edges)
    gradient, jacobian, excess_jacobian = np.split(np.transpose(changes) / steps, edges)
    return Derivatives(float(cost[0]), residual, gradient[0], jacobian, excess, excess_jacobian)


def _formula_within(limits: Limits, values: Array, move: Array) -> tuple[tuple[int, int], tuple[float, float]] | None:
    """The first that keeps to the bounds, beyond which a problem's formulas may mean nothing."""
    for multiples, weights in _FORMULAS:
        moved = values + np.multiply.outer(multiples, move)
        if np.all((limits.low <= moved) & (moved <= limits.high)):
            return multiples, weights
    return None
