"""How long chains remember. That sets the burn-in of a scoring, and the horizon of an advantage."""

import numpy as np
import scipy.fft

from shortcut_train.physics.arrays import Array

_MOST_SERIES = 8
_ROUNDING = 1e-9  # of a series' size


def correlation_time(series: Array) -> float:
    """The longest among the `series` (chains, steps, k), in steps.

    It is τ = 2 Σ C(lag)² − 1, which is the decay time of an exponential autocorrelation C, and is 1 for white noise.
    The square keeps an oscillation from cancelling itself. Each step's mean over the chains is taken off first.
    """
    steps = series.shape[1]
    series = np.moveaxis(series, 2, 0)[np.unique(np.linspace(0, series.shape[2] - 1, _MOST_SERIES).astype(int))]
    centred = series - series.mean(axis=1, keepdims=True)
    spreads = centred.std(axis=(1, 2))
    varies = spreads > _ROUNDING * np.abs(series).max(axis=(1, 2))
    if not varies.any():
        return 1.0
    scaled = (centred[varies] / spreads[varies, None, None]).astype(np.float32)
    length = scipy.fft.next_fast_len(2 * steps, real=True)
    power = np.mean(np.abs(scipy.fft.rfft(scaled, length)) ** 2, axis=1)
    lags = np.arange(max(1, steps // 2))
    correlations = scipy.fft.irfft(power, length)[:, lags] / (steps - lags)
    return float(2 * np.sum(correlations**2, axis=1).max() - 1)
