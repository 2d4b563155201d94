"""Exploring around an open-loop policy, whose snapshot is the mean actions (steps, controls).

Episodes 2k and 2k + 1 have opposite noise.
"""

import math

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.environments.base import Environment, Outcome
from shortcut_train.policy.features import cosines
from shortcut_train.policy.rollouts import SIMULATOR_STREAM, Request, Rollouts, Trajectories


class MirroredRollouts(Rollouts):
    """controls = `offset` (steps, controls) + `unit` (controls,) × action."""

    def __init__(self, environment: Environment) -> None:
        super().__init__(environment)
        limits, unit = environment.limits, environment.units
        travel = float(np.max(np.abs(limits.final - limits.initial) / unit))
        wide = unit * max(1.0, math.sqrt(travel))
        # Updates that each turn the state by radians land at random. Much smaller ones would not get anywhere.
        self.unit = np.clip(environment.turning_units, wide / 5, wide)
        self.offset = limits.clip(np.tile(limits.final, (environment.steps, 1)))

    def _run(self, request: Request, first: int, last: int, rng: np.random.Generator) -> Trajectories:
        drawn = rng.standard_normal((request.episodes // 2, *self.shape), dtype=np.float32)
        noise = np.repeat(drawn[first // 2 : last // 2], 2, axis=0)
        noise[1::2] *= -1
        wished = self.offset + self.unit * (request.policy[0] + request.noise * self._deviations(noise))
        controls = self.environment.limits.clip(wished)
        outcome = self._outcome(request, controls, first, rng)
        excess = (wished - controls) / self.unit
        overshoot = np.einsum("bsc,bsc->b", excess, excess)
        return Trajectories.of(noise, noise[..., :0], outcome.cost[:, None], overshoot, outcome)

    def noise_free(self, policy: tuple[Array, ...]) -> Array:
        return self.environment.limits.clip(self.offset + self.unit * policy[0])

    def _deviations(self, noise: Array) -> Array:
        return noise

    def _outcome(self, request: Request, controls: Array, first: int, rng: np.random.Generator) -> Outcome:
        return self.environment.run(controls, rng)


class SimulatorRollouts(MirroredRollouts):
    """Explores along `features.cosines`, and not step by step."""

    block = 64  # these share one stream of the simulator's random numbers

    def _deviations(self, noise: Array) -> Array:
        return cosines(noise.shape[1], 1) @ noise

    def _outcome(self, request: Request, controls: Array, first: int, rng: np.random.Generator) -> Outcome:
        """Both halves of each pair get the same random numbers, so their difference shows the action's effect."""
        cost, residuals = np.zeros(len(controls)), []
        for start in range(0, len(controls), self.block):
            stream = [request.seed, SIMULATOR_STREAM, request.update, first + start]
            halves = [slice(start + half, start + self.block, 2) for half in (0, 1)]
            plus, minus = (self.environment.run(controls[half], np.random.default_rng(stream)) for half in halves)
            cost[halves[0]], cost[halves[1]] = plus.cost, minus.cost
            residuals.append(np.hstack([plus.residual, minus.residual]).reshape(2 * len(plus.cost), -1))
        return Outcome(cost, np.concatenate(residuals))
