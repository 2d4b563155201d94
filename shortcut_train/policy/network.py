"""The Gaussian policy. Its mean is a function of the state for `paper`, and of the time for `fast`."""

import itertools
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor, nn

from shortcut_train.physics.arrays import Array
from shortcut_train.policy.rollouts import Trajectories
from shortcut_train.policy.settings import learner_settings

_HIDDEN = (100, 100, 100)


class Policy(nn.Module, ABC):
    @abstractmethod
    def noise_at(self, progress: float) -> float:
        """The size of the exploration, when the share `progress` of the updates is done."""

    @abstractmethod
    def gradient(self, batch: Trajectories, advantages: Array, noise: float) -> list[Tensor]:
        """REINFORCE's estimate, in the form that the recipe's optimiser takes."""

    @abstractmethod
    def snapshot(self) -> tuple[Array, ...]:
        """What the recipe's rollouts need to act as this policy."""


class ScheduledPolicy(Policy):
    """It learns its mean, and its noise follows a schedule."""

    def __init__(self, noise: tuple[float, float]) -> None:
        """`noise` is the standard deviation σ at the first update and at the last."""
        super().__init__()
        self._noise = noise

    def noise_at(self, progress: float) -> float:
        first, last = self._noise
        return first * (last / first) ** progress

    def gradient(self, batch: Trajectories, advantages: Array, noise: float) -> list[Tensor]:
        """The mean of Σ_j (G_j − baseline) ∇ ln π(a_j | s_j). For a Gaussian, ∇ ln π = (a − mean)/σ² · ∇ mean."""
        means, scores = self._scores(batch, advantages / (noise * len(advantages)))
        surrogate = (means * torch.tensor(scores, dtype=torch.float32)).sum()
        return list(torch.autograd.grad(surrogate, list(self.parameters())))

    @abstractmethod
    def _scores(self, batch: Trajectories, weights: Array) -> tuple[Tensor, Array]:
        """The mean actions, and the weighted noise that was added to each."""


class StatePolicy(ScheduledPolicy):
    """The paper's network: `limit` × tanh of three hidden layers of 100 rectified units."""

    limit: Tensor

    def __init__(self, inputs: int, limit: Array, rng: np.random.Generator, noise: tuple[float, float]) -> None:
        super().__init__(noise)
        self.register_buffer("limit", torch.tensor(limit, dtype=torch.float32))
        self.weights = nn.ParameterList()
        self.biases = nn.ParameterList()

        def initial(shape: tuple[int, ...], fan_in: int) -> Tensor:
            """PyTorch's usual initial values, drawn from the trial's own stream and not from the global one."""
            return torch.tensor(rng.uniform(-1, 1, shape) / fan_in**0.5, dtype=torch.float32)

        for fan_in, fan_out in itertools.pairwise((inputs, *_HIDDEN, len(limit))):
            self.weights.append(initial((fan_out, fan_in), fan_in))
            self.biases.append(initial((fan_out,), fan_in))

    def forward(self, observations: Tensor) -> Tensor:
        """The mean actions (..., controls) for `observations` (..., inputs)."""
        *hidden_layers, output_layer = zip(self.weights, self.biases, strict=True)
        activations = observations
        for weight, bias in hidden_layers:
            activations = torch.relu(nn.functional.linear(activations, weight, bias))
        return self.limit * torch.tanh(nn.functional.linear(activations, *output_layer))

    def _scores(self, batch: Trajectories, weights: Array) -> tuple[Tensor, Array]:
        return self(torch.tensor(batch.observations)), weights[..., None] * batch.noise

    def snapshot(self) -> tuple[Array, ...]:
        tensors = []
        for weight, bias in zip(self.weights, self.biases, strict=True):
            tensors += [weight, bias]
        tensors.append(self.limit)
        # Weights as (inputs, outputs), in which layout NumPy multiplies small batches fastest.
        return tuple(np.ascontiguousarray(tensor.detach().numpy().T) for tensor in tensors)


class TimePolicy(ScheduledPolicy):
    """One linear layer on features of the time. It starts at 0, which is the final controls."""

    features: Tensor

    def __init__(self, features: Array, controls: int, noise: tuple[float, float]) -> None:
        super().__init__(noise)
        self.register_buffer("features", torch.tensor(features, dtype=torch.float32))
        self.weight = nn.Parameter(torch.zeros(self.features.shape[1], controls))

    @torch.no_grad()
    def begin_at(self, actions: Array) -> None:
        """Take the least weights that come nearest to these mean actions (steps, controls)."""
        weight, *_ = np.linalg.lstsq(self.features.numpy(), actions, rcond=1e-6)
        self.weight.copy_(torch.tensor(weight))

    def forward(self) -> Tensor:
        """The mean actions (steps, controls), which are the same in every episode."""
        return self.features @ self.weight

    def _scores(self, batch: Trajectories, weights: Array) -> tuple[Tensor, Array]:
        return self(), np.tensordot(weights[:, 0], batch.noise, axes=1)

    def snapshot(self) -> tuple[Array, ...]:
        with learner_settings(), torch.no_grad():
            return (self.forward().numpy(),)
