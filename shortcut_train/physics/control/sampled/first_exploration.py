"""How widely learning on sampled episodes explores at first, if it has conditions or a free duration.

Exploration adds a cost of its own. For the least mean cost that does no harm, as it fades when the policy narrows. But
a condition or a free duration answers to it at once: it drives the duration to its shortest, and a multiplier so high
that learning does not recover. So exploration begins with a harmless size, however wide the bounds are.
"""

import contextlib

import numpy as np

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment, Guide

_EPISODES = 128
_FIRST_SIZE = 0.03  # of a policy's exploration, as a share of the widths
_HARMLESS = 0.1  # the added cost, as a share of the spread of the start's costs
_MOST_TRIES = 12


class CautiousGuide(Guide):
    def __init__(self, environment: Environment) -> None:
        self._environment = environment

    def first_shares(self, start: Array) -> Array:
        """With these, each control adds only a harmless cost."""
        environment = self._environment
        shares = super().first_shares(start)
        with contextlib.suppress(RunError):  # a fault in the simulator is for learning to report
            costs = _costs(environment, np.tile(start, (_EPISODES, 1, 1)))
            harmless = _HARMLESS * (costs.std() or abs(costs.mean()))
            for control in range(len(environment.space.limits.names) if harmless else 0):
                shares[control] = _harmless_share(environment, start, control, float(costs.mean()), harmless)
        return shares


def _harmless_share(environment: Environment, start: Array, control: int, start_cost: float, harmless: float) -> float:
    deviations = np.zeros((_EPISODES, *start.shape))
    noise = np.random.default_rng(1).standard_normal(deviations.shape[:2])
    deviations[..., control] = _FIRST_SIZE * environment.exploration.widths[control] * noise
    share = 1.0
    for _ in range(_MOST_TRIES):
        mirrored = [_costs(environment, start + sign * share * deviations) for sign in (1, -1)]
        added = abs(float(np.mean(mirrored)) - start_cost)
        if added <= 2 * harmless:
            break
        share *= max(0.1, (harmless / added) ** 0.5)  # the added cost of a small deviation grows as its square
    return share


def _costs(environment: Environment, protocols: Array) -> Array:
    """Always on the same random numbers."""
    return environment.run(environment.space.project(protocols), np.random.default_rng(0)).cost
