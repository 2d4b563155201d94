"""Rewards and baselines: how much better than expected each action turned out."""

import typing
from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment
from shortcut_train.policy.rollouts import Trajectories

ZETA = 0.9
_BASELINE_RATE = 1e-4

_STIFFNESS = 6.0  # of the pull towards the target, against the cost's own curvature
_WALL = 4.0  # likewise, of the pull on actions beyond the limits, where the cost has no slope to bring them back
_MULTIPLIER_CAP = 1e3
_RIDGE = 1e-6  # distrusts the Jacobian's weakest directions


@dataclass(frozen=True)
class Credit:
    advantages: Array  # return less baseline: (episodes, steps); in an open loop, one column for all steps
    multiplier: float  # the weight that arrival had against the cost
    distance: float  # the Δd that the recipe asks to vanish: each episode's, or that of their mean


class Baseline(typing.Protocol):
    state: dict[str, Array]  # all that a checkpoint needs

    def assess(self, batch: Trajectories, noise: float, progress: float) -> Credit: ...


class PaperBaseline:
    """Each step's reward is −(1 − ζ)Σ_j, and the last adds −ζΔd. The baseline is one number, w.

    A side condition's violation is priced as Δd is.
    """

    def __init__(self, environment: Environment, rng: np.random.Generator) -> None:
        self.environment = environment
        self.state = {"baseline": rng.uniform(size=1)}

    def assess(self, batch: Trajectories, noise: float, progress: float) -> Credit:
        rewards = -(1 - ZETA) * batch.costs
        distances = self.environment.arrival.distance(batch.residual)
        violations = np.abs(self.environment.side_conditions.violation(batch.excess)).sum(axis=1)
        rewards[:, -1] -= ZETA * distances / self.environment.arrival.unit + ZETA * violations
        returns = np.cumsum(rewards[:, ::-1], axis=1)[:, ::-1]
        advantages = returns - self.state["baseline"]
        # Beyond 10⁴ steps in a batch, the published rate would overshoot the mean return and diverge.
        rate = min(_BASELINE_RATE, 1 / advantages.size)
        self.state["baseline"] = self.state["baseline"] + rate * advantages.sum()
        return Credit(advantages, ZETA / (1 - ZETA), float(distances.mean()))


class PairedBaseline:
    """The reward is −(cost + μ·c) and the baseline is the mean reward of the mirrored pair.

    c is the residual, followed by the excess of any side conditions.

    Every action is credited with the whole episode's reward. At the optimum that total is flat in all actions,
    so the gradient's noise dies out there, which it does not with rewards-to-go.
    """

    def __init__(self, environment: Environment) -> None:
        self.environment = environment
        self.state: dict[str, Array] = {}

    def assess(self, batch: Trajectories, noise: float, progress: float) -> Credit:
        costs = batch.costs[:, 0]
        cost_slopes = (costs[::2] - costs[1::2]) / (2 * noise)
        # The cost's typical slope sets every scale, so its units do not matter. A start at rest has no slope.
        slope = float(np.sqrt(np.mean(cost_slopes**2)))
        slope += 1e-6 * np.abs(costs).mean() or 1e-12
        curvature = slope / np.sqrt(batch.noise[0].size)
        # In one memory layout, so that the last digits do not depend on which process ran the episodes.
        misses = np.ascontiguousarray(np.hstack([batch.residual, batch.excess]))
        self.state["multiplier"] = multiplier = self._multiplier(
            batch.noise, misses, noise, cost_slopes, _STIFFNESS * curvature, _MULTIPLIER_CAP * slope
        )
        rewards = -(costs + misses @ multiplier + _WALL * curvature * batch.overshoot)
        advantages = rewards - np.repeat((rewards[::2] + rewards[1::2]) / 2, 2)
        distance = float(self.environment.arrival.distance(batch.residual.mean(axis=0)))
        return Credit(advantages[:, None] / slope, float(np.linalg.norm(multiplier)), distance)

    def _multiplier(
        self, drawn: Array, misses: Array, noise: float, cost_slopes: Array, stiffness: float, cap: float
    ) -> Array:
        """The μ at which the cost's gradient leaves c alone, plus a pull that brings the mean of c to 0.

        This is an augmented Lagrangian whose penalty is equally stiff along all the Jacobian's singular vectors.
        The Jacobian of c is estimated from the same pairs as the policy gradient, and from this update's alone:
        where the state precesses quickly, an older one can even have the wrong sign.
        An inequality whose multiplier would be below 0 does not bind, and is left out.
        """
        multiplier = self.state.get("multiplier", np.zeros(misses.shape[1]))
        slopes = (misses[::2] - misses[1::2]) / (2 * noise)
        means = misses.mean(axis=0)
        if not slopes.any():
            return multiplier
        directions = drawn[::2].reshape(len(slopes), -1) / np.float64(len(slopes))
        of_the_excess = self.environment.side_conditions.inequalities
        inequalities = np.append(np.zeros(len(means) - len(of_the_excess), dtype=bool), of_the_excess)
        held = np.ones(len(means), dtype=bool)
        while held.any():
            jacobian = slopes[:, held].T @ directions
            drift = jacobian @ ((cost_slopes + slopes[:, held] @ multiplier[held]) @ directions)
            strengths, axes = np.linalg.eigh(jacobian @ jacobian.T)
            if strengths[-1] < 1e-200:  # a state frozen by a huge gap
                return multiplier * held
            step = (stiffness * means[held] - drift) @ axes / (strengths + _RIDGE * strengths[-1])
            # Capped along each axis, so that one which cannot be reached does not starve the others.
            most = cap / np.sqrt(strengths[-1])
            found = np.zeros(len(means))
            found[held] = axes @ np.clip(multiplier[held] @ axes + step, -most, most)
            if not np.any(found[inequalities] < 0):
                return found
            held[np.argmin(found * inequalities)] = False
        return np.zeros(len(means))
