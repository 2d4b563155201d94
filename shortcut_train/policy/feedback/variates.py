"""Control variates for episodes between two ends, which take the luck of the readings out of a cost.

The episodes of a group share their random numbers. Yet a small difference in their states can give them different
readings, after which they part, and that drowns the effect of exploring. A filter's innovation has the mean 0 whatever
was done before it. So any multiple of it may be taken off the cost of its step, and off the residual.
"""

from dataclasses import replace

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.policy.regression import solved
from shortcut_train.policy.rollouts import Trajectories

_MEMORY = 0.8  # the share of the normal equations that is kept from update to update
_FARTHEST = 4.0  # standard deviations, at which a feature is cut off
_MOST_FEATURES = 8


def without_luck(batch: Trajectories, state: dict[str, Array]) -> Trajectories:
    """The `state` keeps the coefficients, which earlier updates have fitted, and then improves them.

    The innovations of different steps are uncorrelated, so each step has a small regression of its own, on what all
    the steps leave unexplained.
    """
    if not batch.innovations.size:
        return batch
    variates = _variates_of(batch)
    episodes, steps, count = variates.shape
    outcomes = np.column_stack([batch.costs.sum(axis=1), batch.residual])
    coefficients = state.get("variates", np.zeros((steps, count, outcomes.shape[1])))
    by_step = variates.swapaxes(0, 1)
    luck = by_step @ coefficients
    unexplained = outcomes - luck.sum(axis=0)

    products = _MEMORY * state.get("variate_products", 0) + by_step.mT @ by_step
    sides = by_step.mT @ (unexplained - unexplained.mean(axis=0))
    # With more regressors than episodes, the steps' corrections would add up to more than is to be explained.
    share = episodes / (episodes + steps * count)
    state["variate_products"] = products
    state["variates"] = coefficients + share * solved(products, sides)
    return replace(batch, costs=batch.costs - luck[..., 0].T, residual=unexplained[:, 1:])


def _variates_of(batch: Trajectories) -> Array:
    """(episodes, steps, p): each innovation, and that times each standardised feature of the step before."""
    seen = batch.observations[:, :-1, :_MOST_FEATURES]
    centred = seen - seen[0]  # exactly 0 for a feature that is the same in all episodes
    centred -= centred.mean(axis=0)
    spreads = centred.std(axis=0)
    z = (centred / np.where(spreads > 0, spreads, 1)).clip(-_FARTHEST, _FARTHEST)
    basis = np.pad(z, ((0, 0), (1, 0), (1, 0)))
    basis[..., 0] = 1
    return (batch.innovations[..., None] * basis[:, :, None]).reshape(*basis.shape[:2], -1)
