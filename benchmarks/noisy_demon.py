"""The exact power of any rule on noisy_demon.toml, from the chain of conditional probabilities on a grid."""

import numpy as np
from scipy.special import expit, logit, ndtr

OPTIMUM = 0.17519  # by dynamic programming
INTERVAL = 0.1
EDGES = np.linspace(-9, 9, 601)  # of the cells, in the logarithm of the odds that the dot is full


def power_of(level_at, blur=1.0):
    """`level_at` gives the levels for a column of conditional probabilities."""
    full = expit((EDGES[1:] + EDGES[:-1]) / 2)
    level = np.clip(np.ravel(level_at(full[:, None])), -6, 6)
    later = full + (expit(-level) - full) * -np.expm1(-INTERVAL)

    # A reading y adds (y − ½) / blur² to the logarithm of the odds.
    readings = blur**2 * (np.r_[-np.inf, EDGES[1:-1], np.inf] - logit(later)[:, None]) + 0.5
    below = later[:, None] * ndtr((readings - 1) / blur) + (1 - later[:, None]) * ndtr(readings / blur)
    equations = np.diff(below, axis=1).T - np.eye(len(full))
    equations[-1] = 1
    weights = np.linalg.solve(equations, np.eye(len(full))[-1])
    return float(weights @ (level * (later - full))) / INTERVAL
