"""One start of the direct solve: SLSQP on the environment's derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.environments.model import Derivatives, ModelEnvironment
from shortcut_train.refinement.directions import movable_directions

_EXACT = 1e-9
_ITERATIONS = 400
_PATIENCE = 40  # iterations without a gain, after which SLSQP is only stirring rounding errors


@dataclass(frozen=True)
class Solution:
    protocol: Array  # (steps, controls)
    cost: float
    distance: float


class DirectSolver:
    """Works on x = protocol/units, flattened, so that laboratory units change nothing."""

    def __init__(self, environment: ModelEnvironment) -> None:
        self.environment, limits = environment, environment.limits
        self._shape = (environment.steps, len(environment.units))
        self._units = np.tile(environment.units, environment.steps)
        self._low, self._high = limits.lowest.ravel() / self._units, limits.highest.ravel() / self._units
        self._last: tuple[bytes, Derivatives] | None = None
        self.directions = movable_directions(environment)
        self._held = self.directions.rows
        self.goal = _EXACT  # the distance at which a solution counts as having arrived

    def release_weak_directions(self, start: Array, allowed: float) -> None:
        """Leave the weakest directions free, if the state then still ends within `allowed` of the target.

        Removing a last 1e-7 from a direction that the controls barely move can double the cost.
        """
        every = self.directions.rows
        for count in range(self.directions.strong, self.directions.independent)[:3]:
            self._held = every[:count]
            if self.solve(start).distance <= allowed:
                self.goal = allowed
                return
        self._held = every

    def solve(self, start: Array) -> Solution:
        """The least cost near `start`, with the residual held at 0 in every independent direction."""
        x = self._flat(start)
        scale, directions = self._cost_scale(x), self._held[: self.directions.independent]
        # Each constraint gets unit slope, in so far as the start shows one.
        turn, slopes, _ = np.linalg.svd(directions @ self._at(x).jacobian, full_matrices=False)
        rows = turn.T @ directions / np.maximum(slopes, 1e-3 * slopes.max(initial=1e-6))[:, None]
        arrive = {
            "type": "eq",
            "fun": lambda x: rows @ self._at(x).residual,
            "jac": lambda x: rows @ self._at(x).jacobian,
        }

        def merit(x: Array) -> float:
            return scale * self._at(x).cost + 100 * float(np.linalg.norm(rows @ self._at(x).residual))

        x = self._minimise(lambda at: (scale * at.cost, scale * at.gradient), x, merit, [arrive] if len(rows) else [])
        return self._solution(self._land(x))

    def approach(self, start: Array) -> Solution:
        """The shortest residual near `start`, whatever it costs."""
        x = self._flat(start)
        scale = 1 / max(float(np.linalg.norm(self._at(x).jacobian)), 1e-6)

        def length(at: Derivatives) -> tuple[float, Array]:
            # Unlike its square, the length keeps its slope as the target nears.
            value = float(np.sqrt(at.residual @ at.residual + 1e-26))
            return scale * value, scale * at.residual @ at.jacobian / value

        return self._solution(self._land(self._minimise(length, x, lambda x: length(self._at(x))[0], [])))

    def compromise(self, start: Array, penalty: float) -> Solution:
        """The least cost + `penalty` × |residual|² near `start`."""
        x = self._flat(start)
        scale = self._cost_scale(x)

        def total(at: Derivatives) -> tuple[float, Array]:
            pull = penalty * at.residual
            return scale * (at.cost + float(pull @ at.residual)), scale * (at.gradient + 2 * pull @ at.jacobian)

        return self._solution(self._minimise(total, x, lambda x: total(self._at(x))[0], []))

    def _minimise(
        self,
        objective: Callable[[Derivatives], tuple[float, Array]],
        x: Array,
        merit: Callable[[Array], float],
        constraints: list[dict[str, Any]],
    ) -> Array:
        best, best_merit, idle = x, merit(x), 0

        def watch(x: Array) -> None:
            nonlocal best, best_merit, idle
            now = merit(x)
            idle = 0 if now < best_merit - 1e-9 * abs(best_merit) else idle + 1
            if now < best_merit:
                best, best_merit = x.copy(), now
            if idle >= _PATIENCE:
                raise StopIteration

        found = minimize(
            lambda x: objective(self._at(x))[0],
            x,
            jac=lambda x: objective(self._at(x))[1],
            method="SLSQP",
            bounds=np.column_stack([self._low, self._high]),
            constraints=constraints + self._slew_constraints(),
            callback=watch,
            options={"maxiter": _ITERATIONS, "ftol": 1e-10},
        )
        return found.x if found.success else best

    def _slew_constraints(self) -> list[dict[str, Any]]:
        """Limits on the changes between steps. Those at the two ends are in the bounds already."""
        count, size = self._shape[1], len(self._units)
        most = np.tile(self.environment.limits.max_change, self._shape[0] - 1) / self._units[count:]
        limited = np.isfinite(most)
        if not limited.any():
            return []
        changes = (np.eye(size, k=count) - np.eye(size))[:-count][limited]
        matrix, most = np.vstack([changes, -changes]), np.tile(most[limited], 2)
        return [{"type": "ineq", "fun": lambda x: most - matrix @ x, "jac": lambda x: -matrix}]

    def _land(self, x: Array) -> Array:
        """Newton steps of least length, which remove what is left of the residual without leaving the limits."""
        x = self._flat(x.reshape(self._shape) * self.environment.units)
        for _ in range(6):
            at = self._at(x)
            miss = np.linalg.norm(self._held @ at.residual)
            if miss < 1e-14:
                break
            free = (x > self._low + 1e-9) & (x < self._high - 1e-9)
            step = np.linalg.lstsq(self._held @ at.jacobian * free, self._held @ at.residual, rcond=1e-9)[0]
            moved = self._flat((x - step).reshape(self._shape) * self.environment.units)
            if np.linalg.norm(self._held @ self._at(moved).residual) >= miss:
                break
            x = moved
        return x

    def _cost_scale(self, x: Array) -> float:
        """The inverse of the cost's typical curvature, as SLSQP starts from a Hessian of 1."""
        signs = np.random.default_rng(0).choice([-0.1, 0.1], size=(4, len(x)))
        around = np.vstack([x + signs, x - signs, x]) * self._units
        costs = self.environment.run(around.reshape(-1, *self._shape)).cost
        curvature = abs(costs[:-1].mean() - costs[-1]) * 2 / (0.01 * len(x))
        return 1 / max(curvature, np.linalg.norm(self._at(x).gradient) / np.sqrt(len(x)) / 10, 1e-12)

    def _flat(self, protocol: Array) -> Array:
        return self.environment.limits.clip(protocol).ravel() / self._units

    def _at(self, x: Array) -> Derivatives:
        if self._last is None or self._last[0] != x.tobytes():
            at = self.environment.derivatives((x * self._units).reshape(self._shape))
            scaled = Derivatives(at.cost, at.residual, at.gradient * self._units, at.jacobian * self._units)
            self._last = x.tobytes(), scaled
        return self._last[1]

    def _solution(self, x: Array) -> Solution:
        return measure(self.environment, self.environment.limits.clip((x * self._units).reshape(self._shape)))


def measure(environment: ModelEnvironment, protocol: Array) -> Solution:
    outcome = environment.run(protocol[None])
    return Solution(protocol, float(outcome.cost[0]), float(environment.distance(outcome.residual)[0]))
