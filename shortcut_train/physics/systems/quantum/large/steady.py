"""The state in which a large open system settles at fixed controls."""

from functools import partial

import numpy as np
import scipy
from scipy import sparse
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.systems.quantum.large.matrices import Matrices

_SLOWEST = 1e-13  # of the fastest rate or frequency: a mode that is slower counts as one at rest
_ITERATIONS = 4
_SAME = 1e-7  # the distance within which two starts have led to one state
_LANES = 256  # on which a dense part is applied at once


def steady_kets(dynamics: Matrices, point: Array) -> Array | None:
    """None if there are several steady states. The `dynamics` must hold all that can be reached from the identity.

    Inverse iteration is the limit of long implicit steps, so it keeps whatever is conserved. Two starts then differ.
    """
    base = dynamics.base
    size = base.size
    generator = dynamics.generator.at(dynamics.coefficients(point[None])[0])[:size, :size]
    if dense := dynamics.dense_part(point[None], 1.0):
        generator = generator.toarray()
        for first in range(0, size, _LANES):
            columns = np.eye(min(_LANES, size - first), size + len(dynamics.flows), first)
            generator[:, first : first + _LANES] += dense.apply(columns[None])[0, :, :size].T
    shift = _SLOWEST * abs(generator).max()
    if not shift:
        return None
    if dense:
        solve = partial(scipy.linalg.lu_solve, scipy.linalg.lu_factor(shift * np.eye(size) - generator))
    else:
        solve = splu(sparse.csc_array(shift * sparse.eye_array(size) - generator), permc_spec="MMD_AT_PLUS_A").solve
    states = base.trace[:, None] * np.random.default_rng(0).exponential(size=(size, 2)) ** 4
    for _ in range(_ITERATIONS):
        states = solve(states)
        states /= base.trace @ states
    if np.abs(states[:, 0] - states[:, 1]).sum() > _SAME:
        return None

    return _by_blocks(base.decode(states[:, 0]))


def _by_blocks(state: Array) -> Array:
    """Its kets. Each block is diagonalised by itself, so that rounding joins no levels that a symmetry keeps apart."""
    count, labels = connected_components(csr_array(state != 0), directed=False)
    kets = np.zeros_like(state, dtype=complex)
    for block in range(count):
        entries = np.ix_(labels == block, labels == block)
        populations, basis = np.linalg.eigh(state[entries])
        kets[entries] = basis * np.sqrt(populations.clip(0))
    return kets / np.linalg.norm(kets)
