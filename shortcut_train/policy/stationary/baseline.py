"""The credit for each action of a chain that runs for ever."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment
from shortcut_train.physics.control.feedback.correlation import correlation_time
from shortcut_train.physics.control.sampled.growth import growth
from shortcut_train.policy.adaptive.antithetic import GROUP
from shortcut_train.policy.baselines import Credit
from shortcut_train.policy.rollouts import Trajectories
from shortcut_train.policy.stationary.multiplier import next_pricing, slopes_of
from shortcut_train.policy.stationary.variates import basis_of, sums_ahead, without_luck

_CORRELATION_TIMES = (0.75, 2.75, 4.0)  # in a horizon: at the first update, at the middle one and at the last
_SHORTEST = 4  # horizon, in steps
_LONGEST = 400
_HORIZONS = 3  # in a chain
_SHORTEST_CHAIN = (16, 128)  # in steps: at the first update, and from the middle one on, where precision matters
_FOLLOWING = 0.3  # the share of the way by which an update moves the horizon's logarithm
_TAME = 4.0  # the growth of the spread of what the rule sees, from the early steps on. Free diffusion comes to 3.2
_RUNS_AWAY = 8.0
_WORSE = 3.0  # standard errors, by which the cost must have risen for an update to be taken back


class StationaryBaseline:
    """Step j has the advantage A_j = −Σ (c_i − the mean of c_i in its group), over the H steps from j on.

    The horizon H is a few measured correlation times. Only steps whose whole horizon lies within the chain get an
    advantage, so no action gains from the chain's end. The cost c is taken less its control variates. With conditions,
    it has their residuals in it, each times its multiplier.
    """

    got_worse = False  # whether the last update made the rule clearly worse
    is_far_off = False  # whether a condition was missed by more than a few updates can mend
    runs_away = False  # whether the state did so in the last update

    def __init__(self, environment: Environment, call: int) -> None:
        self._environment = environment
        self._call = call
        self.state = {"horizon": np.array([2.0 * _SHORTEST]), "progress": np.zeros(1)}

    @property
    def horizon(self) -> int:
        return round(self.state["horizon"][0])

    @property
    def chain_length(self) -> int:
        first, last = _SHORTEST_CHAIN
        shortest = first * (last / first) ** min(1, 2 * self.state["progress"][0])
        return max(round(shortest), _HORIZONS * self.horizon)

    def assess(self, batch: Trajectories, noise: float, progress: float) -> Credit:
        """`batch.residual` is (chains, steps, k). Where the state runs away, only the steps before that count."""
        self.state["progress"] = np.array([progress])
        steps = batch.costs.shape[1]
        settled = slice(steps // 3, None)
        misses = batch.residual[:, settled].mean(axis=1)
        distance = float(self._environment.arrival.distance(misses.mean(axis=0)))
        self.got_worse = self._has_risen(np.column_stack([steps * batch.costs[:, settled].mean(axis=1), misses]))
        if self.got_worse:
            return Credit(batch.costs[:, :0], float(np.linalg.norm(self.state.get("multiplier", 0))), distance)

        grown = growth(batch.observations)
        self.runs_away = bool(grown[-1] > max(_RUNS_AWAY, 0.9 * grown.max()) and growth(batch.costs)[-1] > _RUNS_AWAY)
        tame = max(3, int(np.argmax(grown > _TAME))) if self.runs_away else steps
        if self.runs_away:  # its cost says only how long the chains were
            del self.state["outcomes"]
        horizon = min(self.horizon, tame // 2)
        outcomes = np.concatenate([steps * batch.costs[..., None], batch.residual], axis=2)[:, :tame]
        basis = basis_of(batch.observations[:, :tame])
        calmed = without_luck(outcomes, basis, batch.innovations[:, :tame], horizon, self._less_the_group)
        ahead = sums_ahead(self._less_the_group(calmed), horizon)

        multiplier = np.zeros(0)
        if misses.size:
            slopes = slopes_of(ahead, basis, batch.noise)
            one_sided = self._environment.arrival.one_sided(misses.shape[1])
            calmed_misses = calmed[:, tame // 3 :, 1:].mean(axis=1)
            multiplier, self.is_far_off = next_pricing(self.state, slopes, calmed_misses, one_sided)
        advantages = -ahead @ np.append(1, multiplier)
        advantages *= np.sqrt(horizon) / (advantages.std() or 1.0)
        self._follow_the_correlation_time(batch.observations[:, :tame], outcomes, progress)
        return Credit(advantages, float(np.linalg.norm(multiplier)), distance)

    def _has_risen(self, outcomes: Array) -> bool:
        """From each chain's cost and residual. The update after one that was taken back is always kept."""
        groups = (
            outcomes.reshape(-1, GROUP, self._call // GROUP, outcomes.shape[1])
            .mean(axis=1)
            .reshape(-1, outcomes.shape[1])
        )
        before = self.state.pop("outcomes", None)
        if before is not None:
            prices = np.append(1, self.state.get("multiplier", np.zeros(outcomes.shape[1] - 1)))
            then, now = before @ prices, groups @ prices
            # The scatter of a rule that has become unstable must not pass for chance.
            error = np.hypot(then.std(), min(now.std(), 2 * then.std())) / np.sqrt(len(now))
            if now.mean() - then.mean() > _WORSE * error > 0:
                return True
        self.state["outcomes"] = groups
        return False

    def _less_the_group(self, values: Array) -> Array:
        groups = values.reshape(-1, GROUP, self._call // GROUP, *values.shape[1:])
        return (groups - groups.mean(axis=1, keepdims=True)).reshape(values.shape)

    def _follow_the_correlation_time(self, observations: Array, outcomes: Array, progress: float) -> None:
        """The differences within a group have none of a detector's noise, which would hide a slow state."""
        series = np.concatenate([observations, outcomes], axis=2)
        time = max(correlation_time(series), correlation_time(self._less_the_group(series)))
        wished = np.clip(np.interp(progress, (0, 0.5, 1), _CORRELATION_TIMES) * time, _SHORTEST, _LONGEST)
        self.state["horizon"] = self.state["horizon"] ** (1 - _FOLLOWING) * wished**_FOLLOWING
