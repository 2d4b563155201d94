"""Checking a simulator's claim to have no noise."""

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment

_COPIES = 32  # of each protocol in a call, so that rare jumps show too
_ROUNDING = 1e-10


def refuse_noise(environment: Environment, protocols: Array) -> None:
    """Each of `protocols` must end alike in every episode, whatever the generator."""
    ends = np.array([_ends(environment, protocols, seed) for seed in (0, 1)])
    spreads = np.ptp(ends, axis=(0, 2)).max(axis=0)
    sizes = np.abs(ends).max(axis=(0, 1, 2))
    sizes[1:] = np.maximum(sizes[1:], 1e-2)  # a residual near 0 has the rounding errors of what it is the difference of
    if (noisy := spreads > _ROUNDING * sizes).any():
        raise InputError(
            f"The problem says deterministic=True, but the simulator's {'cost' if noisy[0] else 'residual'} differs by "
            f"{spreads[noisy][0]:.3g} between episodes of one protocol. Remove the noise, or that claim."
        )


def _ends(environment: Environment, protocols: Array, seed: int) -> Array:
    """(protocols, copies, 1 + k): the cost and the residual. All get the first one's duration, to share a call."""
    protocols = protocols.copy()
    further = slice(len(environment.space.limits.names), None)
    protocols[..., further] = protocols[0, 0, further]
    outcome = environment.run(protocols.repeat(_COPIES, axis=0), np.random.default_rng(seed))
    return np.column_stack([outcome.cost, outcome.residual]).reshape(len(protocols), _COPIES, -1)
