"""The parts of a Davies generator: bath spectra, jump amplitudes and blocks of one Bohr frequency."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.baths import Contact
from shortcut_train.physics.systems.levels.model import LevelModel

EQUAL_GAPS = 1e-9  # frequencies closer than this, over β, count as one
NO_JUMP = 1e-13  # of a coupling's largest element
_FASTEST = 200.0  # the logarithm of a rate that is as good as instant, and still does not overflow


def jump_rate(contact: Contact, controls: Array, energy: Array, matters: Array | bool = True) -> Array:
    """`rate` × γ(w), for jumps that give the `energy` (batch, ...) to the bath at `controls` (batch, controls)."""
    bath = contact.bath
    controls = controls.reshape(len(controls), *[1] * (energy.ndim - 1), -1)
    beta = contact.beta(controls)
    rate = contact.rate(controls, np.abs(energy), matters)
    if bath.spectrum == "arrhenius":
        return rate * np.exp(np.minimum(beta * energy / 2, _FASTEST))
    size = np.abs(beta * energy)
    boltzmann = np.exp(-size)
    if bath.spectrum == "fermi":
        downhill = 1 / (1 + boltzmann)
    else:
        size = np.maximum(size, 1e-300)
        downhill = size / -np.expm1(-size) / beta
        if bath.cutoff is not None:
            downhill *= np.exp(-np.abs(energy) / bath.cutoff)
    return rate * np.where(energy < 0, downhill * boltzmann, downhill)


def adjoint(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2).conj()


def jump_amplitudes(model: LevelModel, controls: Array, energies: Array, basis: Array) -> list[Array]:
    """For each bath, √(rate γ) ⟨a|A|b⟩ of the jump from level b to level a: (batch, levels, levels)."""
    released = energies[:, None, :] - energies[:, :, None]
    amplitudes = []
    rows = adjoint(basis).reshape(-1, basis.shape[-1])  # one large product is quicker than many small ones
    for contact in model.baths.contacts:
        if contact.bath.coupling is None:  # a local bath, whose jumps are fixed
            amplitudes.append(np.zeros_like(basis))
            continue
        elements = (rows @ contact.bath.coupling).reshape(basis.shape) @ basis
        # A formula such as 1/energy may be infinite for a jump that the coupling does not make.
        matters = "energy" not in contact.rate.names or np.abs(elements) > NO_JUMP * np.abs(elements).max()
        amplitudes.append(np.sqrt(jump_rate(contact, controls, released, matters)) * elements)
    return amplitudes


def group_gaps(energies: Array, beta: float) -> tuple[Array, Array]:
    """The rule for equal gaps: in rising order, a gap joins the one before it if that is within EQUAL_GAPS/β.

    Returns the group of each E_a − E_b, (batch, levels, levels), and how far apart two of one group may be, (batch,).
    """
    gaps = (energies[:, :, None] - energies[:, None, :]).reshape(len(energies), -1)
    order = np.argsort(gaps, axis=1)
    ordered = np.take_along_axis(gaps, order, axis=1)
    first = np.diff(ordered, axis=1, prepend=-np.inf) > EQUAL_GAPS / beta
    labels = np.empty_like(order)
    np.put_along_axis(labels, order, np.cumsum(first, axis=1), axis=1)
    widths = (ordered - np.maximum.accumulate(np.where(first, ordered, -np.inf), axis=1)).max(axis=1)
    return labels.reshape(*energies.shape, -1), np.maximum(widths * (1 + 1e-3), EQUAL_GAPS / beta)


def within_groups(first: Array, second: Array, labels: Array | None) -> Array:
    """Σ_w first(w)† second(w). With no `labels`, only its elements between equal levels are right."""
    if labels is None:
        return adjoint(first) @ second
    return np.einsum("nab,nac,nabc->nbc", first.conj(), second, labels[..., None] == labels[:, :, None])


def block_dissipator(
    amplitudes: list[Array], member: Array, rows: Array, columns: Array, labels: Array | None
) -> Array:
    """The dissipator among the elements ρ[rows, columns] that share a Bohr frequency.

    `member` (blocks,) says which system of the batch a block is of; `rows` and `columns` are (blocks, size).
    Two such elements are joined only by jumps of one group. That holds by itself unless a group is a chain of
    nearly equal gaps, and only then are the `labels` of `group_gaps` needed.
    """
    member = member[:, None, None]
    left = (member, rows[:, :, None], rows[:, None, :])
    right = (member, columns[:, :, None], columns[:, None, :])
    decay = np.sum([within_groups(jumps, jumps, labels) for jumps in amplitudes], axis=0)
    gain = sum(jumps[left] * jumps[right].conj() for jumps in amplitudes)
    if labels is not None:
        gain = gain * (labels[left] == labels[right])
    return gain - (decay[left] * (right[1] == right[2]) + decay[right].conj() * (left[1] == left[2])) / 2
