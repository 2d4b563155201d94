"""Linear maps of density matrices, and the same maps of their packed entries X = Re ρ + Im ρ."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.large_operators import tidied
from shortcut_train.physics.systems.quantum.large.spectra import number_of


def packed_image(images: Array) -> Array:
    """From f(X) for a linear map f that keeps matrices Hermitian, to the packed f(ρ). Both are matrices."""
    return images.real - images.imag.mT if np.iscomplexobj(images) else images


def packed_map(superoperator: csr_array) -> csr_array:
    """Of such a map, which is given on matrices that are flattened by rows."""
    levels = math.isqrt(superoperator.shape[0])
    transposed = np.arange(levels**2).reshape(levels, levels).T.ravel()
    superoperator = csr_array(superoperator)
    return tidied(superoperator.real + superoperator.imag[:, transposed])


def with_its_adjoint(operator: csr_array) -> csr_array:
    """ρ → Aρ + ρA†, flattened by rows."""
    identity = sparse.eye_array(operator.shape[0])
    return csr_array(sparse.kron(operator, identity) + sparse.kron(identity, operator.conj()))


def gain_of(jumps: Sequence[csr_array]) -> csr_array:
    """ρ → Σ LρL†."""
    first, *others = (sparse.kron(jump, jump.conj(), format="csr") for jump in jumps)
    return csr_array(sum(others, first))


def loss_of(jumps: Sequence[csr_array]) -> csr_array:
    """ρ → −½ Σ {L†L, ρ}."""
    return with_its_adjoint(-number_of(jumps) / 2)
