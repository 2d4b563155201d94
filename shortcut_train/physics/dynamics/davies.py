"""The parts of a Davies generator: bath spectra, jump amplitudes and blocks of one Bohr frequency."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problems.model import Bath, Model

EQUAL_GAPS = 1e-9  # frequencies closer than this, over β, count as one


def jump_rate(bath: Bath, beta: float, energy: Array) -> Array:
    """`rate` × γ(w), for jumps that give the energy w to the bath."""
    size = np.abs(beta * energy)
    boltzmann = np.exp(-size)
    if bath.spectrum == "fermi":
        downhill = 1 / (1 + boltzmann)
    else:
        size = np.maximum(size, 1e-300)
        downhill = size / -np.expm1(-size) / beta
        if bath.cutoff is not None:
            downhill *= np.exp(-np.abs(energy) / bath.cutoff)
    return bath.rate * np.where(energy < 0, downhill * boltzmann, downhill)


def adjoint(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2).conj()


def jump_amplitudes(problem: Model, energies: Array, basis: Array) -> list[Array]:
    """For each bath, √(rate γ) ⟨a|A|b⟩ of the jump from level b to level a: (batch, levels, levels)."""
    released = energies[:, None, :] - energies[:, :, None]
    rows = adjoint(basis).reshape(-1, basis.shape[-1])  # one large product is quicker than many small ones
    return [
        np.sqrt(jump_rate(bath, beta, released)) * ((rows @ bath.coupling).reshape(basis.shape) @ basis)
        for bath, beta in zip(problem.baths, problem.bath_betas, strict=True)
    ]


def block_dissipator(amplitudes: list[Array], member: Array, rows: Array, columns: Array) -> Array:
    """The dissipator among the elements ρ[rows, columns] that share a Bohr frequency.

    `member` (blocks,) says which system of the batch a block is of; `rows` and `columns` are (blocks, size).
    Two such elements are joined only by jumps of equal energy, so no further selection is needed.
    """
    member = member[:, None, None]
    left = (member, rows[:, :, None], rows[:, None, :])
    right = (member, columns[:, :, None], columns[:, None, :])
    decay = np.sum([adjoint(jumps) @ jumps for jumps in amplitudes], axis=0)
    gain = sum(jumps[left] * jumps[right].conj() for jumps in amplitudes)
    return gain - (decay[left] * (right[1] == right[2]) + decay[right].conj() * (left[1] == left[2])) / 2
