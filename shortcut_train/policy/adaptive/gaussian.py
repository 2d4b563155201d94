"""A Gaussian over whole protocols, whose mean and covariance are both parameters."""

import numpy as np
import torch
from torch import Tensor, nn

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.base import ControlSpace
from shortcut_train.policy.adaptive.modes import Modes
from shortcut_train.policy.network import Policy
from shortcut_train.policy.rollouts import Trajectories

_FIRST_FINE = 0.1  # against the broad modes
_MARGIN = 3.0  # standard deviations by which the mean may lie beyond a limit


class AdaptivePolicy(Policy):
    """protocol = `mean` + the bounds' width × `Modes.deviations` of standard normal ξ, clipped to the limits."""

    def __init__(self, space: ControlSpace, widths: Array, start: Array, sizes: Array | float) -> None:
        """`start` is the first mean, (steps, controls). `sizes` are each control's first exploration, in its width."""
        super().__init__()
        self._space = space
        self._modes = Modes(len(start))
        self._controls = start.shape[1]
        self._shapes = torch.tensor(self._modes.shapes)
        self._width = torch.tensor(widths)
        mean = torch.tensor(space.project(start.astype(float)))
        self.coordinates = self._controls * self._modes.broad, self._controls * (self._modes.count - self._modes.broad)
        self.mean = _parameter(mean)
        each_size = torch.tensor(np.full(self._controls, sizes), dtype=torch.float32)
        self.root = _parameter(torch.diag(each_size.repeat_interleave(self._modes.broad)))
        self.fine = _parameter(torch.tensor(float(np.min(sizes)) * _FIRST_FINE))
        # The protocol averaged over the third quarter of the updates and over the last, and how many each has had.
        self.quarters = _parameter(torch.stack([mean, mean]))
        self.counts = _parameter(torch.zeros(2))

    def snapshot(self) -> tuple[Array, ...]:
        return self.mean.numpy().copy(), self.root.numpy().copy(), self.fine.numpy().copy()

    def noise_at(self, progress: float) -> float:
        """The root mean square of the exploration, as a share of the bounds' width."""
        return float(sum(variance.mean() for variance in self.variances()) ** 0.5)

    def gradient(self, batch: Trajectories, advantages: Array, noise: float) -> list[Tensor]:
        """The mean of advantage × ∇ ln π, in the coordinates ξ, where it is also the natural gradient.

        The score is ξ for a shift of the mean, and ξξᵀ − 1 for the logarithm of the root. The 1 drops out, as a
        group's advantages sum to 0, and the rest is halved, as a pair is half of its own baseline.
        Returns the broad and fine shifts, then the broad and fine logarithms.
        """
        drawn = torch.from_numpy(batch.noise)
        weights = torch.tensor(advantages[:, 0] / len(advantages), dtype=torch.float32)
        broad = drawn[..., : self._modes.broad].flatten(1)
        fine = drawn[..., self._modes.broad :].flatten(1)
        widening = weights @ torch.linalg.vector_norm(fine, dim=1).square() / max(1, fine.shape[1])
        parts = weights @ broad, weights @ fine, (weights * broad.T) @ broad, widening
        return [part.double() for part in parts]

    def directions(self) -> Tensor:
        """What each broad coordinate does to the protocol, in widths: (controls, steps, coordinates)."""
        return self._shapes[:, : self._modes.broad] @ self.root.reshape(self._controls, self._modes.broad, -1)

    def variances(self) -> tuple[Tensor, Tensor]:
        """Of the broad and of the fine exploration, in widths squared: (steps, controls) and (steps, 1)."""
        fine = (self.fine * self._shapes[:, self._modes.broad :]).square().sum(1, keepdim=True)
        return self.directions().square().sum(2).T, fine

    def shift(self, broad: Tensor, fine: Tensor) -> None:
        """Move the mean by so many standard deviations."""
        heights = torch.hstack(
            [(self.root @ broad).view(self._controls, -1), self.fine * fine.view(self._controls, -1)]
        )
        self.mean.add_(self._width * (self._shapes @ heights.T))

    def keep_near_limits(self) -> None:
        """A mean beyond a limit sits on it exactly. One too far beyond would never learn that it should come back."""
        allowed = self._allowed()
        margin = _MARGIN * self._width * torch.add(*self.variances()).sqrt()
        self.mean.clamp_(allowed - margin, allowed + margin)

    def average_into(self, quarter: int) -> None:
        self.counts[quarter] += 1
        self.quarters[quarter] += (self._allowed() - self.quarters[quarter]) / self.counts[quarter]

    def _allowed(self) -> Tensor:
        return torch.tensor(self._space.project(self.mean.numpy()))


def _parameter(value: Tensor) -> nn.Parameter:
    return nn.Parameter(value.double(), requires_grad=False)  # the scores are known in closed form
