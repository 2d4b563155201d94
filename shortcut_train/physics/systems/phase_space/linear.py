"""Linear stochastic equations, and the Gaussian state in which they settle.

With ẑ = (1, z − origin), they are dz = drift · ẑ dt + √diffusion dW. The mean of a quadratic form F is ⟨ẑ·Fẑ⟩.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy  # which loads its larger parts on first use

from shortcut_train.physics.arrays import Array

_MARGINAL = 1e-12  # a decay rate that is this share of the fastest rate cannot be told from 0


class LinearTerms(NamedTuple):
    """For n variables, at a batch of points."""

    drift: Array  # (n, 1 + n, batch)
    diffusion: Array  # (n, batch): the rate at which the noise adds to each variable's variance
    heats: Array  # (baths, 1 + n, 1 + n, batch): the form of each bath's heat current
    betas: Array  # (baths, batch)
    force_power: Array  # (1 + n, 1 + n, batch)


@dataclass(frozen=True, eq=False)
class Gaussian:
    mean: Array  # (n,)
    root: Array  # (n, n): the Cholesky factor of the covariance

    @classmethod
    def of(cls, mean: Array, covariance: Array) -> Self | None:
        """None unless the covariance is positive definite."""
        try:
            root = np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            return None
        return cls(mean, root) if np.isfinite(root).all() and np.isfinite(mean).all() else None

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """(n, count)."""
        return self.mean[:, None] + self.root @ rng.standard_normal((len(self.mean), count))


def decay_rates(drift: Array) -> Array:
    """The slowest for each of a batch; 0 or less if the equations are not stable."""
    rates = -np.linalg.eigvals(np.moveaxis(drift[:, 1:], -1, 0))
    slowest = rates.real.min(axis=1)
    return np.where(np.abs(slowest) > _MARGINAL * np.abs(rates).max(axis=1), slowest, 0)


def gibbs_state(energy: Array, beta: float) -> Gaussian | None:
    """Of the form `energy` about the origin 0. None if that has no minimum."""
    if (curvatures := energy.diagonal()[1:]).min() <= 0:
        return None
    widths = curvatures**-0.5
    values, axes = np.linalg.eigh(widths[:, None] * energy[1:, 1:] * widths)
    if values[0] <= _MARGINAL:
        return None
    inverse = widths[:, None] * ((axes / values) @ axes.T) * widths
    return Gaussian.of(-inverse @ energy[1:, 0], inverse / (2 * beta))


def stationary_state(terms: LinearTerms) -> Gaussian | None:
    """For one point and the origin 0, by Lyapunov's equation. None if the equations are not stable."""
    if decay_rates(terms.drift)[0] <= 0:
        return None
    push = terms.drift[:, 0, 0]
    matrix = terms.drift[:, 1:, 0]
    diffusion = terms.diffusion[:, 0]
    widths = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)[1][0]
    for _ in range(3):  # each time in units of the spreads found, since the user's may differ by many decades
        scaled = matrix * widths / widths[:, None]
        rate = np.abs(scaled.diagonal()).max()
        found = scipy.linalg.solve_continuous_lyapunov(scaled / rate, -np.diag(diffusion / widths**2 / rate))
        mean = widths * np.linalg.solve(scaled, -push / widths)
        covariance = widths[:, None] * found * widths
        widths = np.where(covariance.diagonal() > 0, np.abs(covariance.diagonal()) ** 0.5, widths)
    return Gaussian.of(mean, (covariance + covariance.T) / 2)
