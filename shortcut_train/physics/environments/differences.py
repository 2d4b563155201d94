"""Derivatives of a simulator that has no noise, from differences of whole episodes."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.environments.base import Derivatives, Environment

_STEP = 1e-4  # in a control's units
_EPISODES_AT_ONCE = 1024


def differences(environment: Environment, protocol: Array) -> Derivatives:
    """To second order, and one-sided at a bound, beyond which a simulator need not work."""
    limits, count = environment.limits, protocol.size
    step = np.broadcast_to(_STEP * environment.units, protocol.shape)
    side = ((protocol - step < limits.low) * 1.0 - (protocol + step > limits.high)).ravel()
    shifts = np.concatenate([[0], np.where(side, side, 1), np.where(side, 2 * side, -1)])
    places = np.concatenate([[0], np.arange(count), np.arange(count)])
    parts = []
    for first in range(0, len(shifts), _EPISODES_AT_ONCE):
        moved, by = places[first : first + _EPISODES_AT_ONCE], shifts[first : first + _EPISODES_AT_ONCE]
        protocols = np.tile(protocol.ravel(), (len(moved), 1))
        protocols[np.arange(len(moved)), moved] += by * step.ravel()[moved]
        outcome = environment.run(protocols.reshape(-1, *protocol.shape), np.random.default_rng(0))
        parts.append(np.column_stack([outcome.cost, outcome.residual]))
    here, near, far = (values.T for values in np.split(np.concatenate(parts), [1, count + 1]))
    slopes = np.where(side, side * (4 * near - far - 3 * here), near - far) / (2 * _STEP)
    return Derivatives(float(here[0, 0]), here[1:, 0], slopes[0], slopes[1:])
