"""The friction of linear equations, from those of their moments.

The state x is a row whose first entry is 1. With A the generator G without its first row and column, the steady state
obeys xG = 0, its derivative is −x ∂G A⁻¹, and the lag behind it is that times A⁻¹ once more.
"""

from collections.abc import Callable

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.geometry.response import Friction, Neighbourhood
from shortcut_train.physics.systems.phase_space.dynamics import Moments


def friction_of_moments(dynamics: Moments, energy_at: Callable[[Array], Array]) -> Friction:
    def energies(points: Array) -> Array:
        return dynamics.vectors_of(energy_at(points))

    def tensors(places: Neighbourhood, beta: float) -> Array:
        generators, slopes = places.expanded(lambda points: dynamics.generators(points)[..., 1 : dynamics.size])
        matrices = generators[:, 1:]
        settles = (np.linalg.eigvals(matrices).real.max(axis=1) < 0) & (np.linalg.det(matrices) != 0)
        inverses = np.linalg.inv(np.where(settles[:, None, None], matrices, np.eye(dynamics.size - 1)))
        steady = np.insert(-np.vecmat(generators[:, 0], inverses), 0, 1, axis=1)
        lags = -np.vecmat(steady[:, None], slopes) @ inverses @ inverses
        return np.where(settles[:, None, None], places.expanded(energies)[1][..., 1:] @ lags.mT, np.inf)

    return Friction(energies, tensors, 10_000 + 200 * dynamics.size**2)
