"""What passes between the learner and whoever runs its episodes. NumPy alone, so that rollout actors need no torch."""

import os
import typing
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment, Outcome

# Each use of a trial's seed has a stream of its own. The final scoring has number 3.
NOISE_STREAM = 0
SIMULATOR_STREAM = 1
INITIAL_STREAM = 2
REVIEW_STREAM = 4


@dataclass(frozen=True)
class Request:
    """One update's episodes. All their random numbers follow from `seed` and `update`."""

    seed: int
    update: int
    episodes: int
    noise: float
    policy: tuple[Array, ...]  # the policy's snapshot


@dataclass(frozen=True)
class Trajectories:
    """Episodes along the first axis."""

    noise: Array  # (episodes, steps, controls) or (episodes, controls, modes): the standard normal numbers drawn
    observations: Array  # (episodes, steps, size); size 0 in an open loop
    costs: Array  # (episodes, steps); in an open loop, one column with the total
    overshoot: Array  # (episodes,): the squared distance of the actions from what the limits allowed
    residual: Array  # (episodes, k)
    excess: Array  # (episodes, m): of the side conditions
    readings: Array  # (episodes, r): for `Environment.linearised`
    entropy_production: Array  # (episodes,); NaN for a simulator
    process: Array  # (episodes,): the id of the process that ran each
    innovations: Array  # (episodes, steps, m): of the readings before each step; m = 0 without a filter

    @classmethod
    def of(cls, noise: Array, observations: Array, costs: Array, overshoot: Array, end: Outcome) -> "Trajectories":
        produced = np.full(len(noise), np.nan) if end.entropy_production is None else end.entropy_production
        process = np.full(len(noise), os.getpid(), dtype=np.int32)
        innovations = np.zeros((*costs.shape, 0)) if end.innovations is None else end.innovations
        of_the_end = (end.residual, end.excess, end.readings)
        return cls(noise, observations, costs, overshoot, *of_the_end, produced, process, innovations)

    @classmethod
    def join(cls, parts: list["Trajectories"]) -> "Trajectories":
        if len(parts) == 1:
            return parts[0]
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


class RolloutSource(typing.Protocol):
    """A loop in the learner's own process, or Ray actors."""

    def collect(self, request: Request) -> Trajectories: ...


class Rollouts(ABC):
    """One way to explore around a policy."""

    block = 2  # episodes that stay together when a batch is shared among actors

    def __init__(self, environment: Environment) -> None:
        self.environment = environment
        self.shape = (environment.space.steps.rows, len(environment.exploration.units))

    def most_parts(self, episodes: int) -> int:
        """How many actors an update's episodes have work for."""
        return -(-episodes // self.block)

    def collect(self, request: Request, part: int = 0, parts: int = 1) -> Trajectories:
        """Share number `part` of the episodes. The whole batch's noise is drawn, so `parts` never changes it."""
        blocks = self.most_parts(request.episodes)
        first, last = (min(request.episodes, self.block * (blocks * edge // parts)) for edge in (part, part + 1))
        return self._run(request, first, last, np.random.default_rng([request.seed, NOISE_STREAM, request.update]))

    @abstractmethod
    def _run(self, request: Request, first: int, last: int, rng: np.random.Generator) -> Trajectories:
        """The episodes from `first` up to `last`."""
