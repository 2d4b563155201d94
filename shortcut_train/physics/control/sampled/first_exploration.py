"""How widely to explore at first, where the bounds may be far wider than the changes that matter.

Exploration adds a cost of its own. For the least mean cost that does no harm, as it fades when the policy narrows. But
a condition or a free duration answers to it at once: it drives the duration to its shortest, and a multiplier so high
that learning does not recover.
"""

import contextlib

import numpy as np

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment

_EPISODES = 128
_FIRST_SIZE = 0.03  # of a policy's exploration, as a share of the widths
_HARMLESS = 0.1  # the added cost, as a share of the straight protocol's
_MOST_TRIES = 12


def first_shares(environment: Environment) -> Array:
    """(columns,): the share of its usual exploration with which each column adds only a harmless cost."""
    shares = np.ones(len(environment.exploration.widths))
    with contextlib.suppress(RunError):  # a fault in the simulator is for learning to report
        straight = _costs(environment, np.zeros((_EPISODES, 1, 1)))
        harmless = _HARMLESS * (straight.std() or abs(straight.mean()))
        for control in range(len(environment.space.limits.names) if harmless else 0):
            shares[control] = _harmless_share(environment, control, float(straight.mean()), harmless)
    return shares


def _harmless_share(environment: Environment, control: int, straight_cost: float, harmless: float) -> float:
    deviations = np.zeros((_EPISODES, *environment.space.straight.shape))
    noise = np.random.default_rng(1).standard_normal(deviations.shape[:2])
    deviations[..., control] = _FIRST_SIZE * environment.exploration.widths[control] * noise
    share = 1.0
    for _ in range(_MOST_TRIES):
        mirrored = [_costs(environment, sign * share * deviations) for sign in (1, -1)]
        added = abs(float(np.mean(mirrored)) - straight_cost)
        if added <= 2 * harmless:
            break
        share *= max(0.1, (harmless / added) ** 0.5)  # the added cost of a small deviation grows as its square
    return share


def _costs(environment: Environment, deviations: Array) -> Array:
    """Around the straight protocol, and always on the same random numbers."""
    space = environment.space
    return environment.run(space.project(space.straight + deviations), np.random.default_rng(0)).cost
