"""REINFORCE with a baseline."""

from dataclasses import dataclass

import numpy as np
import torch
from torch.optim.adam import adam

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.environment import Environment
from shortcut_train.policy.credit import ZETA, Critic, PairedCritic, PaperCritic
from shortcut_train.policy.features import cosines, hats
from shortcut_train.policy.network import StatePolicy, TimePolicy
from shortcut_train.policy.recipes import Recipe
from shortcut_train.policy.rollouts import Request, RolloutSource, Trajectories

_INITIAL_STREAM = 2


@dataclass(frozen=True)
class Metrics:
    """Means over one update's episodes, exploration noise included."""

    reward: float  # the paper's, for both recipes: that of `fast` shifts with its multiplier, so it shows no progress
    objective: float
    entropy_production: float
    distance: float
    noise: float
    multiplier: float


class Learner:
    """Runs `recipe.episodes // recipe.batch` updates, on trajectories from any source."""

    def __init__(self, environment: Environment, recipe: Recipe, seed: int) -> None:
        self.environment, self.recipe, self.seed = environment, recipe, seed
        self.updates, self.total_updates = 0, recipe.episodes // recipe.batch
        self.policy: StatePolicy | TimePolicy
        self.critic: Critic
        if recipe.open_loop:
            features = cosines(environment.steps, 2) if recipe.smooth_noise else hats(environment.steps)
            self.policy = TimePolicy(features, len(environment.units))
            self.critic = PairedCritic(environment.stochastic)
        else:
            rng = np.random.default_rng([seed, _INITIAL_STREAM])
            limit = (environment.limits.high - environment.limits.low) / (2 * environment.units)
            self.policy = StatePolicy(environment.observation_size, limit, rng)
            self.critic = PaperCritic(environment, rng)
        # Adam's state is held here because building a torch.optim.Adam spends seconds on loading the compiler.
        self._parameters: list[torch.Tensor] = list(self.policy.parameters())
        self._adam = {
            "mean": [torch.zeros_like(parameter) for parameter in self._parameters],
            "square": [torch.zeros_like(parameter) for parameter in self._parameters],
            "count": [torch.zeros(()) for _ in self._parameters],
        }

    def update(self, source: RolloutSource) -> Metrics:
        progress = self.updates / max(1, self.total_updates - 1)
        noise = self.recipe.noise_at(progress)
        batch = source.collect(Request(self.seed, self.updates, self.recipe.batch, noise, self.policy.snapshot()))
        credit = self.critic.assess(batch, noise)
        self._ascend(self.gradient(batch, credit.advantages, noise), self.recipe.learning_rate_at(progress))
        self.updates += 1
        # The paper asks each episode to arrive; `fast` asks that of their mean.
        residual = batch.residual.mean(axis=0) if self.recipe.open_loop else batch.residual
        cost, distance = float(batch.costs.sum(axis=1).mean()), float(np.mean(self.environment.distance(residual)))
        return Metrics(
            reward=-(1 - ZETA) * cost - ZETA * distance,
            objective=cost * self.environment.cost_unit,
            entropy_production=float(batch.entropy_production.mean()),
            distance=distance,
            noise=noise,
            multiplier=credit.multiplier,
        )

    def gradient(self, batch: Trajectories, advantages: Array, noise: float) -> list[torch.Tensor]:
        """The mean of Σ_j (G_j − baseline) ∇ ln π(a_j | s_j). For a Gaussian, ∇ ln π = (a − mean)/σ² · ∇ mean."""
        weights = advantages / (noise * len(advantages))
        if self.recipe.open_loop:
            means, scores = self.policy(), np.tensordot(weights[:, 0], batch.noise, axes=1)
            if self.recipe.smooth_noise:
                # With the covariance σ²FFᵀ, the score is F⁻ᵀξ/σ.
                features = cosines(len(scores), 1)
                scores = features / np.sum(features**2, axis=0) @ scores
        else:
            means, scores = self.policy(torch.tensor(batch.observations)), weights[..., None] * batch.noise
        return list(torch.autograd.grad((means * torch.tensor(scores, dtype=torch.float32)).sum(), self._parameters))

    @torch.no_grad()
    def _ascend(self, gradients: list[torch.Tensor], learning_rate: float) -> None:
        first, second = self.recipe.adam_betas
        adam(
            self._parameters,
            gradients,
            self._adam["mean"],
            self._adam["square"],
            [],
            self._adam["count"],
            fused=True,
            amsgrad=False,
            beta1=first,
            beta2=second,
            lr=learning_rate,
            weight_decay=0.0,
            eps=1e-8,
            maximize=True,
        )

    def weights(self) -> dict[str, Array]:
        return {name: tensor.numpy().copy() for name, tensor in self.policy.state_dict().items()}

    def checkpoint(self) -> dict[str, Array]:
        """All that `restore` needs to go on exactly. The random state is the seed and the number of updates."""
        arrays = {"updates": np.array([self.updates])}
        arrays |= {f"critic.{name}": value.copy() for name, value in self.critic.state.items()}
        return arrays | {name: tensor.numpy().reshape(-1).copy() for name, tensor in self._tensors().items()}

    def restore(self, arrays: dict[str, Array]) -> None:
        self.updates = int(arrays["updates"][0])
        self.critic.state = {name[7:]: value.copy() for name, value in arrays.items() if name.startswith("critic.")}
        for name, tensor in self._tensors().items():
            tensor.copy_(torch.tensor(arrays[name]).reshape(tensor.shape))

    def _tensors(self) -> dict[str, torch.Tensor]:
        groups = {"policy": [parameter.detach() for parameter in self._parameters]} | self._adam
        return {f"{name}.{index}": tensor for name, group in groups.items() for index, tensor in enumerate(group)}
