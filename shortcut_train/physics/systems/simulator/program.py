"""A simulator that has no noise, as refinement sees it. Derivatives come from differences of whole episodes."""

from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Outcome
from shortcut_train.physics.control.program import Derivatives, Refinable
from shortcut_train.physics.systems.simulator.environment import SimulatorEnvironment
from shortcut_train.physics.systems.simulator.problem import SimulatorProblem

_STEP = 1e-4  # in a control's units
_EPISODES_AT_ONCE = 1024


class DeterministicEnvironment(Refinable):
    """The cost and the residual are in the `outcome_units` (1 + k,)."""

    def __init__(self, problem: SimulatorProblem, steps: int, outcome_units: Array) -> None:
        self._problem = problem
        self._outcome_units = outcome_units
        self.intervals = steps
        self._own = own = SimulatorEnvironment(problem, np.full(steps, problem.duration / steps))
        self.limits = own.limits
        self.durations = own.durations
        self.units = own.units
        self.cost_unit = float(outcome_units[0])
        self._residual_units = outcome_units[1:] if len(outcome_units) > 1 else 1.0

    def reset(self, episodes: int, rng: np.random.Generator) -> Any:
        return self._own.reset(episodes, rng)

    def step(self, states: Any, controls: Array, step: int) -> tuple[Any, Array]:
        states, cost = self._own.step(states, controls, step)
        return states, cost / self.cost_unit

    def finish(self, states: Any) -> Outcome:
        end = self._own.finish(states)
        return Outcome(end.cost / self.cost_unit, end.residual / self._residual_units)

    def run(self, protocols: Array, rng: np.random.Generator) -> Outcome:
        end = self._own.run(protocols, rng)
        return Outcome(
            self._own.linearised(end.cost[:, None])[:, 0] / self.cost_unit, end.residual / self._residual_units
        )

    def distance(self, residual: Array) -> Array:
        return self.miss(residual * self._residual_units)

    def miss(self, residual: Array) -> Array:
        return np.linalg.norm(residual, axis=-1)

    def on_steps(self, steps: int) -> Refinable:
        return DeterministicEnvironment(self._problem, steps, self._outcome_units)

    def derivatives(self, protocol: Array) -> Derivatives:
        """To second order, and one-sided at a bound, beyond which a simulator need not work."""
        limits = self.limits
        count = protocol.size
        step = np.broadcast_to(_STEP * self.units, protocol.shape)
        side = ((protocol - step < limits.low) * 1.0 - (protocol + step > limits.high)).ravel()
        shifts = np.concatenate([[0], np.where(side, side, 1), np.where(side, 2 * side, -1)])
        places = np.concatenate([[0], np.arange(count), np.arange(count)])
        parts = []
        for first in range(0, len(shifts), _EPISODES_AT_ONCE):
            moved = places[first : first + _EPISODES_AT_ONCE]
            by = shifts[first : first + _EPISODES_AT_ONCE]
            protocols = np.tile(protocol.ravel(), (len(moved), 1))
            protocols[np.arange(len(moved)), moved] += by * step.ravel()[moved]
            outcome = self.run(protocols.reshape(-1, *protocol.shape), np.random.default_rng(0))
            parts.append(np.column_stack([outcome.cost, outcome.residual]))
        here, near, far = (values.T for values in np.split(np.concatenate(parts), [1, count + 1]))
        slopes = np.where(side, side * (4 * near - far - 3 * here), near - far) / (2 * _STEP)
        return Derivatives(float(here[0, 0]), here[1:, 0], slopes[0], slopes[1:], np.zeros(0), slopes[:0])
