"""Running a finished protocol on a simulator, in batches that any process can take."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.environments.base import Environment

_BATCH = 1000
_SCORING_STREAM = 3  # keeps these random numbers apart from those of training


@dataclass(frozen=True)
class Samples:
    costs: Array  # (episodes,)
    residual: Array  # (episodes, k)
    so_far: Array  # (steps + 1,): the cost until each time, summed over the episodes


@dataclass(frozen=True)
class SampleRequest:
    protocol: Array  # (steps, controls)
    seed: int
    first: int  # the number of its first episode
    episodes: int
    stream: int

    def run(self, environment: Environment) -> Samples:
        states = environment.reset(self.episodes, np.random.default_rng([self.seed, self.stream, self.first]))
        total, so_far = np.zeros(self.episodes), np.zeros(len(self.protocol) + 1)
        for step, values in enumerate(self.protocol):
            states, cost = environment.step(states, np.tile(values, (self.episodes, 1)), step)
            total += cost
            so_far[step + 1] = total.sum()
        end = environment.finish(states)
        so_far[-1] += end.cost.sum()
        return Samples(total + end.cost, end.residual, so_far)


Sampler = Callable[[list[SampleRequest]], list[Samples]]


def sample_requests(protocol: Array, seed: int, episodes: int, stream: int = _SCORING_STREAM) -> list[SampleRequest]:
    return [
        SampleRequest(protocol, seed, first, min(_BATCH, episodes - first), stream)
        for first in range(0, episodes, _BATCH)
    ]
