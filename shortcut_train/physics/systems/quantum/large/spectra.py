"""What is needed of the spectra of sparse Hermitian matrices."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.special import softmax

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.large_operators import dagger, has_only_a_diagonal
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.quantum.statement.states import MOST_AMPLITUDES

_QUICKLY_DIAGONALISED = 128
MOST_DIAGONALISED = 2048
_MOST_LOW_STATES = 64  # that are found one by one
_FEW_LOW_STATES = 3  # after which it is worth asking whether there will be too many
_LEFT_OUT = 1e-10  # of a Gibbs state's weight


def extremes_of(matrix: csr_array) -> tuple[float, float]:
    """Bounds on its eigenvalues. They are exact for a small matrix, and else Gershgorin's."""
    if matrix.shape[0] <= _QUICKLY_DIAGONALISED and not has_only_a_diagonal(matrix):
        eigenvalues = np.linalg.eigvalsh(matrix.toarray())
        return float(eigenvalues[0]), float(eigenvalues[-1])
    centres = matrix.diagonal().real
    radii = abs(matrix).sum(axis=1) - np.abs(centres)
    return float((centres - radii).min()), float((centres + radii).max())


def spread_of(matrix: csr_array) -> float:
    low, high = extremes_of(matrix)
    return high - low


def number_of(jumps: Sequence[csr_array]) -> csr_array:
    """Σ L†L, whose mean is the number of jumps in unit time."""
    first, *others = (dagger(jump) @ jump for jump in jumps)
    return csr_array(sum(others, first))


def squared_norm(jumps: Sequence[csr_array]) -> float:
    """A bound on Σ L†L."""
    return extremes_of(number_of(jumps))[1]


def rising_eigenstates(matrix: csr_array, count: int | None = None) -> Iterator[tuple[float, Array]]:
    """The eigenvalues and eigenvectors, from the lowest on. For a large matrix only the first few come.

    Lanczos's method can miss a copy of a degenerate level. So each is found by itself, with the earlier ones lifted.
    """
    levels = matrix.shape[0]
    if has_only_a_diagonal(matrix):
        energies = matrix.diagonal().real
        yield from ((float(energies[level]), np.eye(1, levels, level)[0]) for level in energies.argsort(kind="stable"))
        return
    if levels <= (_QUICKLY_DIAGONALISED if count == 1 else MOST_DIAGONALISED):
        energies, basis = np.linalg.eigh(matrix.toarray())
        yield from zip(energies.tolist(), basis.T, strict=True)
        return
    low, high = extremes_of(matrix)
    scaled = (matrix - (2 * high - low) * sparse.eye_array(levels)) / (high - low)  # between −2 and −1
    rng = np.random.default_rng(0)
    found = np.zeros((levels, 0), dtype=matrix.dtype)
    for _ in range(_MOST_LOW_STATES):
        lifted = LinearOperator(matrix.shape, partial(_lifted, scaled, found), dtype=matrix.dtype)
        ket = eigsh(lifted, k=1, which="SA", v0=rng.normal(size=levels), ncv=40)[1][:, 0]
        found = np.column_stack([found, ket])
        yield float(np.vdot(ket, matrix @ ket).real), ket


def _lifted(matrix: csr_array, kets: Array, vector: Array) -> Array:
    return matrix @ vector + 1.5 * kets @ (kets.conj().T @ vector)


def gibbs_kets(key: str, hamiltonian: csr_array, beta: float) -> Array:
    """Those of the Gibbs state. Of a large system, only the levels that carry its weight are taken."""
    levels = hamiltonian.shape[0]
    left_out = _LEFT_OUT if levels > _QUICKLY_DIAGONALISED else 1e-300
    energies: list[float] = []
    kets: list[Array] = []
    for energy, ket in rising_eigenstates(hamiltonian):
        if energies and (levels - len(kets)) * math.exp(-beta * (energy - energies[0])) < left_out:
            break
        energies.append(energy)
        kets.append(ket)
        if levels * len(kets) > MOST_AMPLITUDES:
            raise _too_mixed(key, levels, len(kets) - 1)
        if len(kets) == _FEW_LOW_STATES and levels > MOST_DIAGONALISED and not has_only_a_diagonal(hamiltonian):
            window = math.log((levels - _MOST_LOW_STATES) / left_out) / beta
            if _has_many_levels(hamiltonian, energies[0], window):
                raise _too_mixed(key, levels, _MOST_LOW_STATES)
    else:
        if len(kets) < levels:
            raise _too_mixed(key, levels, len(kets))
    return np.transpose(kets) * np.sqrt(softmax(-beta * np.array(energies))) + 0j


def _has_many_levels(matrix: csr_array, lowest: float, window: float) -> bool:
    """Whether a quick proof finds _MOST_LOW_STATES eigenvalues within that `window` above the `lowest`.

    The eigenvalues within any subspace bound them from above. A Chebyshev polynomial, which is small beyond the window,
    gives a good subspace.
    """
    edge = lowest + window
    high = extremes_of(matrix)[1]
    if edge >= high:
        return True
    levels = matrix.shape[0]
    scaled = (2 * matrix - (high + edge) * sparse.eye_array(levels)) / (high - edge)
    growth = math.acosh(1 + 2 * window / (high - edge))
    degree = round(20 / max(growth, 1 / 3))  # so it grows by about e²⁰ at most
    earlier = np.random.default_rng(0).normal(size=(levels, _MOST_LOW_STATES))
    kets = scaled @ earlier
    for _ in range(degree - 1):
        earlier, kets = kets, 2 * (scaled @ kets) - earlier
    basis = np.linalg.qr(kets)[0]
    return bool(np.linalg.eigvalsh(basis.conj().T @ (matrix @ basis))[-1] < edge)


def _too_mixed(key: str, levels: int, most: int) -> BadKey:
    return BadKey(
        key,
        f"is the Gibbs state, in which more than {most:,} of the {levels:,} levels are populated. That is the limit "
        "at this size. Give a state, fewer levels, or a larger beta, which leads to the ground state.",
    )
