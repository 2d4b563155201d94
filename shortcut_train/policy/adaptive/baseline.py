"""The reward of a simulator's episode, and its baseline."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment
from shortcut_train.policy.adaptive.antithetic import GROUP, group_means
from shortcut_train.policy.baselines import Credit
from shortcut_train.policy.rollouts import Trajectories

_MEMORY = 0.8  # the share of the penalty's estimates that is kept from update to update
_STIFFEST = 8.0  # the pull on a residual that answers exploration mostly with noise, against one that answers cleanly
_RIDGE = 1e-4  # residuals that are more nearly parallel than this count as one
_SETTLING = 20.0  # how many times over the multiplier can be renewed within the budget
_RESOLVED = 5.0  # variances of the mean residual


class GroupBaseline:
    """The reward is −(cost + μ·c) for the residual c, and the baseline is the mean reward of the group.

    Advantages are in units of their own spread, so the cost's units do not matter. μ is that of an augmented
    Lagrangian: a multiplier that changes slowly, plus the pull of a penalty on the mean of c.
    """

    def __init__(self, environment: Environment, *, call: int, updates: int, rate: float, warm: bool) -> None:
        """`rate` is the learning rate of the policy's mean, and a `warm` policy begins near its optimum."""
        self._environment = environment
        self._call = call
        self._rate = rate
        self._warm = warm
        self._renewal = min(0.3, _SETTLING / max(1, updates))
        self.state: dict[str, Array] = {}
        self.constrained = False
        self.resolved = True  # whether exploration moves a residual by more than the error of its mean

    def assess(self, batch: Trajectories, noise: float, progress: float) -> Credit:
        outcomes = np.column_stack([batch.costs.sum(axis=1), batch.residual])
        baselines = group_means(outcomes, self._call)
        excess = outcomes - baselines
        miss = batch.residual.mean(axis=0)
        self.constrained = miss.size > 0
        residuals = baselines[:, 1:] - self._added_by_exploring(batch, excess[:, 1:])
        multiplier = self._multiplier(batch.noise, excess, residuals) if self.constrained else miss
        advantages = self.advantages(batch, excess, multiplier)
        # Remembered only as it falls: a quiet batch must not magnify its few events, nor a wild one make a wild move.
        variance = np.mean(advantages**2).reshape(1)
        self.state["variance"] = np.maximum(variance, (variance + self.state.get("variance", variance)) / 2)
        advantages /= np.sqrt(self.state["variance"][0]) or 1.0
        return Credit(advantages, float(np.linalg.norm(multiplier)), float(self._environment.arrival.distance(miss)))

    def advantages(self, batch: Trajectories, excess: Array, multiplier: Array) -> Array:
        """`excess` (episodes, 1 + k) is each episode's cost and residual, less its group's."""
        return (-excess @ np.append(1, multiplier))[:, None]

    def _added_by_exploring(self, batch: Trajectories, changes: Array) -> Array | float:
        """How far the mean residual is from that of the policy's mean. `changes` are those within each group."""
        return 0.0

    def _multiplier(self, noise: Array, excess: Array, residuals: Array) -> Array:
        """The penalty measures the miss against what one update can change, so all its directions pull alike.

        Solving for μ with the Jacobian, as on a known model, goes astray here: its small singular values are noise.
        """
        episodes = len(excess)
        changes = excess[:, 1:]
        lasting = self.state.get("multiplier", np.zeros(changes.shape[1]))
        spread = np.sqrt(self._remember("spread", np.mean((excess @ np.append(1, lasting)) ** 2, keepdims=True))[0])
        spread = spread or 1.0  # a flat cost leaves only the residual, and then any scale will do
        directions = noise.reshape(episodes, -1)
        jacobian = changes.T @ directions / episodes
        reach = self._remember("reach", jacobian @ jacobian.T + changes.T @ changes / (_STIFFEST * episodes))
        error = self._remember("error", np.atleast_2d(np.cov(residuals.T, ddof=0)) * GROUP / episodes)
        self.resolved = bool(np.any(np.diag(reach + error) >= _RESOLVED * np.diag(error)))

        sizes = np.sqrt(np.diag(reach + error))
        weights = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 1e-140)  # whose square must not overflow
        correlations = weights[:, None] * (reach + error) * weights + _RIDGE * np.eye(len(sizes))
        # An inequality that has room and no multiplier is left out.
        one_sided = self._environment.arrival.one_sided(len(lasting))
        active = ~(one_sided & (lasting <= 0) & (residuals.mean(axis=0) < 0))
        correlations = np.where(np.outer(active, active), correlations, np.eye(len(sizes)))
        stiffness = (active * weights)[:, None] * np.linalg.inv(correlations) * weights
        if self._warm and "multiplier" not in self.state:
            # It balances the cost's slope. From 0, the policy would first give up the arrival that it began with.
            lasting = -stiffness @ jacobian @ (excess[:, 0] @ directions) / episodes
        pull = stiffness @ residuals.mean(axis=0) / self._rate
        # Far from the target the pull is huge, and a multiplier that took it all in would overshoot for long.
        distance = np.sqrt(max(1.0, pull @ reach @ pull))
        least = np.where(one_sided, 0, -np.inf)
        self.state["multiplier"] = np.maximum(lasting + self._renewal * spread * pull / distance, least)
        return np.maximum(lasting + spread * pull, least)

    def _remember(self, name: str, value: Array) -> Array:
        self.state[name] = _MEMORY * self.state.get(name, value) + (1 - _MEMORY) * value
        return self.state[name]
