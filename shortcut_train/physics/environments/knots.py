"""What all environments with ramps share.

A protocol's rows are its knots. So an episode has one step more than the problem: the first takes no time, and only
sets the first knot.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.environments.base import Outcome
from shortcut_train.physics.environments.model import ModelEnvironment

# Takes states (batch, size + 2) along ramps (batch, 2 × controls) of one duration.
Rule = Callable[[Array, Array, float], Array]


class Knots(ModelEnvironment):
    ramped = True

    @property
    @abstractmethod
    def _rule(self) -> Rule:
        """The one that `run` and `step` use."""

    def arguments(self, protocols: Array) -> Array:
        before = np.concatenate([protocols[..., :1, :], protocols[..., :-1, :]], axis=-2)
        return np.concatenate([before, protocols], axis=-1)

    def gather(self, by_argument: Array) -> Array:
        count = len(self.units)
        by_value = by_argument[:, count:].copy()
        by_value[:-1] += by_argument[1:, :count]
        return by_value

    def path(self, protocol: Array) -> Array:
        return self.path_along(self.arguments(protocol)[1:])

    def run(self, protocols: Array, rng: np.random.Generator | None = None) -> Outcome:
        return self.outcome(self._follow(self._rule, protocols))

    def _follow(self, rule: Rule, protocols: Array) -> Array:
        states, ramps = super().reset(len(protocols)), self.arguments(protocols)
        for step in range(1, self.steps):
            states = rule(states, ramps[:, step], self.durations[step])
        return states

    # Step by step, the last knot goes along with the states.

    def reset(self, episodes: int, rng: np.random.Generator | None = None) -> Any:
        return super().reset(episodes), None

    def step(self, states: Any, controls: Array, step: int) -> tuple[Any, Array]:
        before, knot = states
        after = self._rule(before, np.hstack([knot, controls]), self.durations[step]) if step else before
        return (after, controls), self._step_cost(before, after, step)

    def finish(self, states: Any) -> Outcome:
        return super().finish(states[0])

    def observe(self, states: Any) -> Array:
        return super().observe(states[0])
