"""Checking a simulator's claim to have no noise."""

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment

_COPIES = 32  # of each protocol in a call, so that rare jumps show too
_ROUNDING = 1e-10


def refuse_noise(environment: Environment, protocols: Array) -> None:
    """Each of `protocols` must end alike in every episode, whatever the generator."""
    outcomes = [environment.run(protocols.repeat(_COPIES, axis=0), np.random.default_rng(seed)) for seed in (0, 1)]
    ends = np.array([np.column_stack([one.cost, one.residual]) for one in outcomes]).reshape(
        2, len(protocols), _COPIES, -1
    )
    spreads = np.ptp(ends, axis=(0, 2)).max(axis=0)
    sizes = np.abs(ends).max(axis=(0, 1, 2))
    sizes[1:] = np.maximum(sizes[1:], 1e-2)  # a residual near 0 has the rounding errors of what it is the difference of
    if (noisy := spreads > _ROUNDING * sizes).any():
        raise InputError(
            f"The problem says deterministic=True, but the simulator's {'cost' if noisy[0] else 'residual'} differs by "
            f"{spreads[noisy][0]:.3g} between episodes of one protocol. Remove the noise, or that claim."
        )
