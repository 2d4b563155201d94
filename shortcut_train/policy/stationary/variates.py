"""Control variates, which take the luck of the readings out of what a chain has cost.

The chains of a group share their random numbers. Yet a small difference in their states can give them different
readings, after which they part, and that drowns the effect of exploring. Two sorts of terms have the mean 0 in the
stationary state of every rule, and so may be taken off each step's cost:

- an innovation of the next reading, times any function of what the rule has seen before it;
- the change of any function of what the rule sees, from this step to the next.

Their coefficients are fitted by least squares. A poor fit leaves more noise, and changes no mean.
"""

from collections.abc import Callable

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.policy.regression import least_squares

_MOST_FEATURES = 12
_FARTHEST = 4.0  # standard deviations, at which a feature is cut off
_WINDOWS = 4  # that begin within one horizon, for the fit
# The weight of the differences between groups. They show what a reading is worth even if no group has parted.
_BETWEEN_GROUPS = 0.2


def basis_of(observations: Array) -> Array:
    """(chains, steps, b): 1, and some standardised features with their squares."""
    chosen = np.unique(np.linspace(0, observations.shape[2] - 1, _MOST_FEATURES).astype(int))
    centred = observations[..., chosen] - observations[0, -1, chosen]  # exactly 0 for a feature that never changes
    centred -= centred.mean(axis=(0, 1))
    spreads = np.sqrt(np.mean(centred**2, axis=(0, 1)))
    z = (centred / np.where(spreads > 0, spreads, 1)).clip(-_FARTHEST, _FARTHEST)
    return np.concatenate([np.ones((*z.shape[:2], 1)), z, z**2], axis=2)


def sums_ahead(values: Array, horizon: int) -> Array:
    """For `values` (chains, steps, k): the sum over the `horizon` from each step that has so many left."""
    so_far = np.pad(values.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    return so_far[:, horizon:] - so_far[:, :-horizon]


def without_luck(
    outcomes: Array, basis: Array, innovations: Array, horizon: int, less_the_group: Callable[[Array], Array]
) -> Array:
    """The `outcomes` (chains, steps, k) less their control variates. The last step has none, and is left out."""
    outcomes = outcomes[:, :-1]
    products = innovations[:, 1:, :, None] * basis[:, :-1, None]
    changes = np.diff(basis[..., 1:], axis=1)
    variates = np.concatenate([products.reshape(*changes.shape[:2], -1), changes], axis=2)

    def windows_of(values: Array) -> Array:
        windows = sums_ahead(values, horizon)[:, :: max(1, horizon // _WINDOWS)]
        return less_the_group(windows) + _BETWEEN_GROUPS * (windows - windows.mean(axis=0))

    return outcomes - variates @ least_squares(windows_of(variates), windows_of(outcomes))
