"""Any problem as a Gymnasium environment, for other RL libraries. Needs the `gym` extra."""

from typing import Any

import gymnasium
import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.loading import load_problem
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import observation_size
from shortcut_train.physics.problem.features import Feature, refusal
from shortcut_train.physics.problem.large_operators import LARGEST_NUMBER
from shortcut_train.physics.systems.catalogue import AnyProblem, system_of
from shortcut_train.physics.text import PathLike

__all__ = ["GymEnvironment"]


_REFUSED = {
    Feature.STATIONARY: 'A Gymnasium episode ends, and a stationary rule never does. Use target = "free".',
    Feature.FREE_DURATION: "A Gymnasium episode has steps of a fixed length. Remove duration_bounds.",
    Feature.SHAPED: f"A Gymnasium episode chooses one step at a time, and so cannot have {Feature.SHAPED.value}.",
}


class GymEnvironment(gymnasium.Env[Array, Array]):
    """A problem as a Gymnasium environment, in which one episode is one protocol.

    An action has an entry in [−1, 1] for each control, which is mapped linearly onto that control's bounds.

    An observation is the state, followed by the time scaled to [−1, 1]. A simulator's state is hidden, so it gives only
    the time, unless `observe` is set. It then gives what its own method `observe` returns, unscaled.

    A step's reward is minus its cost. The last step also subtracts `arrival_weight` × (Δd + the violations of any
    conditions), and the whole objective if that is a formula. Its info has the `objective`, `distance` and `protocol`.
    """

    def __init__(
        self, problem: AnyProblem | PathLike = "classical", *, arrival_weight: float = 9.0, observe: bool = False
    ) -> None:
        self._problem = load_problem(problem)
        system = system_of(self._problem, feedback=observe)
        self._environment = system.environment()
        if not self._environment.per_episode:
            raise InputError(
                "minimize is a formula of many episodes' costs, and Gymnasium rewards each one. Remove it."
            )
        if reason := refusal(self._problem, _REFUSED):
            raise InputError(reason)
        self._arrival_weight = arrival_weight
        self._states: Any = None
        self._values: list[Array] = []
        self._cost = 0.0
        self.action_space = gymnasium.spaces.Box(-1, 1, (len(self._problem.controls),), np.float32)
        self.observation_space = gymnasium.spaces.Box(-1, 1, (observation_size(self._environment) + 1,), np.float32)
        self._measured: Array | None = None
        if observe:
            system.method.check_observed()
            self._measured = self._environment.measure(self._environment.reset(1, np.random.default_rng(0)))[0]
            limit = np.append(np.full_like(self._measured, LARGEST_NUMBER), 1)
            self.observation_space = gymnasium.spaces.Box(-limit, limit, dtype=np.float64)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._states = self._environment.reset(1, self.np_random)
        self._values = []
        self._cost = 0.0
        return self._observe(), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        environment = self._environment
        limits = self._environment.space.limits
        step = len(self._values)
        if self._states is None or step == environment.space.steps.rows:
            raise gymnasium.error.ResetNeeded("No episode is running. Call reset() first.")
        shares = (np.real(action).astype(float).reshape(-1) + 1) / 2
        if np.iscomplex(action).any() or shares.shape != limits.low.shape or not np.isfinite(shares).all():
            raise InputError(
                f"The action is {action!r}. Give a finite real number for each of {len(limits.low)} controls."
            )
        previous = self._values[-1] if step else limits.initial
        wished = limits.low + shares * (limits.high - limits.low)
        self._values.append(environment.space.project_row(wished, step, previous, self._values[0] if step else None))
        self._states, cost = environment.step(self._states, self._values[-1][None], step)
        self._cost += float(cost[0])
        if step + 1 < environment.space.steps.rows:
            return self._observe(), -float(cost[0]), False, False, {}
        end = environment.finish(self._states)
        distance = float(environment.arrival.distance(end.residual)[0])
        info = {
            "objective": (self._cost + float(end.cost[0])) * environment.cost_unit,
            "distance": distance,
            "protocol": environment.space.protocol(np.array(self._values)),
        }
        penalty = self._arrival_weight * (
            distance + float(np.abs(environment.side_conditions.violation(end.excess)).sum())
        )
        return self._observe(), -float(cost[0] + end.cost[0]) - penalty, True, False, info

    def _observe(self) -> Array:
        time = 2 * len(self._values) / self._environment.space.steps.rows - 1
        if self._measured is not None:
            if time < 1:  # no step follows the last, so nothing is measured
                self._measured = self._environment.measure(self._states, len(self._measured))[0]
            return np.append(self._measured, time)
        return np.append(self._environment.observe(self._states, 1)[0], time).clip(-1, 1).astype(np.float32)
