"""One solve where there is a gradient and no Hessian, as for a deterministic simulator: SciPy's SLSQP."""

import contextlib
import warnings
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import minimize

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Derivatives, Program
from shortcut_train.physics.control.spaces.base import Variables
from shortcut_train.refinement.running.activity import count_iteration
from shortcut_train.refinement.running.clock import out_of_time
from shortcut_train.refinement.subproblem import Subproblem

_ITERATIONS = 400
_PATIENCE = 40  # iterations without a gain, after which SLSQP is only stirring rounding errors


def minimise(program: Program, start: Array, task: Subproblem) -> Array:
    """A local minimum near the allowed protocol `start`."""
    variables = program.space.variables(program.landscape.units)
    inequalities = program.side_conditions.inequalities

    @lru_cache(maxsize=1)
    def derivatives(x: bytes) -> Derivatives:
        found = program.derivatives(variables.values(np.frombuffer(x)))
        gradient, *jacobians = map(variables.jacobian, (found.gradient[None], found.jacobian, found.excess_jacobian))
        return replace(found, gradient=gradient[0], jacobian=jacobians[0], excess_jacobian=jacobians[1])

    def at(x: Array) -> Derivatives:
        return derivatives(x.tobytes())

    best = variables.of(start)
    task = task.with_unit_slopes(at(best).jacobian)
    if task.weight:
        scale = _cost_scale(program, start, at(best))
    else:
        scale = 1 / max(float(np.linalg.norm(np.vstack([at(best).jacobian, at(best).excess_jacobian]))), 1e-6)

    def objective(x: Array) -> tuple[float, Array]:
        here = at(x)
        value = task.value(here.cost, here.residual)
        slope = task.weight * here.gradient + task.penalised @ here.residual @ task.penalised @ here.jacobian
        if not task.weight:  # unlike its square, a length keeps its slope as the target nears
            violation = program.side_conditions.violation(here.excess)
            value = np.sqrt(2 * value + violation @ violation + 1e-26)
            slope = (slope + violation @ here.excess_jacobian) / value
        return scale * value, scale * slope

    def merit(x: Array) -> float:
        misses = np.append(
            task.constrained @ at(x).residual, task.weight * program.side_conditions.violation(at(x).excess)
        )
        return objective(x)[0] + 100 * float(np.linalg.norm(misses))

    best_merit = merit(best)
    idle = 0

    def watch(x: Array) -> None:
        nonlocal best, best_merit, idle
        count_iteration(program, lambda: variables.values(best))
        now = merit(x)
        idle = 0 if now < best_merit - 1e-9 * abs(best_merit) else idle + 1
        if now < best_merit:
            best = x.copy()
            best_merit = now
        if idle >= _PATIENCE or out_of_time():
            raise StopIteration

    def side_conditions(kind: str, which: Array) -> list[dict[str, Any]]:
        functions = {"fun": lambda x: -at(x).excess[which], "jac": lambda x: -at(x).excess_jacobian[which]}
        return [{"type": kind, **functions}] if task.weight and which.any() else []

    arrive = {
        "type": "eq",
        "fun": lambda x: task.constrained @ at(x).residual,
        "jac": lambda x: task.constrained @ at(x).jacobian,
    }
    constraints = _limits_of_the_space(variables, best)
    if len(task.constrained):
        constraints.insert(0, arrive)
    # SciPy 1.15 lets the callback's StopIteration through, and warns when it clips a rounding error at a bound.
    with contextlib.suppress(StopIteration), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        found = minimize(
            objective,
            best,
            jac=True,
            method="SLSQP",
            bounds=np.column_stack([variables.low, variables.high]),
            constraints=constraints + side_conditions("eq", ~inequalities) + side_conditions("ineq", inequalities),
            callback=watch,
            options={"maxiter": _ITERATIONS, "ftol": 1e-10},
        )
        best = found.x if found.success else best
    return program.space.project(variables.values(best))


def _limits_of_the_space(variables: Variables, start: Array) -> list[dict[str, Any]]:
    """SLSQP's constraints for the limits that are no bounds, such as slew limits."""
    if not len(variables.constraints(start)[0]):
        return []
    return [
        {"type": "ineq", "fun": lambda x: variables.constraints(x)[0], "jac": lambda x: variables.constraints(x)[1]}
    ]


def _cost_scale(program: Program, protocol: Array, here: Derivatives) -> float:
    """The inverse of the cost's typical curvature, as SLSQP starts from a Hessian of 1."""
    rng = np.random.default_rng(0)
    limits = program.space.limits
    moves = np.minimum(0.1 * program.landscape.units, np.minimum(protocol - limits.low, limits.high - protocol))
    moves[:, len(limits.names) :] = 0  # a free duration is the same in every row
    directions = 4 if program.landscape.effort <= 64 else 1  # for a large state, each costs about one iteration
    moves = moves * rng.choice([-1, 1], size=(directions, *protocol.shape))
    costs = program.estimate(np.concatenate([protocol + moves, protocol - moves])).cost
    curvature = 2 * abs(costs.mean() - here.cost) / max(np.sum((moves[0] / program.landscape.units) ** 2), 1e-2)
    return 1 / max(curvature, float(np.linalg.norm(here.gradient)) / np.sqrt(protocol.size) / 10, 1e-300)
