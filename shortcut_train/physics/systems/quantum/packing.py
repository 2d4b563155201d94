"""A Hermitian matrix as the real one X = Re ρ + Im ρ, flattened by rows. These coordinates are orthonormal."""

import math

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.systems.levels.davies import adjoint


def packed(matrices: Array) -> Array:
    return (matrices.real + matrices.imag).reshape(*matrices.shape[:-2], matrices.shape[-1] ** 2)


def unpacked(entries: Array) -> Array:
    levels = math.isqrt(entries.shape[-1])
    return hermitian_from(entries.reshape(*entries.shape[:-1], levels, levels))


def hermitian_from(matrices: Array) -> Array:
    """ρ from the matrix X. The formula also holds after a unitary transformation of both."""
    half = (0.5 + 0.5j) * matrices
    return half + adjoint(half)
