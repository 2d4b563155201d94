"""The replays' own way to a stationary state."""

import numpy as np

from shortcut_train.physics.arrays import Array

_MOST_SQUARINGS = 1100
_LAST_SQUARINGS = 6  # once the start is forgotten, for the sake of the smallest populations


def settled(rates: Array) -> Array:
    """Stationary populations, by squaring a step's transition matrix until even the rarest jump has happened.

    A linear solve, such as QuTiP's `steadystate`, loses the jumps over a barrier of more than about 20 kT.
    """
    step = rates / (2 * rates.sum(axis=0).max())
    step += np.diag(1 - step.sum(axis=0))
    left = _LAST_SQUARINGS
    for _ in range(_MOST_SQUARINGS):
        step = step @ step
        step /= step.sum(axis=0)
        left -= np.abs(step - step[:, :1]).sum(axis=0).max() < 1e-10
        if not left:
            break
    return step[:, 0]
