"""One solve where there is a gradient and no Hessian, as for a deterministic simulator: SciPy's SLSQP."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.objective import MEANINGLESS
from shortcut_train.physics.control.program import Derivatives, Pieces, Program
from shortcut_train.physics.control.spaces.base import Variables
from shortcut_train.refinement.differences import by_few_variables
from shortcut_train.refinement.running.activity import count_iteration
from shortcut_train.refinement.running.clock import out_of_time
from shortcut_train.refinement.subproblem import Subproblem

_ITERATIONS = 400
_PATIENCE = 40  # iterations without a gain, after which SLSQP is only stirring rounding errors
_RECENT = 10  # iterations, over which a gain is judged to be slight
_SHORTER = 4.0 ** -np.arange(1, 9)  # the shares of a move that are tried where it ends at a cost that diverges


def minimise(program: Program, start: Array, task: Subproblem) -> Array:
    """A local minimum near the allowed protocol `start`.

    Where the cost is the largest of some pieces, a bound on them all is one more variable, and stands for the cost.
    """
    variables = program.space.variables(program.landscape.units)
    inequalities = program.side_conditions.inequalities

    @lru_cache(maxsize=1)
    def derivatives(packed: bytes) -> Derivatives:
        x = np.frombuffer(packed)
        if found := by_few_variables(program, variables, x):
            return found
        return _by_the_variables(program.derivatives(variables.values(x)), variables.at(x))

    def at(x: Array) -> Derivatives:
        return derivatives(x[: variables.count].tobytes())

    best = variables.of(start)
    task = task.with_unit_slopes(at(best).jacobian)
    if task.weight:
        scale = _cost_scale(program, variables, start, at(best))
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
    merits = [best_merit]

    def has_levelled_off() -> bool:
        """Whether it is good enough to be compared with other starts. One that must arrive is never cut short."""
        if not program.accuracy.slight_gain or len(merits) <= _RECENT:
            return False
        here = at(best)
        if len(here.residual) or len(here.excess):
            return False
        left = min(abs(here.cost), here.cost - program.cost.least)
        return merits[-1 - _RECENT] - merits[-1] < program.accuracy.slight_gain * scale * left

    def watch(x: Array) -> None:
        nonlocal best, best_merit, idle
        count_iteration(program, lambda: variables.values(best))
        now = merit(x)
        idle = 0 if now < best_merit - 1e-9 * abs(best_merit) else idle + 1
        if now < best_merit:
            best = x.copy()
            best_merit = now
        merits.append(best_merit)
        if idle >= _PATIENCE or out_of_time() or (not idle and has_levelled_off()):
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
    constraints += side_conditions("eq", ~inequalities) + side_conditions("ineq", inequalities)
    stated = _Stated(objective, best, np.column_stack([variables.low, variables.high]), constraints)
    if task.weight and at(best).pieces:
        stated = _with_a_bound(stated, lambda x: _excess_of_pieces(at(x), scale * task.weight))
    # SciPy 1.15 lets the callback's StopIteration through, and warns when it clips a rounding error at a bound.
    with contextlib.suppress(StopIteration), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        found = minimize(
            stated.objective,
            stated.start,
            jac=True,
            method="SLSQP",
            bounds=stated.bounds,
            constraints=stated.constraints,
            callback=lambda x: watch(x[: variables.count]),
            options={"maxiter": _ITERATIONS, "ftol": 1e-10},
        )
        best = found.x if found.success else best
    return program.space.project(variables.values(best))


def _by_the_variables(found: Derivatives, variables: Variables) -> Derivatives:
    gradient, jacobian, excess = map(variables.jacobian, (found.gradient[None], found.jacobian, found.excess_jacobian))
    pieces = found.pieces and Pieces(found.pieces.costs, variables.jacobian(found.pieces.gradients))
    return replace(found, gradient=gradient[0], jacobian=jacobian, excess_jacobian=excess, pieces=pieces)


class _Stated(NamedTuple):
    """A problem as SLSQP takes it."""

    objective: Callable[[Array], tuple[float, Array]]  # with its gradient
    start: Array
    bounds: Array  # (variables, 2)
    constraints: list[dict[str, Any]]


def _excess_of_pieces(here: Derivatives, scale: float) -> Pieces:
    """What the objective would gain if each piece took the place of the cost, which is the largest."""
    assert here.pieces is not None
    return Pieces(scale * (here.pieces.costs - here.cost), scale * (here.pieces.gradients - here.gradient))


def _with_a_bound(stated: _Stated, excess_at: Callable[[Array], Pieces]) -> _Stated:
    """The least s, such that s is at least what the objective is with each piece for the cost. It follows x."""

    def room(x: Array) -> Array:
        return x[-1] - stated.objective(x[:-1])[0] - excess_at(x[:-1]).costs

    def slopes_of_room(x: Array) -> Array:
        gradients = stated.objective(x[:-1])[1] + excess_at(x[:-1]).gradients
        return np.column_stack([-gradients, np.ones(len(gradients))])

    def without_it(constraint: dict[str, Any]) -> dict[str, Any]:
        return {
            "type": constraint["type"],
            "fun": lambda x: constraint["fun"](x[:-1]),
            "jac": lambda x: np.pad(constraint["jac"](x[:-1]), ((0, 0), (0, 1))),
        }

    return _Stated(
        lambda x: (x[-1], np.eye(1, len(x), len(x) - 1)[0]),
        np.append(stated.start, stated.objective(stated.start)[0]),
        np.vstack([stated.bounds, [-np.inf, np.inf]]),
        [*map(without_it, stated.constraints), {"type": "ineq", "fun": room, "jac": slopes_of_room}],
    )


def _limits_of_the_space(variables: Variables, start: Array) -> list[dict[str, Any]]:
    """SLSQP's constraints for the limits that are no bounds, such as slew limits."""
    if not len(variables.constraints(start)[0]):
        return []
    return [
        {"type": "ineq", "fun": lambda x: variables.constraints(x)[0], "jac": lambda x: variables.constraints(x)[1]}
    ]


def _cost_scale(program: Program, variables: Variables, protocol: Array, here: Derivatives) -> float:
    """The inverse of the cost's typical curvature, as SLSQP starts from a Hessian of 1."""
    rng = np.random.default_rng(0)
    limits = program.space.limits
    if limits.shaping:
        return _cost_scale_by_variables(program, variables, protocol, here)
    moves = np.minimum(0.1 * program.landscape.units, np.minimum(protocol - limits.low, limits.high - protocol))
    moves[:, len(limits.names) :] = 0  # a free duration is the same in every row
    directions = 4 if program.landscape.effort <= 64 else 1  # for a large state, each costs about one iteration
    moves = moves * rng.choice([-1, 1], size=(directions, *protocol.shape))
    costs, share = _costs_nearby(
        program, here, lambda share: np.concatenate([protocol + share * moves, protocol - share * moves])
    )
    square = share**2 * max(np.sum((moves[0] / program.landscape.units) ** 2), 1e-2)
    curvature = 2 * abs(costs.mean() - here.cost) / square
    return 1 / max(curvature, float(np.linalg.norm(here.gradient)) / np.sqrt(protocol.size) / 10, 1e-300)


def _cost_scale_by_variables(program: Program, variables: Variables, protocol: Array, here: Derivatives) -> float:
    """The same where one variable moves many values."""
    x = variables.of(protocol)
    sizes = np.minimum(0.1, np.minimum(x - variables.low, variables.high - x))
    moves = sizes * np.random.default_rng(0).choice([-1, 1], size=(2, len(x)))

    def around(share: float) -> Array:
        return np.array([variables.values(moved) for moved in (x, *(x + share * moves), *(x - share * moves))])

    costs, share = _costs_nearby(program, here, around)
    curvature = 2 * abs(costs[1:].mean() - costs[0]) / (share**2 * max(sizes @ sizes, 1e-2))
    return 1 / max(curvature, float(np.linalg.norm(here.gradient)) / np.sqrt(len(x)), 1e-300)


def _costs_nearby(program: Program, here: Derivatives, around: Callable[[float], Array]) -> tuple[Array, float]:
    """The costs of the protocols `around` this one, at a share of the usual distance; and that share.

    The mark of a cost that diverges would pass for a huge curvature, and SLSQP would end with its first, tiny step.
    """
    costs = program.estimate(around(1.0)).cost
    if here.cost < MEANINGLESS <= costs.max():
        for share in _SHORTER:
            if (nearer := program.estimate(around(share)).cost).max() < MEANINGLESS:
                return nearer, share
    return costs, 1.0
