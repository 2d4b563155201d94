"""REINFORCE with a baseline. The policy, the baseline and the optimiser come with the recipe."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment
from shortcut_train.policy.baselines import ZETA, Baseline
from shortcut_train.policy.network import Policy
from shortcut_train.policy.optimiser import Optimiser
from shortcut_train.policy.rollouts import Request, RolloutSource
from shortcut_train.policy.settings import learner_settings


@dataclass(frozen=True)
class Metrics:
    """Means over one update's episodes, exploration noise included."""

    reward: float  # the paper's, for all recipes: that of `fast` shifts with its multiplier, so it shows no progress
    objective: float
    entropy_production: float
    distance: float
    noise: float
    multiplier: float


@dataclass
class Learner:
    """Runs `total_updates` updates, on trajectories from any source."""

    environment: Environment
    policy: Policy
    baseline: Baseline
    optimiser: Optimiser
    seed: int
    batch: int
    total_updates: int
    updates: int = 0

    def update(self, source: RolloutSource) -> Metrics:
        progress = self.updates / max(1, self.total_updates - 1)
        with learner_settings():
            noise = self.policy.noise_at(progress)
            snapshot = self.policy.snapshot()
        episodes = source.collect(Request(self.seed, self.updates, self.batch, noise, snapshot))
        costs, residual = self.environment.linearised(episodes.costs, episodes.residual, episodes.readings)
        episodes = replace(episodes, costs=costs, residual=residual)
        with learner_settings():
            credit = self.baseline.assess(episodes, noise, progress)
            self.optimiser.ascend(self.policy.gradient(episodes, credit.advantages, noise), progress)
        self.updates += 1

        cost = float(episodes.costs.sum(axis=1).mean())
        return Metrics(
            reward=-(1 - ZETA) * cost - ZETA * credit.distance,
            objective=cost * self.environment.cost_unit,
            entropy_production=float(episodes.entropy_production.mean()),
            distance=credit.distance,
            noise=noise,
            multiplier=credit.multiplier,
        )

    def weights(self) -> dict[str, Array]:
        return {name: tensor.numpy().copy() for name, tensor in self.policy.state_dict().items()}

    def checkpoint(self) -> dict[str, Array]:
        """All that `restore` needs to go on exactly. The random state is the seed and the number of updates."""
        arrays = {"updates": np.array([self.updates])}
        arrays |= {f"critic.{name}": value.copy() for name, value in self.baseline.state.items()}
        return arrays | {name: tensor.numpy().reshape(-1).copy() for name, tensor in self._tensors().items()}

    @learner_settings()
    def restore(self, arrays: dict[str, Array]) -> None:
        self.updates = int(arrays["updates"][0])
        self.baseline.state = {name[7:]: value.copy() for name, value in arrays.items() if name.startswith("critic.")}
        for name, tensor in self._tensors().items():
            tensor.copy_(torch.tensor(arrays[name]).reshape(tensor.shape))

    def _tensors(self) -> dict[str, torch.Tensor]:
        groups = {"policy": [parameter.detach() for parameter in self.policy.parameters()]} | self.optimiser.state
        return {f"{name}.{index}": tensor for name, group in groups.items() for index, tensor in enumerate(group)}
