"""A natural gradient for the output layer, and Adam for the hidden ones.

Each update changes the rule by a share of the exploration, in the mean square over what it sees. So neither the units
nor correlations among the features matter. The exploration widens while successive changes point the same way, and
narrows once they do not.
"""

import os

import torch
from torch import Tensor

from shortcut_train.policy.optimiser import Adam
from shortcut_train.policy.stationary.network import StationaryPolicy

_STEP = float(os.environ.get("STEP", 0.5))  # in standard deviations of the exploration
_LAST = float(os.environ.get("LAST", 0.3))  # the last steps, against the first
_INNER = float(os.environ.get("INNER", 0.01))  # the first step of a hidden layer's weight
_RIDGE = float(os.environ.get("RIDGE", 3e-3))  # of the inputs' mean square
_MOMENTUM = 0.5
_GROWTH = float(os.environ.get("GROWTH", 0.25))  # of the exploration's logarithm, where two changes are parallel
_ALIGNED = float(os.environ.get("ALIGNED", 0.15))  # the cosine between them at which it stays
_WIDEST = 0.1  # the largest exploration, as a share of the bounds' width


class StationaryAscent:
    def __init__(self, policy: StationaryPolicy, updates: int) -> None:
        self._policy = policy
        self._single_update = updates == 1
        self._adam = Adam(policy.inner, (_INNER, _LAST * _INNER / 3), betas=(0.8, 0.98))
        inputs = sum(weights.numel() for weights in policy.outer) // len(policy.noise)
        self._last = torch.zeros((inputs, len(policy.noise)), dtype=torch.float64)  # the change before
        self.state = self._adam.state | {"last": [self._last]}

    @torch.no_grad()
    def ascend(self, gradients: list[Tensor], progress: float) -> None:
        """Make one update of the weights and the exploration, when the share `progress` of the updates is done."""
        policy = self._policy
        *slopes, _, inputs = gradients
        controls = len(policy.noise)
        outer = torch.vstack([slope.reshape(-1, controls) for slope in slopes[len(policy.inner) :]]).double()
        metric = inputs.double().T @ inputs.double() / len(inputs)
        change = torch.linalg.solve(metric + _RIDGE * metric.diagonal().mean() * torch.eye(len(metric)), outer)

        def product(first: Tensor, second: Tensor) -> Tensor:
            """(controls,): the mean product of what two changes of the weights do to the outputs."""
            return (first * (metric @ second)).sum(dim=0)

        def normalised(move: Tensor) -> Tensor:
            return move / product(move, move).sqrt().clamp(min=1e-100)

        change = normalised(change)
        # Where all chains of every group cost the same, only a wider search can find a slope.
        cosines = torch.where(outer.any(dim=0), product(change, normalised(self._last)), 1.0)
        self._last.mul_(_MOMENTUM).add_((1 - _MOMENTUM) * change)
        move = (_STEP * _LAST**progress * policy.noise * self._last).float()
        for weights, part in zip(
            policy.outer, move.split([weights.numel() // controls for weights in policy.outer]), strict=True
        ):
            weights.add_(part.reshape(weights.shape))
        self._adam.ascend(slopes[: len(policy.inner)], progress)

        policy.noise.mul_((_GROWTH * (cosines - _ALIGNED)).exp()).clamp_(max=_WIDEST)
        if progress >= 0.75 or self._single_update:
            policy.average_into(1)  # the last quarter of the updates
        elif progress >= 0.5:
            policy.average_into(0)  # the third quarter
