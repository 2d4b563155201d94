"""Which parts of the residual the controls can move, and so which are fit to be constraints."""

from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program

_SAMPLES = 3
_SKETCH = 128  # random columns that stand for a larger Jacobian
_WEAK = 0.1  # a direction is weak if its singular value is below this share of the largest


@dataclass(frozen=True)
class Directions:
    rows: Array  # orthonormal, from the direction that moves most to the one that moves least
    independent: int  # how many of them can be moved apart at any one protocol
    strong: int  # how many of those move with ease


def movable_directions(program: Program) -> Directions:
    """From the Jacobians of a few protocols around the straight ramp.

    The trace and any symmetry leave directions that nothing moves, which are no constraints. Nor are all that move:
    the reachable states may lie on a curved surface, as those of two identical qubits do, and that spans more
    directions than it has at any one point.
    """
    limits = program.space.limits
    units = program.landscape.units
    rng = np.random.default_rng(0)
    if not program.arrival.constrained:
        return Directions(np.zeros((0, 0)), 0, 0)
    ramp = program.space.straight
    variables = program.space.variables(units)
    jacobians = []
    local = np.zeros(1)
    for sample in ramp + units * rng.normal(size=(_SAMPLES, *ramp.shape)):
        # Reflected, since on the bounds two controls could meet in a degeneracy.
        sample = limits.high - np.abs(limits.high - limits.low - np.abs(sample - limits.low))
        sample = program.space.project(sample) if limits.shaping else np.maximum(sample, limits.low)
        jacobians.append(jacobian := variables.within_the_space(sample, program.derivatives(sample).jacobian))
        if not len(jacobian):
            return Directions(np.zeros((0, 0)), 0, 0)
        if min(jacobian.shape) > 2 * _SKETCH:  # random mixtures of the columns keep the directions and their sizes
            jacobians[-1] = jacobian = jacobian @ rng.normal(size=(jacobian.shape[1], _SKETCH)) / _SKETCH**0.5
        axes, sizes, _ = np.linalg.svd(jacobian, full_matrices=False)
        local = np.maximum(local, sizes)
        if (strong := int(np.sum(local > _WEAK * local[0]))) == len(jacobian) - program.arrival.conserved:
            break
    if len(jacobians) > 1:
        axes, sizes, _ = np.linalg.svd(np.hstack(jacobians), full_matrices=False)
    # Finite differences leave noise near 1e-11 in each entry.
    smallest = max(max(1e-7, program.accuracy.replay_margin) * sizes[0], 1e-9)
    independent = int(np.sum(local > smallest))
    return Directions(axes[:, sizes > smallest].T, independent, min(independent, strong))
