"""The recipes: `paper` as published, and `fast`. Each brings its policy, its way to explore, and its baseline.

Commands and rollout actors use a recipe too, so torch is loaded only where a learner is made. Noise and learning
rates are in action units, and each pair is (at the first update, at the last).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.environments.base import Environment
from shortcut_train.policy.baselines import Baseline, PairedBaseline, PaperBaseline
from shortcut_train.policy.closed_loop import ClosedLoopRollouts
from shortcut_train.policy.features import cosines, hats
from shortcut_train.policy.mirrored import MirroredRollouts, SimulatorRollouts
from shortcut_train.policy.rollouts import INITIAL_STREAM, Rollouts

if TYPE_CHECKING:
    from shortcut_train.policy.learner import Learner
    from shortcut_train.policy.network import Policy
    from shortcut_train.policy.optimiser import Adam


@dataclass(frozen=True)
class Recipe(ABC):
    episodes: int
    batch: int
    rollouts: ClassVar[type[Rollouts]]
    in_pairs: ClassVar[bool] = True
    may_end_early: ClassVar[bool] = False

    def learner(self, environment: Environment, seed: int) -> "Learner":
        from shortcut_train.policy.learner import Learner

        return Learner(environment, *self._parts(environment, seed), seed, self.batch, self.episodes // self.batch)

    @abstractmethod
    def _parts(self, environment: Environment, seed: int) -> tuple["Policy", Baseline, "Adam"]: ...


@dataclass(frozen=True)
class Paper(Recipe):
    episodes: int = 10**6
    batch: int = 32
    rollouts = ClosedLoopRollouts
    in_pairs = False

    def _parts(self, environment: Environment, seed: int) -> tuple["Policy", Baseline, "Adam"]:
        from shortcut_train.policy.network import StatePolicy
        from shortcut_train.policy.optimiser import Adam

        rng = np.random.default_rng([seed, INITIAL_STREAM])
        limit = (environment.limits.high - environment.limits.low) / (2 * environment.units)
        policy = StatePolicy(environment.observation_size, limit, rng, noise=(0.1, 0.1))
        rate = 1e-5 if len(limit) == 1 else 2e-6
        return policy, PaperBaseline(environment, rng), Adam(policy.parameters(), (rate, rate), betas=(0.9, 0.999))


@dataclass(frozen=True)
class Fast(Recipe):
    episodes: int = 51_200
    batch: int = 256
    rollouts = MirroredRollouts
    may_end_early = True

    def _parts(self, environment: Environment, seed: int) -> tuple["Policy", Baseline, "Adam"]:
        from shortcut_train.policy.network import TimePolicy
        from shortcut_train.policy.optimiser import Adam

        policy = TimePolicy(hats(environment.steps), len(environment.units), noise=(0.05, 0.001))
        # No memory: where the state precesses quickly, an older Jacobian can even have the wrong sign.
        baseline = PairedBaseline(environment, memory=0.0, ridge=1e-6)
        return policy, baseline, Adam(policy.parameters(), (0.15, 2e-4), betas=(0.5, 0.95))


@dataclass(frozen=True)
class FastOnSimulator(Recipe):
    """A simulator may answer small changes with rare jumps, so the noise stays wide.

    Its gradients stay noisy to the end, so it gets more episodes and longer averages.
    """

    episodes: int = 102_400
    batch: int = 512
    rollouts = SimulatorRollouts

    def _parts(self, environment: Environment, seed: int) -> tuple["Policy", Baseline, "Adam"]:
        from shortcut_train.policy.network import SmoothTimePolicy
        from shortcut_train.policy.optimiser import Adam

        policy = SmoothTimePolicy(cosines(environment.steps, 2), len(environment.units), noise=(0.3, 0.1))
        baseline = PairedBaseline(environment, memory=0.7, ridge=1e-4)
        return policy, baseline, Adam(policy.parameters(), (0.15, 0.001), betas=(0.7, 0.99))


def choose_recipe(name: str, *, simulated: bool) -> Recipe:
    """With its usual episodes and batch."""
    if name != "paper":
        return FastOnSimulator() if simulated else Fast()
    if simulated:
        raise InputError(
            "The paper recipe watches the state, and a simulator's protocol is open-loop. Use the fast recipe."
        )
    return Paper()
