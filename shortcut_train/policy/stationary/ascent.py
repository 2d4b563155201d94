"""A natural gradient for the output layer, and Adam for the hidden ones.

Each update changes the rule by a share of the exploration, in the mean square over what it sees. So neither the units
nor correlations among the features matter. The exploration widens while successive changes point the same way, and
narrows once they do not, or where it makes itself felt in the cost. An update that made the rule clearly worse, as by
making the system unstable, is taken back.

The first large steps can carry a control to where it no longer matters, as where rates saturate, and no slope would
bring it back. So for a while the rule is drawn towards its mean, and keeps only the responses that its gradient holds.
"""

import torch
from torch import Tensor

from shortcut_train.policy.optimiser import Adam
from shortcut_train.policy.stationary.network import StationaryPolicy, stacked

_STEP = 0.5  # the first of the output layer, in standard deviations of the exploration
_LAST = 0.3  # the last steps, against the first
_INNER = 0.02  # the largest step of a hidden layer's weight
_INNER_SHARE = 0.3  # the most by which such a step may change the rule, against the output layer's
_RIDGE = 0.01  # of the inputs' mean square
_MOMENTUM = 0.5
_GROWTH = 0.25  # of the exploration's logarithm, where two changes are parallel
_ALIGNED = 0.25  # the cosine between them at which it stays, by the last update. At the first it is 0
_USUAL_UPDATES = 80  # with more, that cosine is smaller, so that the exploration narrows no further in all
_NARROWING = 0.2  # of that logarithm, where the cost's curvature makes up the whole of an advantage
_AFTER_A_LOSS = 0.6  # the share of the exploration that is left when an update is taken back
_SHRINKING = (0.1, 0.35)  # the part of the updates in which the rule is drawn towards its mean
_SHRINKAGE = 2.0  # the logarithm of the factor by which that shrinks a response which nothing holds
_FASTEST_DECAY = 0.1  # in one update
_NARROWEST = 1e-5  # the least exploration, against the output layer's weights. Rounding would lose smaller steps
_WIDEST = 0.1  # the largest exploration, as a share of the bounds' width


class StationaryAscent:
    def __init__(self, policy: StationaryPolicy, updates: int) -> None:
        self._policy = policy
        self._single_update = updates == 1
        self._aligned = _ALIGNED * min(1, _USUAL_UPDATES / max(1, updates))
        # Adam moves these stand-ins from 0, so that each step can be scaled before the weights take it.
        self._moves = [torch.zeros_like(weights) for weights in policy.inner]
        self._adam = Adam(self._moves, (_INNER, _INNER), betas=(0.8, 0.98))
        self._direction = torch.zeros_like(stacked(policy.outer), dtype=torch.float64)  # of the last few changes
        self._before = [weights.detach().clone() for weights in policy.inner + policy.outer]  # the last update
        shrinking_updates = max(1, updates) * (_SHRINKING[1] - _SHRINKING[0])
        self._decay = torch.tensor(min(_FASTEST_DECAY, _SHRINKAGE / shrinking_updates))
        own = {"direction": [self._direction], "before": self._before, "decay": [self._decay]}
        self.state = self._adam.state | own

    @torch.no_grad()
    def ascend(self, gradients: list[Tensor], progress: float) -> None:
        """Make one update of the weights and the exploration, when the share `progress` of the updates is done."""
        policy = self._policy
        if gradients:
            self._step(gradients, progress)
        else:
            self._take_back()
        if progress >= 0.75 or self._single_update:
            policy.average_into(1)  # the last quarter of the updates
        elif progress >= 0.5:
            policy.average_into(0)  # the third quarter

    def _take_back(self) -> None:
        policy = self._policy
        for weights, before in zip(policy.inner + policy.outer, self._before, strict=True):
            weights.copy_(before)
        self._direction.zero_()
        self._decay.mul_(_AFTER_A_LOSS)
        policy.noise.mul_(_AFTER_A_LOSS)

    def _step(self, gradients: list[Tensor], progress: float) -> None:
        policy = self._policy
        for weights, before in zip(policy.inner + policy.outer, self._before, strict=True):
            before.copy_(weights)
        *slopes, widening, z = gradients
        steps = _STEP * _LAST**progress * policy.noise
        inputs = policy.inputs(z)
        cosines = self._move_the_outputs(stacked(slopes[len(policy.inner) :]).double(), inputs.double(), steps)
        self._adam.ascend(slopes[: len(policy.inner)], progress)
        self._move_the_hidden_layers(z, inputs, _INNER_SHARE * steps)
        if _SHRINKING[0] <= progress < _SHRINKING[1]:
            policy.shrink(self._decay, inputs)
        log_growth = _GROWTH * (cosines - self._aligned * progress)
        # In both these cases the rule has far to go, however steeply the cost curves.
        if not (policy.baseline.runs_away or policy.baseline.is_far_off):
            log_growth += _NARROWING * widening.clamp(-1, 1)

        narrowest = _NARROWEST * stacked(policy.outer).abs().amax(dim=0)
        policy.noise.mul_(log_growth.exp()).clamp_(min=narrowest).clamp_(max=_WIDEST)

    def _move_the_outputs(self, slope: Tensor, inputs: Tensor, steps: Tensor) -> Tensor:
        """Returns, for each control, the cosine between this change and those before."""
        metric = inputs.T @ inputs / len(inputs)

        def product(first: Tensor, second: Tensor) -> Tensor:
            """(controls,): the mean product of what two changes of the weights do to the outputs."""
            return (first * (metric @ second)).sum(dim=0)

        def normalised(change: Tensor) -> Tensor:
            return change / product(change, change).sqrt().clamp(min=1e-100)

        ridge = _RIDGE * metric.diagonal().mean() * torch.eye(len(metric))
        change = normalised(torch.linalg.solve(metric + ridge, slope))
        cosines = product(change, normalised(self._direction))
        self._direction.lerp_(change, 1 - _MOMENTUM)
        outer = self._policy.outer
        parts = (steps * self._direction).float().split([weights.numel() // len(steps) for weights in outer])
        for weights, part in zip(outer, parts, strict=True):
            weights.add_(part.reshape(weights.shape))
        # Where all chains of every group cost the same, only a wider search can find a slope.
        return torch.where(slope.any(dim=0), cosines, 1.0)

    def _move_the_hidden_layers(self, z: Tensor, inputs: Tensor, most: Tensor) -> None:
        """Adam's step is tried, and then partly taken back if it changes an output by more than the `most`."""
        policy = self._policy
        for weights, move in zip(policy.inner, self._moves, strict=True):
            weights.add_(move)
        changes = ((policy.inputs(z) - inputs) @ stacked(policy.outer)).square().mean(dim=0).sqrt()
        kept = (most / changes).min().clamp(max=1).float()
        for weights, move in zip(policy.inner, self._moves, strict=True):
            weights.sub_((1 - kept) * move)
            move.zero_()
