"""How a sampled number is compared with an exact one."""

import numpy as np

EPISODES = 20_000
STANDARD_ERRORS = 4  # chance alone exceeds this once in 16,000 comparisons
ROUNDING = 1e-9


def standard_error(samples):
    return np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples))


def assert_within_errors(found, error, exact, *, bias=ROUNDING):
    """The `bias` is the error that more episodes would not remove."""
    assert np.shape(found) == np.shape(exact)
    assert np.all(np.abs(np.subtract(found, exact)) <= STANDARD_ERRORS * error + bias), (found, error, exact)
