"""What learning sees of any system: batches of episodes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.knots import Limits


@dataclass(frozen=True)
class Outcome:
    """How each episode of a batch ended."""

    cost: Array  # (episodes,): Σ, βW or a simulator's own cost
    residual: Array  # (episodes, k): what must vanish in the mean; k = 0 for a free target
    entropy_production: Array | None = None
    side_conditions: Array | None = None

    @property
    def excess(self) -> Array:
        """(episodes, m): for each bound of a side condition, what must be 0, or at most 0 for an inequality."""
        return self.residual[..., :0] if self.side_conditions is None else self.side_conditions


class Environment(ABC):
    """Runs a batch of episodes in step. Controls are (episodes, controls), in the problem's own units."""

    limits: Limits
    durations: Array  # (steps,): for each row of a protocol, the time until the next is chosen
    units: Array  # (controls,): the change of each control that matters
    precession_units: Array | float = np.inf  # the change that rotates the state by a further radian within a step
    cost_unit = 1.0  # the objective that a cost of 1 stands for
    distance_unit = 1.0  # a Δd that is far from arrival
    inequalities: Array = np.zeros(0, dtype=bool)  # (m,): which entries of the excess may be below 0
    one_sided: Array | bool = False  # (k,): likewise for a sampled residual, which holds the side conditions too
    per_episode = True  # whether the objective is the mean of a cost that each episode has by itself

    @property
    def steps(self) -> int:
        return len(self.durations)

    @property
    def first_guess(self) -> Array:
        """The protocol at which learning begins."""
        return self.limits.first_guess

    @abstractmethod
    def reset(self, episodes: int, rng: np.random.Generator) -> Any:
        """The starting states. `rng` gives all the randomness of these episodes."""

    @abstractmethod
    def step(self, states: Any, controls: Array, step: int) -> tuple[Any, Array]:
        """The states after step number `step`, and its cost."""

    @abstractmethod
    def finish(self, states: Any) -> Outcome:
        """The cost of the last jump to the final controls, and the residual."""

    @abstractmethod
    def distance(self, residual: Array) -> Array:
        """Δd of residuals (..., k)."""

    def violation(self, excess: Array) -> Array:
        """The part of the excess (..., m) that is not allowed."""
        return np.where(self.inequalities, np.maximum(excess, 0), excess)

    def exploration_noise(self, seed: list[int], shape: tuple[int, ...]) -> Array:
        """Standard normal numbers. Where episodes are very cheap, it pays to draw them in a faster way."""
        return np.random.default_rng(seed).standard_normal(shape, dtype=np.float32)

    def linearised(self, costs: Array) -> Array:
        """Costs (episodes, steps) whose mean total is the objective, where that is not their own mean."""
        return costs

    def observe(self, states: Any, episodes: int) -> Array:
        """What a policy may see of the states, (episodes, observation_size)."""
        return np.zeros((episodes, 0))

    @property
    def observation_size(self) -> int:
        return 0

    def measure(self, states: Any, size: int | None = None) -> Array:
        """What an experimenter measures of the states, (episodes, size). Only a sampled system can say."""
        raise NotImplementedError

    def run(self, protocols: Array, rng: np.random.Generator) -> Outcome:
        """Whole episodes for `protocols` (episodes, steps, controls)."""
        states = self.reset(len(protocols), rng)
        total = np.zeros(len(protocols))
        for step in range(self.steps):
            states, cost = self.step(states, protocols[:, step], step)
            total += cost
        end = self.finish(states)
        return Outcome(total + end.cost, end.residual, end.entropy_production, end.side_conditions)
