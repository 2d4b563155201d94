"""Checks of an `initial_state` that is a density, on states that have been drawn from it."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey

_PERIODS = 9  # around the one that formulas see
_IN_A_PERIOD = 4096
_STATES = 4
_CUT_OFF = 0.01  # of the probability


def check_density(density: Expression, periods: Array, states: Array) -> None:
    """`periods` (coordinates,) are 0 on a line, and `states` are (variables, samples)."""
    named = density.scope.constants | dict(zip(density.variables, states, strict=False))
    if not np.all(density.formula(named) >= 0):
        raise BadKey(density.key, "is below 0 in some places, or no number. Give a density.")
    few = density.scope.constants | dict(zip(density.variables, states[:, :_STATES, None], strict=False))
    turns = (np.arange(_PERIODS * _IN_A_PERIOD) + 0.5) / _IN_A_PERIOD - _PERIODS / 2
    for name, period in zip(density.variables, periods, strict=True):
        if not (period and name in density.names):
            continue
        values = np.nan_to_num(density.formula(few | {name: period * turns}))
        weights = values.reshape(-1, _PERIODS, _IN_A_PERIOD).sum(axis=(0, 2))
        falls_off = weights[[0, -1]].max() < _CUT_OFF * weights.max()  # unlike a periodic formula, or x > 0
        if falls_off and weights[_PERIODS // 2] < (1 - _CUT_OFF) * weights.sum():
            raise BadKey(
                density.key,
                f"lies partly beyond {name} = ±{period / 2:.6g}, where a formula never sees that angle. Write it "
                "within that range or as a periodic formula, or give a table with its mean and its spread.",
            )
