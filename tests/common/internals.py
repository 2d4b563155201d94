"""What learning and refinement see of a problem. No other file of these checks goes behind the public interface.

`variables` are as in `cells.protocol_of`: the controls in the user's units, and the logarithm of a free duration.
The cost is the objective in the user's units. The excess is by how much each limit is broken, in its own units.
The residual is in the product's own coordinates.
"""

from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.control.program import exact_for
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.refinement.newton.expansion import Expansion
from tests.common.cells import has_free_duration


@dataclass(frozen=True)
class Episodes:
    cost: np.ndarray  # (episodes,)
    excess: np.ndarray  # (episodes, limits)
    distance: float  # of the mean residual


@dataclass(frozen=True)
class Linearisation:
    cost: float
    residual: np.ndarray
    excess: np.ndarray
    distance: float
    gradient: np.ndarray  # (variables,)
    residual_jacobian: np.ndarray  # (residual, variables)
    excess_jacobian: np.ndarray  # (limits, variables)


def learning_episodes(problem, variables, episodes):
    """Each call has the same random numbers."""
    system = system_of(problem)
    environment = system.environment()
    protocols = np.tile(_table(problem, variables), (episodes, 1, 1))
    outcome = environment.run(protocols, np.random.default_rng(0))
    costs, residual = environment.linearised(outcome.cost[:, None], outcome.residual, outcome.readings)
    # A sampled residual has the limits among its columns.
    is_limit = environment.arrival.one_sided(residual.shape[1])
    excess = np.hstack([outcome.excess, residual[:, is_limit]]) * _excess_units(system)
    distance = environment.arrival.distance(np.where(is_limit, 0, residual.mean(axis=0)))
    return Episodes(costs[:, 0] * environment.cost_unit, excess, float(distance))


def linearisation(problem, variables, *, fitted_to):
    """On the discretisation that suits the variables `fitted_to`."""
    system = system_of(problem)
    program = exact_for(system.program(), _table(problem, fitted_to))
    found = program.derivatives(_table(problem, variables))
    chain = _chain(problem, program, len(variables))
    excess_units = _excess_units(system)
    return Linearisation(
        cost=found.cost * program.cost.unit,
        residual=found.residual,
        excess=found.excess * excess_units,
        distance=float(program.arrival.distance(found.residual)),
        gradient=program.cost.unit * found.gradient @ chain,
        residual_jacobian=found.jacobian @ chain,
        excess_jacobian=excess_units[:, None] * found.excess_jacobian @ chain,
    )


def hessian_product(problem, variables, direction, residual_weights, excess_weights):
    """The Hessian of the cost plus the weighted residual and excess, times `direction`."""
    system = system_of(problem)
    table = _table(problem, variables)
    program = exact_for(system.program(), table)
    expansion = Expansion(program, table)
    rows = residual_weights[None] if len(residual_weights) else np.zeros((0, 0))
    _, curvatures = expansion.derivatives(expansion.tangents(table), program.cost.unit, rows)
    hessian, _ = curvatures(np.append(excess_weights * _excess_units(system), np.ones(len(rows))))
    chain = _chain(problem, program, len(variables))
    return hessian.times((chain @ direction).reshape(*table.shape, 1)).ravel() @ chain


def _table(problem, variables):
    """The product's form of the variables, in which every row repeats a free duration."""
    if not has_free_duration(problem):
        return np.reshape(variables, (-1, len(problem.controls)))
    rows = np.reshape(variables[:-1], (-1, len(problem.controls)))
    return np.column_stack([rows, np.full(len(rows), variables[-1])])


def _chain(problem, program, count):
    """The derivatives of the product's scaled variables by ours, (theirs, ours)."""
    return np.column_stack([(_table(problem, axis) / program.landscape.units).ravel() for axis in np.eye(count)])


def _excess_units(system):
    return np.array([requirement.size for requirement in system.goals.requirements])
