"""The policy of a rule that runs for ever: the usual network with one step, which every step of a chain repeats."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.base import Limits
from shortcut_train.policy.feedback.network import FeedbackPolicy
from shortcut_train.policy.rollouts import Trajectories
from shortcut_train.policy.stationary.baseline import StationaryBaseline

_SAMPLED = 2048  # observations, from which the metric of the outputs' weights is taken


class StationaryPolicy(FeedbackPolicy):
    def __init__(
        self,
        limits: Limits,
        widths: Array,
        times: Array,
        start: Array,
        size: int,
        rng: np.random.Generator,
        baseline: StationaryBaseline,
    ) -> None:
        super().__init__(limits, widths, times, start, size, rng)
        self.baseline = baseline

    def snapshot(self) -> tuple[Array, ...]:
        return np.array(self.baseline.chain_length), *super().snapshot()

    def gradient(self, batch: Trajectories, advantages: Array, noise: float) -> list[Tensor]:
        """It ends with some of the standardised observations, (rows, k). It is empty if the rule got worse."""
        if self.baseline.got_worse:
            return []
        steps = advantages.shape[1]
        seen, drawn = (part[:, :steps].reshape(advantages.size, 1, -1) for part in (batch.observations, batch.noise))
        gradients = super().gradient(replace(batch, observations=seen, noise=drawn), advantages.reshape(-1, 1), noise)
        rows = np.linspace(0, len(seen) - 1, min(_SAMPLED, len(seen))).astype(int)
        return [*gradients, self.standardised(torch.from_numpy(seen[rows]))[:, 0]]

    @torch.no_grad()
    def shrink(self, share: Tensor, inputs: Tensor) -> None:
        """Move each output by that `share` of the way to its mean over these `inputs`."""
        means = inputs.mean(dim=0) @ stacked(self.outer)
        for weights in self.outer:
            weights.mul_(1 - share)
        self.offset.add_(share * means / self._hats.sum())

    def inputs(self, z: Tensor) -> Tensor:
        """(rows, inputs): what the `outer` weights multiply, in their order."""
        hidden = self.hidden(z, self._hats @ self.bias_1 + self.bias_shift.float())
        return torch.hstack([hidden, self._hats * z, self._hats.expand(len(z), 1)])


def stacked(outer: list[Tensor] | list[torch.nn.Parameter]) -> Tensor:
    """The output layer's weights, or their slopes, as one matrix (inputs, controls)."""
    return torch.vstack([weights.detach().reshape(-1, weights.shape[-1]) for weights in outer])
