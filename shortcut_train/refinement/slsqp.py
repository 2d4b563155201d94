"""One solve where there is a gradient and no Hessian, as for a deterministic simulator: SciPy's SLSQP."""

import contextlib
import warnings
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import minimize

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Derivatives, Refinable
from shortcut_train.refinement.activity import count_iteration
from shortcut_train.refinement.subproblem import Subproblem
from shortcut_train.refinement.variables import Slacks, Variables, slew_slacks

_ITERATIONS = 400
_PATIENCE = 40  # iterations without a gain, after which SLSQP is only stirring rounding errors


def minimise(environment: Refinable, start: Array, task: Subproblem) -> Array:
    """A local minimum near the allowed protocol `start`."""
    variables = Variables(environment.limits, environment.units)
    inequalities = environment.inequalities

    @lru_cache(maxsize=1)
    def derivatives(x: bytes) -> Derivatives:
        found = environment.derivatives(variables.protocol(np.frombuffer(x)))
        gradient, *jacobians = map(variables.jacobian, (found.gradient[None], found.jacobian, found.excess_jacobian))
        return replace(found, gradient=gradient[0], jacobian=jacobians[0], excess_jacobian=jacobians[1])

    def at(x: Array) -> Derivatives:
        return derivatives(x.tobytes())

    best = variables.of(start)
    task = task.with_unit_slopes(at(best).jacobian)
    if task.weight:
        scale = _cost_scale(environment, start, at(best))
    else:
        scale = 1 / max(float(np.linalg.norm(np.vstack([at(best).jacobian, at(best).excess_jacobian]))), 1e-6)

    def objective(x: Array) -> tuple[float, Array]:
        here = at(x)
        value = task.value(here.cost, here.residual)
        slope = task.weight * here.gradient + task.penalised @ here.residual @ task.penalised @ here.jacobian
        if not task.weight:  # unlike its square, a length keeps its slope as the target nears
            violation = environment.violation(here.excess)
            value = np.sqrt(2 * value + violation @ violation + 1e-26)
            slope = (slope + violation @ here.excess_jacobian) / value
        return scale * value, scale * slope

    def merit(x: Array) -> float:
        misses = np.append(task.constrained @ at(x).residual, task.weight * environment.violation(at(x).excess))
        return objective(x)[0] + 100 * float(np.linalg.norm(misses))

    best_merit = merit(best)
    idle = 0

    def watch(x: Array) -> None:
        nonlocal best, best_merit, idle
        count_iteration()
        now = merit(x)
        idle = 0 if now < best_merit - 1e-9 * abs(best_merit) else idle + 1
        if now < best_merit:
            best = x.copy()
            best_merit = now
        if idle >= _PATIENCE:
            raise StopIteration

    def side_conditions(kind: str, which: Array) -> list[dict[str, Any]]:
        functions = {"fun": lambda x: -at(x).excess[which], "jac": lambda x: -at(x).excess_jacobian[which]}
        return [{"type": kind, **functions}] if task.weight and which.any() else []

    arrive = {
        "type": "eq",
        "fun": lambda x: task.constrained @ at(x).residual,
        "jac": lambda x: task.constrained @ at(x).jacobian,
    }
    constraints = [arrive] * bool(len(task.constrained)) + _slew_constraints(variables)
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
    return environment.limits.clip(variables.protocol(best))


def _slew_constraints(variables: Variables) -> list[dict[str, Any]]:
    if not (parts := [part for part in slew_slacks(variables) if len(part.later)]):
        return []
    slacks = Slacks.join(parts)
    own = np.eye(variables.count + 1, variables.count)
    matrix = slacks.sign[:, None] * (own[slacks.later] - own[slacks.earlier])

    def by_time(x: Array) -> Array:
        return slacks.rate * (variables.duration(x) if variables.free_duration else 0)

    def jacobian(x: Array) -> Array:
        return matrix + np.outer(by_time(x) * variables.units[-1], own[-2])

    return [{"type": "ineq", "fun": lambda x: slacks.offset + matrix @ x + by_time(x), "jac": jacobian}]


def _cost_scale(environment: Refinable, protocol: Array, here: Derivatives) -> float:
    """The inverse of the cost's typical curvature, as SLSQP starts from a Hessian of 1."""
    rng = np.random.default_rng(0)
    limits = environment.limits
    moves = np.minimum(0.1 * environment.units, np.minimum(protocol - limits.low, limits.high - protocol))
    moves[:, len(limits.names) :] = 0  # a free duration is the same in every row
    directions = 4 if environment.state_size <= 64 else 1  # for a large state, each costs about one iteration
    moves = moves * rng.choice([-1, 1], size=(directions, *protocol.shape))
    costs = environment.run(np.concatenate([protocol + moves, protocol - moves]), rng).cost
    curvature = 2 * abs(costs.mean() - here.cost) / max(np.sum((moves[0] / environment.units) ** 2), 1e-2)
    return 1 / max(curvature, float(np.linalg.norm(here.gradient)) / np.sqrt(protocol.size) / 10, 1e-300)
