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
    heat_slopes: Array  # (n, 1 + n, batch): the heat of a classical bath's kick to each variable, over its size


@dataclass(frozen=True, eq=False)
class Gaussian:
    mean: Array  # (n,)
    root: Array  # (n, n): the Cholesky factor of the covariance

    @classmethod
    def of(cls, mean: Array, covariance: Array) -> Self | None:
        """The Gaussian with these moments, or None unless they are finite and the covariance is positive definite."""
        try:
            root = np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            return None
        return cls(mean, root) if np.isfinite(root).all() and np.isfinite(mean).all() else None

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` states, as (n, count)."""
        return self.mean[:, None] + self.root @ rng.standard_normal((len(self.mean), count))


def decay_rates(drift: Array) -> Array:
    """The slowest decay rate (batch,) of each `drift` (n, 1 + n, batch). It is 0 or less if that is not stable."""
    rates = -np.linalg.eigvals(np.moveaxis(drift[:, 1:], -1, 0))
    slowest = rates.real.min(axis=1)
    return np.where(np.abs(slowest) > _MARGINAL * np.abs(rates).max(axis=1), slowest, 0)


def gibbs_state(energy: Array, beta: float) -> Gaussian | None:
    """The Gibbs state of the quadratic form `energy` (1 + n, 1 + n) about the origin 0. None if it has no minimum."""
    curvatures = energy.diagonal()[1:]
    if curvatures.min() <= 0:
        return None
    widths = curvatures**-0.5
    eigenvalues, eigenvectors = np.linalg.eigh(widths[:, None] * energy[1:, 1:] * widths)
    if eigenvalues[0] <= _MARGINAL:
        return None
    inverse = widths[:, None] * ((eigenvectors / eigenvalues) @ eigenvectors.T) * widths
    return Gaussian.of(-inverse @ energy[1:, 0], inverse / (2 * beta))


def stationary_state(terms: LinearTerms) -> Gaussian | None:
    """The stationary state for one point and the origin 0, by Lyapunov's equation. None if there is no stable one."""
    if decay_rates(terms.drift)[0] <= 0:
        return None
    constant_drift = terms.drift[:, 0, 0]
    matrix = terms.drift[:, 1:, 0]
    diffusion = terms.diffusion[:, 0]
    _, (widths, _) = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)
    for _ in range(3):  # each time in units of the spreads found, since the user's may differ by many decades
        scaled = matrix * widths / widths[:, None]
        rate = np.abs(scaled.diagonal()).max()
        scaled_diffusion = np.diag(diffusion / widths**2 / rate)
        scaled_covariance = scipy.linalg.solve_continuous_lyapunov(scaled / rate, -scaled_diffusion)
        mean = widths * np.linalg.solve(scaled, -constant_drift / widths)
        covariance = widths[:, None] * scaled_covariance * widths
        widths = np.where(covariance.diagonal() > 0, np.abs(covariance.diagonal()) ** 0.5, widths)
    return Gaussian.of(mean, (covariance + covariance.T) / 2)
