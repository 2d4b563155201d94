"""The standard error of a mean over a simulator's episodes, which need not be independent.

The values form a table with a row for each call of the simulator and a column for each place within a call:

    value = mean + call's effect + place's effect + the episode's own noise.

A random number that serves a whole call gives a call's effect. Noise that is seeded anew in each call gives a place's
effect. By a two-way analysis of variance, the mean's variance is (MS_call + MS_place − MS_residual) / episodes, with
the mean squares MS. An effect counts only if an F-test finds it, so independent episodes keep the usual error.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from shortcut_train.physics.arrays import Array

_COUNTED = 1e-2  # the p-value below which an effect widens the error
_CERTAIN = 1e-4  # and that below which the user is told of it
_ROUNDING = 1e-12  # of the values


@dataclass(frozen=True)
class ErrorBars:
    errors: Array  # (k,)
    shared_within_calls: bool = False
    repeated_between_calls: bool = False


def error_bars(calls: Sequence[Array]) -> ErrorBars:
    """The standard errors of k means.

    `calls` has the values (episodes, k) of each call. Only the last may be smaller than the first.
    """
    values = np.concatenate(calls)
    errors = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    table = np.array([call for call in calls if len(call) == len(calls[0])])
    count, size, _ = table.shape
    noisy = np.ptp(table, axis=(0, 1)) > _ROUNDING * np.abs(table).max(axis=(0, 1))
    if min(count, size) < 2 or not noisy.any():
        return ErrorBars(errors)

    table = table[..., noisy] - table[..., noisy].mean(axis=(0, 1))
    spread = np.sqrt(np.mean(table**2, axis=(0, 1)))
    table /= spread
    by_call = table.mean(axis=1)
    by_place = table.mean(axis=0)
    residuals = table - by_call[:, None] - by_place
    residual_freedom = (count - 1) * (size - 1)
    residual_square = np.sum(residuals**2, axis=(0, 1)) / residual_freedom + _ROUNDING
    excess_kurtosis = np.maximum(np.mean(table**4, axis=(0, 1)) - 3, 0)
    variance = residual_square
    certain = []
    for means, members in ((by_call, size), (by_place, count)):
        mean_square = members * np.sum(means**2, axis=0) / (len(means) - 1)
        # A few rare events may fall into one call by chance. Their kurtosis takes from the degrees of freedom.
        freedom = 2 / (2 / (len(means) - 1) + excess_kurtosis / (count * size))
        p_values = fdtrc(freedom, residual_freedom, mean_square / residual_square)
        variance = variance + (mean_square - residual_square) * (p_values < _COUNTED)
        certain.append(bool(p_values.min() * len(p_values) < _CERTAIN))  # with Bonferroni's correction
    widened = spread * np.sqrt(variance / (count * size))
    errors[noisy] = np.where(variance > residual_square, widened, errors[noisy])
    shared_within_calls, repeated_between_calls = certain
    return ErrorBars(errors, shared_within_calls, repeated_between_calls)
