"""The mean of the Gaussian policy: a function of the state for `paper`, and of the time for `fast`."""

import itertools

import numpy as np
import torch
from torch import Tensor, nn

from shortcut_train.physics.arrays import Array

_HIDDEN = (100, 100, 100)


class StatePolicy(nn.Module):
    """The paper's network: `limit` × tanh of three hidden layers of 100 rectified units."""

    limit: Tensor

    def __init__(self, inputs: int, limit: Array, rng: np.random.Generator) -> None:
        super().__init__()
        self.register_buffer("limit", torch.tensor(limit, dtype=torch.float32))
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for before, after in itertools.pairwise((inputs, *_HIDDEN, len(limit))):
            # PyTorch's usual initial values, drawn from the trial's own stream and not from the global one.
            for group, shape in ((self.weights, (after, before)), (self.biases, (after,))):
                group.append(torch.tensor(rng.uniform(-1, 1, shape) / before**0.5, dtype=torch.float32))

    def forward(self, observations: Tensor) -> Tensor:
        *hidden, last = zip(self.weights, self.biases, strict=True)
        for weight, bias in hidden:
            observations = torch.relu(nn.functional.linear(observations, weight, bias))
        return self.limit * torch.tanh(nn.functional.linear(observations, *last))

    def snapshot(self) -> tuple[Array, ...]:
        tensors = [*itertools.chain(*zip(self.weights, self.biases, strict=True)), self.limit]
        # Weights as (inputs, outputs), in which layout NumPy multiplies small batches fastest.
        return tuple(np.ascontiguousarray(tensor.detach().numpy().T) for tensor in tensors)


class TimePolicy(nn.Module):
    """One linear layer on features of the time. It starts at 0, which is the final controls."""

    features: Tensor

    def __init__(self, features: Array, controls: int) -> None:
        super().__init__()
        self.register_buffer("features", torch.tensor(features, dtype=torch.float32))
        self.weight = nn.Parameter(torch.zeros(self.features.shape[1], controls))

    def forward(self) -> Tensor:
        """The mean actions (steps, controls), which are the same in every episode."""
        return self.features @ self.weight

    def snapshot(self) -> tuple[Array, ...]:
        with torch.no_grad():
            return (self.forward().numpy(),)
