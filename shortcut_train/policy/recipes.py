"""The two settings of the one learner: `paper` as published, and `fast`."""

import math
from dataclasses import dataclass, replace

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.environment import Environment


@dataclass(frozen=True)
class Recipe:
    """Noise and learning rates are in action units. Each pair is (at the first update, at the last)."""

    episodes: int
    batch: int
    open_loop: bool  # sees the time alone and runs mirrored pairs; otherwise sees the state alone
    noise: tuple[float, float]
    learning_rate: tuple[float, float]
    adam_betas: tuple[float, float]
    smooth_noise: bool = False  # explores along `features.cosines`, not step by step

    def noise_at(self, progress: float) -> float:
        return self.noise[0] * (self.noise[1] / self.noise[0]) ** progress

    def learning_rate_at(self, progress: float) -> float:
        first, last = self.learning_rate
        return first * (last / first) ** (progress**2)


PAPER = Recipe(
    episodes=10**6, batch=32, open_loop=False, noise=(0.1, 0.1), learning_rate=(1e-5, 1e-5), adam_betas=(0.9, 0.999)
)
FAST = Recipe(
    episodes=51_200, batch=256, open_loop=True, noise=(0.05, 0.001), learning_rate=(0.15, 2e-4), adam_betas=(0.5, 0.95)
)
# A simulator may answer small changes with rare jumps, so the noise stays wide. Its gradients stay noisy to the
# end, so it gets more episodes and longer averages.
FAST_STOCHASTIC = Recipe(
    episodes=102_400,
    batch=512,
    open_loop=True,
    noise=(0.3, 0.1),
    learning_rate=(0.15, 0.001),
    adam_betas=(0.7, 0.99),
    smooth_noise=True,
)


def choose_recipe(name: str, *, controls: int, stochastic: bool) -> Recipe:
    if name == "paper":
        return PAPER if controls == 1 else replace(PAPER, learning_rate=(2e-6, 2e-6))
    return FAST_STOCHASTIC if stochastic else FAST


@dataclass(frozen=True)
class ActionScale:
    """controls = `offset` (steps, controls) + `unit` (controls,) × action."""

    offset: Array
    unit: Array

    @classmethod
    def of(cls, environment: Environment, recipe: Recipe) -> "ActionScale":
        limits, unit = environment.limits, environment.units
        shape = (environment.steps, len(unit))
        if not recipe.open_loop:
            return cls(np.broadcast_to((limits.low + limits.high) / 2, shape), unit)
        travel = float(np.max(np.abs(limits.final - limits.initial) / unit))
        wide = unit * max(1.0, math.sqrt(travel))
        # Updates that each turn the state by radians land at random. Much smaller ones would not get anywhere.
        unit = np.clip(environment.turning_units, wide / 5, wide)
        return cls(limits.clip(np.tile(limits.final, (environment.steps, 1))), unit)
