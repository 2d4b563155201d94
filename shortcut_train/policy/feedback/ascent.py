"""Adam, with steps in proportion to the exploration, which narrows for as long as it makes itself felt in the cost.

So the bounds set only the first moves, and the problem itself the later ones.
"""

import torch
from torch import Tensor

from shortcut_train.policy.feedback.baseline import FeedbackBaseline
from shortcut_train.policy.feedback.network import FeedbackPolicy
from shortcut_train.policy.optimiser import Adam

_OUTER = 0.02  # the first step of an output's weight, in standard deviations of the exploration
_INNER = 0.005  # the first step of a hidden layer's weight
_LAST = 0.7  # the last steps, against the first
_NARROWING = 16.0  # of the exploration by the cost's curvature
_LAST_NARROWING = 1.5  # the logarithm of a further narrowing over the second half, if there is a residual
_WIDEST = 0.1  # the largest exploration, as a share of the bounds' width


class FeedbackAscent:
    def __init__(self, policy: FeedbackPolicy, baseline: FeedbackBaseline, updates: int) -> None:
        self._policy = policy
        self._baseline = baseline
        self._updates = max(updates, 25)
        self._single_update = updates == 1
        # Adam moves these stand-ins from 0, so that each step can be scaled before the weights take it.
        self._moves = [torch.zeros_like(weights) for weights in policy.inner + policy.outer]
        self._adam = Adam(self._moves, (1.0, _LAST), betas=(0.8, 0.98))
        self.state = self._adam.state

    @torch.no_grad()
    def ascend(self, gradients: list[Tensor], progress: float) -> None:
        """Make one update of the weights and the exploration, when the share `progress` of the updates is done."""
        *slopes, widening = gradients
        policy = self._policy
        self._adam.ascend(slopes, progress)
        rates = [_INNER] * len(policy.inner) + [_OUTER * policy.noise.float()] * len(policy.outer)
        for weights, move, rate in zip(policy.inner + policy.outer, self._moves, rates, strict=True):
            weights.add_(rate * move)
            move.zero_()

        # Where all episodes of every group cost the same, only a wider search can find a slope.
        log_growth = _NARROWING * widening / self._updates if widening.any() else torch.tensor(0.1)
        if self._baseline.runs_away:  # the cost then curves steeply everywhere, and yet the rule has far to go
            log_growth = log_growth.clamp(min=0)
        if self._baseline.constrained and self._baseline.resolved and progress > 0.5:
            # The residual must vanish for the rule itself, and not only on average over the exploration.
            log_growth = log_growth - 2 * _LAST_NARROWING / self._updates
        policy.noise.mul_(log_growth.clamp(-0.3, 0.3).exp()).clamp_(max=_WIDEST)
        if progress >= 0.75 or self._single_update:
            policy.average_into(1)  # the last quarter of the updates
        elif progress >= 0.5:
            policy.average_into(0)  # the third quarter
