"""Which parts of the residual the controls can move, and so which are fit to be constraints."""

from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.environments.model import ModelEnvironment

_SAMPLES = 3
_WEAK = 1e-2  # of the strongest direction


@dataclass(frozen=True)
class Directions:
    rows: Array  # orthonormal, from the direction that moves most to the one that moves least
    independent: int  # how many of them can be moved apart at any one protocol
    strong: int  # how many of those move with ease


def movable_directions(environment: ModelEnvironment) -> Directions:
    """From the Jacobians of a few protocols around the straight ramp.

    The trace and any symmetry leave directions that nothing moves, and SLSQP fails on such constraints. It also
    fails where the reachable states lie on a curved surface, as those of two identical qubits do: that spans
    more directions than it has at any one point.
    """
    if environment.target is None:
        return Directions(np.zeros((0, 0)), 0, 0)
    limits, units, rng = environment.limits, environment.units, np.random.default_rng(0)
    ramp = np.linspace(limits.initial, limits.final, environment.steps)
    # Not clipped to the limits, where two controls could meet in a degeneracy.
    samples = ramp + units * rng.normal(size=(_SAMPLES, *ramp.shape))
    jacobians = np.array([environment.derivatives(sample).jacobian for sample in samples]) * np.tile(units, len(ramp))
    axes, sizes, _ = np.linalg.svd(np.hstack(list(jacobians)), full_matrices=False)
    smallest = max(1e-7 * sizes[0], 1e-9)  # differences leave noise near 1e-11 in each entry
    local = np.linalg.svd(jacobians, compute_uv=False).max(axis=0)
    independent = int(np.sum(local > smallest))
    return Directions(axes[:, sizes > smallest].T, independent, min(independent, int(np.sum(local > _WEAK * local[0]))))
