"""Exponential means of tallies for linear Langevin equations, which are Gaussian integrals.

Given the variables w at some time, the mean of exp(the rest of a tally) is exp(−w·Jw/2). Going back in time, J obeys
Riccati's equation

    dJ/ds = AᵀJ + JA − JDJ + Q + Tr(DJ) e₀e₀ᵀ,

where A is the tilted drift and Q is the tally's own rate. The mean diverges if J does. The solution over a stretch of
time with fixed coefficients is a Gaussian kernel. Two kernels join into one, so stiff stretches are built by doubling.
"""

import math
from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.exponential import propagate_by


class Riccati(NamedTuple):
    """The coefficients A, D and Q, times the length of the stretch. Each is (..., rows, rows)."""

    drift: Array
    diffusion: Array
    source: Array

    def about(self, shift: Array) -> "Riccati":
        """The equation of J − `shift`."""
        drift, diffusion, source = self
        turned = shift @ drift
        source = source + turned + turned.mT - shift @ diffusion @ shift
        source[..., 0, 0] += np.sum(diffusion * shift, axis=(-2, -1))
        return Riccati(drift - diffusion @ shift, diffusion, source)


class Kernel(NamedTuple):
    """It leads from w to a normal distribution with the mean `map` w, and weights that by exp(−w·`weight` w/2)."""

    map: Array
    covariance: Array
    weight: Array  # NaN where its integral diverges

    @classmethod
    def solving(cls, equation: Riccati) -> "Kernel":
        """For a short stretch J is Y X⁻¹, where X and Y obey linear equations."""
        drift, diffusion, source = equation
        rows = drift.shape[-1]
        # The constant entry w₀ feeds the others and no further, so it does not count in the norm.
        norm = sum(float(np.abs(part[..., 1:, 1:]).sum(axis=-1).max()) for part in equation)
        halvings = max(0, math.ceil(math.log2(4 * norm + 1e-300)))
        linear = np.block([[-drift, diffusion], [source, drift.mT]]) / 2.0**halvings
        solution = propagate_by(linear.__matmul__, np.eye(2 * rows), 1.0)[0]
        inverse = np.linalg.inv(solution[..., :rows, :rows])
        weight = solution[..., rows:, :rows] @ inverse
        weight[..., 0, 0] += np.trace(drift, axis1=-2, axis2=-1) / 2.0**halvings - np.linalg.slogdet(inverse)[1]
        kernel = cls(inverse, inverse @ solution[..., :rows, rows:], weight)
        for _ in range(halvings):
            kernel = kernel._twice()
        return kernel

    def _twice(self) -> "Kernel":
        conditioned = self.before(self.weight)
        covariance = self.map @ conditioned.covariance @ self.map.mT + self.covariance
        return Kernel(self.map @ conditioned.map, covariance, conditioned.weight)

    def before(self, later: Array) -> "Kernel":
        """This kernel, where its end is weighted by exp(−w·`later` w/2). The new `weight` is the J of its start."""
        identity = np.eye(later.shape[-1])
        narrowing = identity + self.covariance @ later
        is_finite = np.isfinite(narrowing).all(axis=(-2, -1), keepdims=True)
        factors = np.linalg.eigvals(np.where(is_finite, narrowing, -identity)[..., 1:, 1:]).real
        converges = factors.min(axis=-1)[..., None, None] > 0
        inverse = np.linalg.inv(np.where(converges, narrowing, identity))
        conditioned_map = inverse @ self.map
        weight = self.weight + self.map.mT @ later @ conditioned_map
        weight[..., 0, 0] += np.log(np.abs(factors)).sum(axis=-1)
        return Kernel(conditioned_map, inverse @ self.covariance, np.where(converges, (weight + weight.mT) / 2, np.nan))

    def at(self, index: int) -> "Kernel":
        """One of those along the first axis."""
        return Kernel(*(part[index] for part in self))
