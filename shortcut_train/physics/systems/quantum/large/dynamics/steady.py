"""The state in which a large open system settles at fixed controls."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy
from scipy import sparse
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, gmres, splu

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.systems.levels.davies import adjoint
from shortcut_train.physics.systems.quantum.large.dynamics.matrices import Matrices
from shortcut_train.physics.systems.quantum.large.spectra import number_of

_SLOWEST = 1e-13  # of the fastest rate or frequency: a mode that is slower counts as one at rest
_ITERATIONS = 4
_SAME = 1e-7  # the distance within which two starts have led to one state
_LANES = 256  # on which a dense part is applied at once
_NARROW = 5  # bandwidths of a square grid. An oscillator's density matrix has about two
_QUICKLY_FACTORISED = 2e9  # multiplications
_MOST_KRYLOV_VECTORS = 300
_RESIDUAL = 1e-13
_LEAK = 1e-3  # of the fastest decay. It makes even a dark state decay between two jumps


def steady_kets(dynamics: Matrices, point: Array) -> Array | None:
    """None if there are several steady states. The `dynamics` must hold all that can be reached from the identity.

    Each method keeps whatever is conserved, so two starts then lead to different states.
    """
    base = dynamics.base
    starts = base.trace[:, None] * np.random.default_rng(0).exponential(size=(base.size, 2)) ** 4
    generator = _generator(dynamics, point)
    if not abs(generator).max():
        return None
    states = _by_krylov(dynamics, point, generator, starts) if _would_fill_in(generator) else None
    if states is None:
        states = _by_inverse_iteration(generator, starts, base.trace)
    if np.abs(states[:, 0] - states[:, 1]).sum() > _SAME:
        return None
    return _by_blocks(base.decode(states[:, 0]))


def _generator(dynamics: Matrices, point: Array) -> csr_array | Array:
    """That of the physical state. It is dense if a bath has a `coupling`."""
    size = dynamics.base.size
    fixed_jumps = dynamics.generator.at(dynamics.coefficients(point[None])[0])[:size, :size]
    dense = dynamics.dense_part(point[None], 1.0)
    if dense is None:
        return fixed_jumps
    generator = fixed_jumps.toarray()
    for first in range(0, size, _LANES):
        columns = np.eye(min(_LANES, size - first), size + len(dynamics.flows), first)
        generator[:, first : first + _LANES] += dense.apply(columns[None])[0, :, :size].T
    return generator


def _by_inverse_iteration(generator: csr_array | Array, states: Array, trace: Array) -> Array:
    """It is the limit of long implicit steps."""
    size = len(states)
    shift = _SLOWEST * abs(generator).max()
    if isinstance(generator, np.ndarray):
        solve = partial(scipy.linalg.lu_solve, scipy.linalg.lu_factor(shift * np.eye(size) - generator))
    else:
        solve = splu(sparse.csc_array(shift * sparse.eye_array(size) - generator), permc_spec="MMD_AT_PLUS_A").solve
    for _ in range(_ITERATIONS):
        states = solve(states)
        states /= trace @ states
    return states


def _would_fill_in(generator: csr_array | Array) -> bool:
    """Whether its sparse factors would take long, as they do for many spins. Its bandwidth tells."""
    if isinstance(generator, np.ndarray):
        return False
    links = abs(generator) + abs(generator.T)
    places = reverse_cuthill_mckee(sparse.csr_matrix(links), symmetric_mode=True).argsort()
    entries = generator.tocoo()
    bandwidth = float(np.abs(places[entries.row] - places[entries.col]).max())
    size = len(places)
    return bandwidth > _NARROW * size**0.5 and size * bandwidth**2 > _QUICKLY_FACTORISED


def _by_krylov(dynamics: Matrices, point: Array, generator: csr_array, starts: Array) -> Array | None:
    """GMRES, in which each iteration leads from one jump to the next. None if it does not converge."""
    base = dynamics.base
    between_jumps = _between_jumps(dynamics, point)

    def change(state: Array) -> Array:
        return base.observable(between_jumps(base.decode(generator @ state)))

    operator = LinearOperator(generator.shape, change, dtype=float)
    states = []
    for start in (starts / (base.trace @ starts)).T:
        settled, failed = gmres(
            operator, -change(start), rtol=0, atol=_RESIDUAL, restart=_MOST_KRYLOV_VECTORS, maxiter=2
        )
        if failed:
            return None
        state = start + settled
        states.append(state / (base.trace @ state))
    return np.transpose(states)


def _between_jumps(dynamics: Matrices, point: Array) -> Callable[[Array], Array]:
    """From a matrix, its integral over all time under ρ → Aρ + ρA†, where A = −iH − Σ L†L / 2. All levels take part."""
    model = dynamics.model
    identity = np.eye(model.levels)
    decay = 0 * identity
    for channel in model.channels:
        decay = decay + model.rate(channel, point[None]) * number_of(channel.jumps).toarray()
    decay += _LEAK * np.abs(decay).max() * identity
    triangle, basis = scipy.linalg.schur(1j * model.sparse_hamiltonian(point).toarray() + decay / 2)

    def integral(matrix: Array) -> Array:
        turned = adjoint(basis) @ matrix @ basis
        solution, scale, _ = scipy.linalg.lapack.ztrsyl(triangle, triangle, turned, tranb="C")
        whole = basis @ solution @ adjoint(basis) / scale
        return (whole + adjoint(whole)) / 2

    return integral


def _by_blocks(state: Array) -> Array:
    """Its kets. Each block is diagonalised by itself, so that rounding joins no levels that a symmetry keeps apart."""
    count, labels = connected_components(csr_array(state != 0), directed=False)
    kets = np.zeros_like(state, dtype=complex)
    for block in range(count):
        entries = np.ix_(labels == block, labels == block)
        populations, basis = np.linalg.eigh(state[entries])
        kets[entries] = basis * np.sqrt(populations.clip(0))
    return kets / np.linalg.norm(kets)
