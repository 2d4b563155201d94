"""Linear least squares for control variates, whose units differ widely and of which some may be redundant."""

import numpy as np

from shortcut_train.physics.arrays import Array

_RIDGE = 1e-6  # of each regressor's mean square


def least_squares(regressors: Array, values: Array) -> Array:
    """The coefficients (p, k), from rows (..., p) and (..., k)."""
    rows = regressors.reshape(-1, regressors.shape[-1])
    return solved(rows.T @ rows, rows.T @ values.reshape(len(rows), -1))


def solved(products: Array, sides: Array) -> Array:
    """The solutions (..., p, k) of normal equations. A regressor that is always 0 gets the coefficient 0."""
    sizes = np.sqrt(np.linalg.diagonal(products))
    weights = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 1e-140)[..., None]
    correlations = weights * products * weights.mT + _RIDGE * np.eye(sizes.shape[-1])
    return weights * np.linalg.solve(correlations, weights * sides)
