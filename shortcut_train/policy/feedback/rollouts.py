"""Exploring around a rule, with common random numbers: a group of four episodes shares those of the simulator.

Each has noise of its own. With mirrored noise, the other episodes' costs would depend on an episode's own actions, and
as its baseline they would bias the gradient wherever the episodes come to observe different things.
"""

import numpy as np

from shortcut_train.physics.control.environment import Environment
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import follow
from shortcut_train.policy.adaptive.antithetic import GROUP
from shortcut_train.policy.rollouts import NOISE_STREAM, SIMULATOR_STREAM, Request, Rollouts, Trajectories


class FeedbackRollouts(Rollouts):
    """The policy's snapshot is the size of each control's noise, and then the arrays of its rule."""

    def __init__(self, environment: Environment, call: int) -> None:
        super().__init__(environment)
        self.block = call

    def _run(self, request: Request, first: int, last: int, rng: np.random.Generator) -> Trajectories:
        sizes, *arrays = request.policy
        parts = []
        for call in range(first // self.block, last // self.block):
            exploring = np.random.default_rng([request.seed, NOISE_STREAM, request.update, call])
            common = np.random.default_rng([request.seed, SIMULATOR_STREAM, request.update, call // GROUP])
            noise = exploring.standard_normal((self.block, *self.shape), dtype=np.float32)
            run, end = follow(self.environment, Rule(*arrays), sizes * noise, common)
            parts.append(Trajectories.of(noise, run.observations, run.costs, np.zeros(self.block), end))
        return Trajectories.join(parts)
