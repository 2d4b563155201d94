"""The credit for each action of an episode under feedback."""

from dataclasses import replace

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.sampled.growth import running_cost_grows, tame_steps
from shortcut_train.policy.adaptive.antithetic import GROUP, group_means
from shortcut_train.policy.adaptive.baseline import GroupBaseline
from shortcut_train.policy.baselines import Credit
from shortcut_train.policy.feedback.variates import without_luck
from shortcut_train.policy.rollouts import Trajectories


class FeedbackBaseline(GroupBaseline):
    """Step j has the advantage A_j = −(G_j − b_j P_j), with the cost G_j from that step on and P_j before it.

    Both are taken less their group's mean. P_j is a control variate, and b_j its regression coefficient: the action
    cannot have changed it, and work that one step puts in the next may take out.
    """

    runs_away = False  # whether the system did so in the last update

    def assess(self, batch: Trajectories, noise: float, progress: float) -> Credit:
        """Where the system runs away, only the steps before that get advantages.

        The later steps of an unstable system would drown all others. The horizon lengthens by itself as the rule tames
        the system, and by half the budget it is the whole episode in any case.
        """
        steps = batch.costs.shape[1]
        horizon = (
            max(tame_steps(batch.observations, batch.costs), int(2 * progress * steps)) if progress < 0.5 else steps
        )
        self.runs_away = horizon < steps
        if not self.runs_away:
            return super().assess(without_luck(batch, self.state), noise, progress)
        distance = float(self._environment.arrival.distance(batch.residual.mean(axis=0)))
        if running_cost_grows(batch.costs):  # else the cost comes at the end
            batch = replace(batch, costs=batch.costs * (np.arange(steps) < horizon), residual=batch.residual[:, :0])
        credit = super().assess(batch, noise, progress)
        return Credit(credit.advantages[:, :horizon], credit.multiplier, distance)

    def _added_by_exploring(self, batch: Trajectories, changes: Array) -> Array:
        """To second order it is ½ Σ ⟨(ξ² − 1) c⟩ for the noise ξ. It is left out where that is noisier than c itself.

        A rule that met a condition only on average over its exploration would hold back more than it needs to.
        """
        widenings = (batch.noise.reshape(len(changes), -1) ** 2 - 1).sum(axis=1, keepdims=True)
        terms = widenings * changes * GROUP / (2 * (GROUP - 1))  # an episode is a part of its own group's mean
        return np.where(terms.var(axis=0) < GROUP * batch.residual.var(axis=0), terms.mean(axis=0), 0)

    def advantages(self, batch: Trajectories, excess: Array, multiplier: Array) -> Array:
        costs = batch.costs - group_means(batch.costs, self._call)
        past = costs.cumsum(axis=1) - costs
        to_come = (excess @ np.append(1, multiplier))[:, None] - past
        together, alone = self._remember("past", np.array([(past * to_come).mean(axis=0), (past**2).mean(axis=0)]))
        return past * np.divide(together, alone, out=np.zeros_like(alone), where=alone > 0) - to_come
