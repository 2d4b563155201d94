"""The price of each condition's residual in the reward of a stationary rule.

It is chosen as in sequential quadratic programming. One part takes out of the cost's gradient whatever would change a
residual. The other turns the update towards the conditions, by the more the further they are missed.
"""

from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.policy.adaptive.antithetic import GROUP
from shortcut_train.policy.regression import solved

_RENEWAL = 0.3  # the share of an update's change that the lasting multiplier keeps
_FAR = 0.5  # standard deviations of exploration, which is one full step. A miss that needs more has its full pull
_METRIC_RIDGE = 0.01
_PARALLEL = 0.01  # residuals whose slopes are more nearly parallel than this count as one


class Pricing(NamedTuple):
    multiplier: Array
    is_far_off: bool  # whether a condition is missed by more than a few updates can mend


def slopes_of(ahead: Array, basis: Array, noise: Array) -> Array:
    """(k, q): how the mean of each outcome changes, as the rule moves by one standard deviation in q directions.

    `ahead` (chains, steps, k) are the outcomes' sums over a horizon, less their group's. The directions are
    orthonormal combinations of the `basis`, for each control.
    """
    steps = ahead.shape[1]
    rows = basis[:, :steps].reshape(-1, basis.shape[2])
    variances, axes = np.linalg.eigh(rows.T @ rows / len(rows))
    directions = rows @ (axes / np.sqrt(variances + _METRIC_RIDGE))
    scores = noise[:, :steps].reshape(len(rows), -1, 1) * directions[:, None]
    own_share = (GROUP - 1) / GROUP  # a chain is a part of its own group's mean
    return ahead.reshape(len(rows), -1).T @ scores.reshape(len(rows), -1) / (len(rows) * own_share)


def next_pricing(state: dict[str, Array], slopes: Array, misses: Array, one_sided: Array) -> Pricing:
    """For this update, from the `slopes` of the cost and the residuals, and each chain's mean residual `misses`.

    The `state` keeps the lasting multiplier, and two running means.
    """

    def remembered(name: str, value: Array) -> Array:
        state[name] = (value + state.get(name, value)) / 2
        return state[name]

    lasting = state.get("multiplier", np.zeros(misses.shape[1]))
    jacobian = slopes[1:]
    gradient = slopes[0] + lasting @ jacobian
    reach = remembered("reach", jacobian @ jacobian.T)
    size = remembered("gradient", np.array([np.linalg.norm(gradient)]))[0] or 1.0  # any will do for a flat cost

    sampling_variances = GROUP * misses.var(axis=0) / len(misses)
    scales = np.sqrt(_FAR**2 * reach.diagonal() + sampling_variances)
    shares = np.divide(misses.mean(axis=0), scales, out=np.zeros_like(scales), where=scales > 0).clip(-1, 1)
    wished = size * shares * np.sqrt(reach.diagonal()) - jacobian @ gradient

    # An inequality that has room and no multiplier is left out.
    active = ~(one_sided & (lasting <= 0) & (wished < 0))
    stiffness = np.outer(active, active) * (reach + _PARALLEL * np.diag(reach.diagonal()))
    change = solved(stiffness, wished[:, None])[:, 0]
    least = np.where(one_sided, 0, -np.inf)
    state["multiplier"] = np.maximum(lasting + _RENEWAL * change, least)
    multiplier = np.maximum(lasting + change, least)
    return Pricing(multiplier, is_far_off=bool(np.any((np.abs(shares) == 1) & (multiplier != 0))))
