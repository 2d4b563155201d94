"""What learning sees of any system: batches of episodes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.constraints import Arrival, SideConditions
from shortcut_train.physics.control.spaces.base import ControlSpace
from shortcut_train.physics.notes import Note


@dataclass(frozen=True)
class Outcome:
    """How each episode of a batch ended."""

    cost: Array  # (episodes,): Σ, βW or a simulator's own cost
    residual: Array  # (episodes, k): what must vanish in the mean; k = 0 for a free target
    entropy_production: Array | None = None
    side_conditions: Array | None = None
    quantities: Array | None = None
    innovations: Array | None = None  # (episodes, steps, m): of a filter's readings. Each has the mean 0

    @property
    def excess(self) -> Array:
        """(episodes, m): for each bound of a side condition, what must be 0, or at most 0 for an inequality."""
        return self.residual[..., :0] if self.side_conditions is None else self.side_conditions

    @property
    def readings(self) -> Array:
        """(episodes, r): what `Environment.linearised` needs to know of each episode."""
        return self.residual[..., :0] if self.quantities is None else self.quantities


def standard_noise(seed: list[int], shape: tuple[int, ...]) -> Array:
    return np.random.default_rng(seed).standard_normal(shape, dtype=np.float32)


Run = Callable[[Array], Outcome]  # many episodes with these values, always on the same random numbers


class Guide:
    """What an environment does for learning on sampled episodes, before and after. This one does nothing."""

    def better_start(self, ramp: Array) -> Array:
        """The values at which to begin, if the user gave none."""
        return ramp

    def first_shares(self, start: Array) -> Array:
        """(columns,): how much of the usual exploration to begin with."""
        return np.ones(start.shape[1])

    def finished(self, learned: Array, run: Run, episodes: int) -> tuple[Array, tuple[Note, ...]]:
        """The values to deliver after learning on so many `episodes`, and any doubts about them."""
        return learned, ()


@dataclass(frozen=True, eq=False)
class Exploration:
    """Where learning begins, and how far it looks around. The arrays are (columns,), but for the first."""

    first_guess: Array  # (rows, columns)
    units: Array  # the change of each column that matters
    widths: Array  # the range by which exploration on a sampled system is scaled
    precession_units: Array | float = np.inf  # the change that rotates the state by a further radian within a step
    guide: Guide = field(default_factory=Guide)
    # From a seed to standard normal numbers of the shape (episodes, columns, modes).
    noise: Callable[[list[int], tuple[int, ...]], Array] = standard_noise


class Environment(ABC):
    """Runs a batch of episodes in step. Their controls are (episodes, columns), in the problem's own units.

    An episode is `reset`, one `step` for each row of the `space`, and `finish`. Its cost is the sum of all that these
    return, and the objective is `cost_unit` × the mean cost.
    """

    space: ControlSpace
    exploration: Exploration
    arrival: Arrival
    side_conditions = SideConditions()
    cost_unit = 1.0
    per_episode = True  # whether the objective and the conditions are means of what each episode has by itself

    @abstractmethod
    def reset(self, episodes: int, rng: np.random.Generator) -> Any:
        """The starting states. `rng` gives all the randomness of these episodes."""

    @abstractmethod
    def step(self, states: Any, controls: Array, step: int) -> tuple[Any, Array]:
        """The states after step number `step`, and its cost."""

    @abstractmethod
    def finish(self, states: Any) -> Outcome:
        """The cost of the last jump to the final controls, and the residual."""

    def run(self, protocols: Array, rng: np.random.Generator) -> Outcome:
        """Whole episodes for `protocols` (episodes, rows, columns)."""
        states = self.reset(len(protocols), rng)
        total = np.zeros(len(protocols))
        for step in range(self.space.steps.rows):
            states, cost = self.step(states, protocols[:, step], step)
            total += cost
        end = self.finish(states)
        return replace(end, cost=total + end.cost)

    def linearised(self, costs: Array, residual: Array, readings: Array) -> tuple[Array, Array]:
        """The `costs` (episodes, steps) and the `residual` of many calls, changed so that their means are the goals.

        That is needed where a goal is a formula of means, which one call has too few episodes to estimate.
        """
        return costs, residual

    def observe(self, states: Any, episodes: int) -> Array:
        """What a policy may see of the states, (episodes, size)."""
        return np.zeros((episodes, 0))

    def measure(self, states: Any, size: int | None = None) -> Array:
        """What an experimenter measures of the states, (episodes, size). Only a sampled system can say."""
        raise NotImplementedError


def observation_size(environment: Environment) -> int:
    """How many numbers `observe` gives for each episode. An environment that shows nothing is not run to find out."""
    if type(environment).observe is Environment.observe:
        return 0
    return environment.observe(environment.reset(1, np.random.default_rng(0)), 1).shape[1]
