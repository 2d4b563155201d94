"""Exploring around an open-loop policy, whose snapshot is the mean actions (steps, controls).

Episodes 2k and 2k + 1 have opposite noise.
"""

import math

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment
from shortcut_train.policy.rollouts import Request, Rollouts, Trajectories


class MirroredRollouts(Rollouts):
    """controls = `offset` (steps, controls) + `unit` (controls,) × action."""

    def __init__(self, environment: Environment) -> None:
        super().__init__(environment)
        limits = environment.space.limits
        unit = environment.exploration.units
        travel = float(np.max(np.abs(limits.final - limits.initial) / unit))
        wide = unit * max(1.0, math.sqrt(travel))
        # Updates that each rotate the state by radians land at random. Much smaller ones would not get anywhere.
        self.unit = np.clip(environment.exploration.precession_units, wide / 5, wide)
        self.offset = environment.exploration.first_guess

    def actions(self, protocol: Array) -> Array:
        """The mean actions that give this protocol."""
        return (protocol - self.offset) / self.unit

    def _run(self, request: Request, first: int, last: int, rng: np.random.Generator) -> Trajectories:
        drawn = rng.standard_normal((request.episodes // 2, *self.shape), dtype=np.float32)
        noise = np.repeat(drawn[first // 2 : last // 2], 2, axis=0)
        noise[1::2] *= -1
        wished = self.offset + self.unit * (request.policy[0] + request.noise * noise)
        controls = self.environment.space.project(wished)
        outcome = self.environment.run(controls, rng)
        excess = (wished - controls) / self.unit
        overshoot = np.einsum("bsc,bsc->b", excess, excess)
        return Trajectories.of(noise, noise[..., :0], outcome.cost[:, None], overshoot, outcome)

    def noise_free(self, policy: tuple[Array, ...]) -> Array:
        return self.environment.space.project(self.offset + self.unit * policy[0])
