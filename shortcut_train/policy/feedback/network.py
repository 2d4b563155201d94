"""A Gaussian policy whose mean is a network on the observation and the time."""

import numpy as np
import torch
from torch import Tensor, nn

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.spaces.base import Limits
from shortcut_train.policy.features import hats
from shortcut_train.policy.network import Policy
from shortcut_train.policy.rollouts import Trajectories
from shortcut_train.policy.settings import learner_settings

_HIDDEN = 32
_FIRST_NOISE = 0.02  # of the bounds' width
_ROWS = 4096  # that pass through the network at a time, so that they stay in the processor's cache
_FOLLOWING = 0.1  # the share of the way by which an update moves the observation's centre and spread
# The weights make up for a move of the centre, or a growth of the spread, by at most this many spreads. A response that
# was learned on far smaller observations means nothing on the new scale.
_MOST_KEPT = 1.5
_MARGIN = 2.0  # standard deviations by which the mean may lie beyond a limit, before it is pressed back
_WALL = 0.02


class FeedbackPolicy(Policy):
    """mean = a protocol + a gain × z + two rectified layers on z, for the standardised observation z.

    The protocol, the gain and the first layer's bias are sums of hat functions of the time. The outputs start at 0,
    so learning starts in an open loop. They are in widths of the bounds.
    """

    def __init__(
        self, limits: Limits, widths: Array, times: Array, start: Array, size: int, rng: np.random.Generator
    ) -> None:
        """`start` is the first protocol (steps, controls), and `size` that of an observation."""
        super().__init__()
        self._limits = limits
        self._times = times
        self._start = start
        self._width = widths
        self._hats = torch.tensor(hats(len(start), fall=1), dtype=torch.float32)
        self._room = [torch.tensor((end - start) / self._width).float() for end in (limits.lowest, limits.highest)]
        steps, features = self._hats.shape
        controls = start.shape[1]
        bias = np.zeros((features, _HIDDEN))
        bias[:2] = rng.standard_normal((min(2, features), _HIDDEN))  # a straight line in time

        self.weight_1 = _learned(rng.standard_normal((size, _HIDDEN)) / size**0.5)
        self.bias_1 = _learned(bias)
        self.weight_2 = _learned(rng.standard_normal((_HIDDEN, _HIDDEN)) / _HIDDEN**0.5)
        self.bias_2 = _learned(np.zeros(_HIDDEN))
        self.weight_3 = _learned(np.zeros((_HIDDEN, controls)))
        self.gain = _learned(np.zeros((features, size, controls)))
        self.offset = _learned(np.zeros((features, controls)))
        self.inner = [self.weight_1, self.bias_1, self.weight_2, self.bias_2]
        self.outer = [self.weight_3, self.gain, self.offset]

        self.noise = _held(np.minimum(_FIRST_NOISE, limits.max_change / self._width))
        self.centre = _held(np.zeros((steps, size)))
        self.spread = _held(np.zeros(size))
        # What makes up for the moves of the centre.
        self.bias_shift = _held(np.zeros((steps, _HIDDEN)))
        self.offset_shift = _held(np.zeros((steps, controls)))
        # The weights averaged over the third quarter of the updates and over the last, and how many each has had.
        flat = nn.utils.parameters_to_vector(self.inner + self.outer).detach().numpy()
        self.quarters = _held(np.array([flat, flat]))
        self.counts = _held(np.zeros(2))

    def noise_at(self, progress: float) -> float:
        return float(self.noise.square().mean().sqrt())

    def snapshot(self) -> tuple[Array, ...]:
        return self.noise.numpy() * self._width, *self.rule().arrays().values()

    @learner_settings()
    @torch.no_grad()
    def rule(self, flat: Array | None = None) -> Rule:
        """With the present weights, or with those of a row like the `quarters`."""
        own = self.inner + self.outer
        parts = own if flat is None else torch.tensor(flat).split([weights.numel() for weights in own])
        weight_1, bias_1, weight_2, bias_2, weight_3, gain, offset = (
            part.double().reshape(weights.shape).numpy() for part, weights in zip(parts, own, strict=True)
        )
        features = self._hats.double().numpy()
        limits = self._limits
        return Rule(
            times=self._times,
            centre=self.centre.numpy().copy(),
            scale=self._scale().numpy(),
            weight_1=weight_1,
            bias_1=features @ bias_1 + self.bias_shift.numpy(),
            weight_2=weight_2,
            bias_2=bias_2,
            weight_3=self._width * weight_3,
            gain=self._width * np.tensordot(features, gain, axes=1),
            offset=self._start + self._width * (features @ offset + self.offset_shift.numpy()),
            lowest=limits.lowest,
            highest=limits.highest,
            max_change=limits.max_change,
        )

    def forward(self, z: Tensor, bias: Tensor, gain: Tensor, offset: Tensor) -> Tensor:
        """The mean actions (episodes, steps, controls), given the parts that depend on the step alone."""
        hidden = self.hidden(z, bias)
        return offset + (z[..., None] * gain).sum(-2) + hidden @ self.weight_3

    def hidden(self, z: Tensor, bias: Tensor) -> Tensor:
        """The outputs of the second layer."""
        first = torch.relu(nn.functional.linear(z, self.weight_1.T) + bias)
        return torch.relu(nn.functional.linear(first, self.weight_2.T, self.bias_2))

    def standardised(self, observations: Tensor) -> Tensor:
        """z, for `observations` (episodes, steps, k) from the first step on."""
        return ((observations - self.centre[: observations.shape[1]]) * self._scale()).float()

    def gradient(self, batch: Trajectories, advantages: Array, noise: float) -> list[Tensor]:
        """The mean of Σ_j advantage × ∇ ln π(a_j | z_j), for each of the weights, and last for the noise's logarithm.

        For the noise ξ that was drawn, the score is ξ for the mean in standard deviations, and ξ² − 1 for that.
        The `advantages` may end before the episodes do, and the later steps are then left out.
        """
        steps = advantages.shape[1]
        observations, drawn = (torch.from_numpy(part[:, :steps]) for part in (batch.observations, batch.noise))
        if not self.counts.any():  # weights that are averaged must all mean the same
            self._standardise(observations)
        z = self.standardised(observations)
        sizes = self.noise.float()
        credit = torch.tensor(advantages[..., None], dtype=torch.float32)
        by_step = (
            (self._hats @ self.bias_1 + self.bias_shift.float())[:steps],
            torch.tensordot(self._hats[:steps], self.gain, dims=1),
            (self._hats @ self.offset + self.offset_shift.float())[:steps],
        )
        lowest, highest = (room[:steps] / sizes for room in self._room)
        self.zero_grad()
        episodes = max(1, _ROWS // z.shape[1])
        for seen, scores in zip(z.split(episodes), (credit * drawn).split(episodes), strict=True):
            means = self(seen, *by_step) / sizes
            # Far beyond a limit, every action is clipped to it, and no score would ever bring the mean back.
            beyond = means - means.clamp(lowest - _MARGIN, highest + _MARGIN)
            means.backward((scores - _WALL * beyond.detach()) / len(z), retain_graph=True)
        widening = (credit * (drawn**2 - 1)).mean(dim=0).sum(dim=0) / z.shape[1] ** 0.5
        return [*(weights.grad for weights in self.inner + self.outer if weights.grad is not None), widening]

    def _scale(self) -> Tensor:
        return torch.where(self.spread > 0, 1 / self.spread, 0)

    @torch.no_grad()
    def _standardise(self, observations: Tensor) -> None:
        """Keep z at the mean 0 at each step and the spread 1 over all steps, without changing what the policy does."""
        first = observations[0]
        mean = first + (observations - first).mean(dim=0)  # exact for an observation that is the same in all episodes
        spread = (observations - mean).square().mean(dim=(0, 1)).sqrt()
        known = self.spread > 0
        mean = mean[torch.arange(len(self.centre)).clamp(max=len(mean) - 1)]  # steps that are left out follow the last
        move = (mean - self.centre) * torch.where(known, _FOLLOWING, 1).double()
        spread = torch.where(known, self.spread.lerp(spread, _FOLLOWING), spread)
        shift = (move * self._scale()).clamp(-_MOST_KEPT, _MOST_KEPT)
        self.bias_shift.add_(shift @ self.weight_1.double())
        self.offset_shift.add_((shift[..., None] * torch.tensordot(self._hats, self.gain, dims=1)).sum(1))
        ratio = torch.where(known, spread / self.spread, 1).clamp(max=_MOST_KEPT)[:, None]
        self.weight_1.mul_(ratio)
        self.gain.mul_(ratio)
        self.centre.add_(move)
        self.spread.copy_(spread)

    @torch.no_grad()
    def average_into(self, quarter: int) -> None:
        self.counts[quarter] += 1
        flat = nn.utils.parameters_to_vector(self.inner + self.outer)
        self.quarters[quarter] += (flat - self.quarters[quarter]) / self.counts[quarter]


def _learned(value: Array) -> nn.Parameter:
    return nn.Parameter(torch.tensor(value, dtype=torch.float32))


def _held(value: Array) -> nn.Parameter:
    """A parameter, so that checkpoints have it."""
    return nn.Parameter(torch.tensor(value, dtype=torch.float64), requires_grad=False)
