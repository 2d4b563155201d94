"""Natural-gradient ascent of the policy's mean and covariance.

The covariance is the step size too: it narrows where the cost curves, and widens where successive gradients agree.
Its rates fall as 1/√updates, so that their noise adds up to the same over any budget.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize

from shortcut_train.policy.adaptive.baseline import GroupBaseline
from shortcut_train.policy.adaptive.gaussian import AdaptivePolicy

_MEMORY = 0.8  # of the running mean of the gradient
_RESHAPING = 4.0  # of the broad covariance by the curvature
_STRETCHING = 1.0  # of the broad covariance, along the direction in which gradients agree
_NARROWING = 25.0  # of the overall size by the mean curvature
_WIDENING = 1.0  # of the overall size by the gradients' agreement
_FINE_WIDENING = 4.0  # of the fine modes' size by the agreement of their gradients
_LARGEST_CHANGE = 0.5  # of any size's logarithm in one update
_WIDEST = 0.06  # share of the bounds' width, as a root mean square over time, above which a direction is pressed back
_FINEST = 2.0  # the most that the fine modes may explore, against the broad
_LAST_NARROWING = 2.5  # the logarithm of a further narrowing over the second half, if there is a residual


class NaturalAscent:
    def __init__(
        self, policy: AdaptivePolicy, baseline: GroupBaseline, *, groups: int, updates: int, rate: float
    ) -> None:
        """An update has so many `groups`. It moves the mean by `rate` × the gradient."""
        self._policy = policy
        self._baseline = baseline
        self._groups = groups
        self._rate = rate
        self._updates = max(updates, 25)
        self._single_update = updates == 1
        self.state = {"path": [torch.zeros(size, dtype=torch.float64) for size in policy.coordinates]}

    def ascend(self, gradients: list[Tensor], progress: float) -> None:
        """Make one update from `AdaptivePolicy.gradient`, when the share `progress` of the updates is done."""
        broad, fine, reshaping, fine_widening = gradients
        policy = self._policy
        pace = self._updates**-0.5
        policy.shift(self._rate * broad, self._rate * fine)

        # Late on, the policy is to settle, and no longer to travel.
        travel = min(1.0, max(0.0, (0.8 - progress) / 0.3))
        broad_path, fine_path = self.state["path"]
        heading, past_heading = self._headings(broad, broad_path)
        fine_heading, past_fine_heading = self._headings(fine, fine_path)
        # Where all episodes of every group cost the same, only a wider search can find a slope.
        agreement = float(heading @ past_heading) if broad.any() else 1.0
        log_growth = pace * (_WIDENING * travel * agreement + _NARROWING * float(reshaping.diagonal().mean()))
        if self._baseline.constrained and progress > 0.5:
            # The residual must vanish for the protocol itself, and not only on average over the exploration.
            log_growth -= 2 * _LAST_NARROWING / self._updates
        log_growth = max(log_growth, -0.3 if self._baseline.resolved else 0.0)

        stretch = self._stretch(reshaping, torch.outer(heading, past_heading))
        policy.root.copy_(policy.root @ stretch * math.exp(log_growth))

        # The fine modes grow with the broad ones, and further by their own evidence.
        fine_agreement = fine_heading @ past_fine_heading
        fine_log_growth = pace * float(_FINE_WIDENING * travel * fine_agreement + _NARROWING * fine_widening)
        fine_log_growth = min(_LARGEST_CHANGE, max(-_LARGEST_CHANGE, fine_log_growth))
        policy.fine.mul_(math.exp(log_growth + fine_log_growth))
        broad_variance, fine_variance = (float(variance.mean()) for variance in policy.variances())
        if fine_variance > _FINEST**2 * broad_variance:
            policy.fine.mul_(_FINEST * math.sqrt(broad_variance / fine_variance))

        policy.keep_near_limits()
        if progress >= 0.75 or self._single_update:
            policy.average_into(1)  # the last quarter of the updates
        elif progress >= 0.5:
            policy.average_into(0)  # the third quarter

    @staticmethod
    def _headings(gradient: Tensor, path: Tensor) -> tuple[Tensor, Tensor]:
        """Unit vectors along this gradient and along `path`, the running mean of earlier ones. Updates `path`."""
        headings = normalize(gradient, dim=0), normalize(path, dim=0)
        path.lerp_(gradient, 1 - _MEMORY)
        return headings

    def _stretch(self, reshaping: Tensor, agreement: Tensor) -> Tensor:
        """The factor that changes the shape of the broad covariance's root."""
        size = len(reshaping)
        change = _RESHAPING * math.sqrt(self._groups / size) * reshaping + _STRETCHING * agreement
        change = (change + change.T) / (2 * math.sqrt(self._updates))
        change -= change.diagonal().mean() * torch.eye(size)
        directions = self._policy.directions()
        widths = torch.einsum("csi,csj->ij", directions, directions) / (directions.shape[1] * _WIDEST**2)
        # The fourth power presses back only the directions that are wider than _WIDEST.
        eigenvalues, eigenvectors = torch.linalg.eigh(change - 0.05 * torch.linalg.matrix_power(widths, 4))
        factors = eigenvalues.clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE).exp()
        return eigenvectors * factors @ eigenvectors.T
