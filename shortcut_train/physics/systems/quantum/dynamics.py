"""Any quantum system with Davies baths.

In the eigenbasis of H, the generator joins only those elements of ρ that rotate at the same Bohr frequency.
So a step is one exponential for the populations, one number for each lone coherence, and one small
exponential for each set of equal gaps.
"""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.dynamics import Dynamics
from shortcut_train.physics.numerics.exponential import propagate
from shortcut_train.physics.numerics.flows import Flows
from shortcut_train.physics.numerics.steady import gibbs_weights, stationary
from shortcut_train.physics.systems.levels.davies import (
    EQUAL_GAPS,
    adjoint,
    block_dissipator,
    group_gaps,
    jump_amplitudes,
    within_groups,
)
from shortcut_train.physics.systems.levels.model import LevelModel
from shortcut_train.physics.systems.quantum.packing import hermitian_from, packed, unpacked

_Blocks = tuple[Array, Array, Array, Array]  # of one size: their members of the batch, rows, columns, and which rest


class DensityMatrices(Dynamics):
    """The state is Re ρ + Im ρ, flattened, which keeps all of a Hermitian ρ. These coordinates are orthonormal."""

    def __init__(self, model: LevelModel) -> None:
        self.model = model
        self.levels = model.levels
        self.size = self.levels**2
        self.flows = Flows(model.baths.separate_heats)
        self.trace = np.eye(self.levels).ravel()

    def encode(self, matrix: Array) -> Array:
        return packed(matrix)

    def decode(self, states: Array) -> Array:
        return unpacked(states)

    def eigenvalues(self, states: Array) -> Array:
        return np.linalg.eigvalsh(self.decode(states))

    def observable(self, operator: Array) -> Array:
        return self.encode(operator)


class LindbladDynamics(DensityMatrices):
    def advance(self, states: Array, controls: Array, durations: Array) -> Array:
        energies, basis = np.linalg.eigh(self.model.hamiltonian_at(controls))
        energies = energies - energies[:, :1]
        amplitudes = jump_amplitudes(self.model, controls, energies, basis)
        inverse = np.ascontiguousarray(adjoint(basis))
        before = hermitian_from(inverse[:, None] @ states.reshape(*states.shape[:2], *basis.shape[1:]) @ basis[:, None])
        blocks, labels = self._equal_gaps(energies)
        after, mean = self._relax(before, energies, amplitudes, durations[:, None, None], blocks, labels)

        heat = np.einsum("bki,bi->bk", _diagonal(after).real - _diagonal(before).real, energies)
        betas = [np.asarray(contact.beta(controls))[..., None] for contact in self.model.baths.contacts]
        if self.model.baths.one_temperature and not self.flows.bath_heats:
            flows = self.flows.stack(heat, betas[0] * heat)
        else:
            # Q_b = Tr[H D_b(∫ρ dt)]. Only elements at rest carry energy, and `mean` holds no others.
            taken = (energies[:, :, None] - energies[:, None, :]) * durations[:, None, None]
            heats = [np.einsum("bji,bkij->bk", within_groups(a, taken * a, labels), mean).real for a in amplitudes]
            flows = self.flows.stack(heat, np.sum(list(map(np.multiply, betas, heats)), axis=0), heats)
        # Re ρ + Im ρ is the real part of (1 − i)ρ, and a real basis can act on that alone.
        entries = (1 - 1j) * after if np.iscomplexobj(basis) else after.real + after.imag
        final = (basis[:, None] @ entries @ inverse[:, None]).real.reshape(states.shape)
        return np.concatenate([final, flows], axis=-1)

    def generators(self, controls: Array) -> Array:
        energies, basis = np.linalg.eigh(self.model.hamiltonian_at(controls))
        labels = group_gaps(energies, self.model.beta_scale)[0]
        gaps = energies[:, :, None] - energies[:, None, :]
        amplitudes = jump_amplitudes(self.model, controls, energies, basis)
        inverse = adjoint(basis)
        states = inverse[:, None] @ self.decode(np.eye(self.size)) @ basis[:, None]
        together = labels[:, :, None, :, None] == labels[:, None, :, None, :]  # [a, c, b, d]
        gain = together * sum(jumps[:, :, None, :, None] * jumps.conj()[:, None, :, None] for jumps in amplitudes)
        flat = states.reshape(len(states), self.size, self.size)
        rates = (flat @ gain.reshape(flat.shape).swapaxes(1, 2)).reshape(states.shape) - 1j * gaps[:, None] * states
        decay = np.sum([within_groups(jumps, jumps, labels) for jumps in amplitudes], axis=0)[:, None] @ states
        rates -= (decay + adjoint(decay)) / 2
        heats = np.array(
            [np.einsum("bji,bkij->bk", within_groups(a, gaps * a, labels), states).real for a in amplitudes]
        )
        betas = (np.asarray(contact.beta(controls))[..., None] for contact in self.model.baths.contacts)
        flows = self.flows.stack(heats.sum(axis=0), np.sum(list(map(np.multiply, betas, heats)), axis=0), list(heats))
        rates = basis[:, None] @ rates @ inverse[:, None]
        return np.concatenate([(rates.real + rates.imag).reshape(flat.shape), flows], axis=-1)

    def _relax(
        self,
        before: Array,
        energies: Array,
        amplitudes: list[Array],
        time: Array,
        blocks: list[_Blocks],
        labels: Array | None,
    ) -> tuple[Array, Array]:
        """In the eigenbasis: ρ after the step, and the time average of its elements at rest."""
        frequencies = energies[:, :, None] - energies[:, None, :]
        rates = sum(((jumps * jumps.conj()).real for jumps in amplitudes), np.zeros(()))
        leaving = np.einsum("bij->bj", rates)
        dephasing = sum(_diagonal(jumps).real[:, :, None] * _diagonal(jumps).real[:, None] for jumps in amplitudes)
        decay = np.exp((dephasing - (leaving[:, :, None] + leaving[:, None]) / 2) * time)
        phase = np.exp(-1j * energies * time[:, 0])
        after = before * (decay * phase[:, :, None] * phase[:, None].conj())[:, None]

        _diagonal(rates)[:] -= leaving
        mean = np.zeros_like(before)
        populations = np.ascontiguousarray(_diagonal(before).real.swapaxes(1, 2))
        for matrix, part in zip((after, mean), propagate(rates * time, populations), strict=True):
            _diagonal(matrix)[:] = part.swapaxes(1, 2)

        for member, rows, columns, resting in blocks:
            system = member[:, None]
            frequency = frequencies[system, rows, columns]
            common = frequency.mean(axis=1, keepdims=True)
            generators = block_dissipator(amplitudes, member, rows, columns, labels).astype(complex)
            _diagonal(generators)[:] -= 1j * (frequency - common)
            final, average = propagate(generators * time[member], before[system, :, rows, columns])
            final = final * np.exp(-1j * common[..., None] * time[member])
            after[system, :, rows, columns] = final
            after[system[~resting], :, columns[~resting], rows[~resting]] = final[~resting].conj()
            mean[system[resting], :, rows[resting], columns[resting]] = average[resting]
        return after, mean

    def _equal_gaps(self, energies: Array) -> tuple[list[_Blocks], Array | None]:
        """The blocks of frequency ≥ 0 that hold more than a lone coherence or the populations, and any labels."""
        flat = (energies[:, :, None] - energies[:, None, :]).reshape(len(energies), -1)
        ordered = np.sort(flat, axis=1)
        equal = EQUAL_GAPS / self.model.beta_scale
        labels = None
        rises = np.diff(ordered, axis=1, prepend=-np.inf)
        starts = np.flatnonzero(rises > equal)
        if len(starts) == len(flat) * (self.size - self.levels + 1):
            return [], None
        if np.any((rises <= equal) & (rises > equal / self.size)):
            # Jumps at the two ends of a chain join elements whose frequencies are that far apart.
            labels, reach = group_gaps(energies, self.model.beta_scale)
            starts = np.flatnonzero(rises > reach[:, None])
        order = np.argsort(flat, axis=1).ravel()
        sizes = np.diff(starts, append=flat.size)
        lowest = ordered.ravel()[starts]
        highest = ordered.ravel()[starts + sizes - 1]
        wanted = (highest >= 0) & (sizes > np.where(lowest <= 0, self.levels, 1))
        blocks = []
        for size in np.unique(sizes[wanted]):
            chosen = wanted & (sizes == size)
            rows, columns = np.divmod(order[starts[chosen, None] + np.arange(size)], self.levels)
            blocks.append((starts[chosen] // self.size, rows, columns, lowest[chosen] <= 0))
        return blocks, labels


def steady_state(model: LevelModel, controls: Array) -> Array:
    """The density matrix that the system settles in at fixed `controls`."""
    energies, basis = np.linalg.eigh(model.hamiltonian_at(controls))
    if beta := model.baths.gibbs_beta(controls):
        weights = gibbs_weights(energies, beta)
        return (basis * weights / weights.sum()) @ adjoint(basis)
    rows, columns, generator = resting_block(
        model, energies, jump_amplitudes(model, controls[None], energies[None], basis[None])
    )
    state = np.zeros_like(basis, dtype=complex)
    if len(rows) == len(energies):
        state[rows, columns] = stationary(generator.real)
    else:
        state[rows, columns] = np.linalg.svd(generator)[2][-1].conj()
    return basis @ (state / state.trace()) @ adjoint(basis)


def resting_block(model: LevelModel, energies: Array, amplitudes: list[Array]) -> tuple[Array, Array, Array]:
    """The elements of ρ that do not rotate, and the dissipator among them."""
    labels, reach = group_gaps(energies[None], model.beta_scale)
    level = np.cumsum(np.diff(energies, prepend=energies[0]) > reach)
    rows, columns = np.nonzero(level[:, None] == level[None, :])
    return rows, columns, block_dissipator(amplitudes, np.zeros(1, int), rows[None], columns[None], labels)[0]


def _diagonal(matrices: Array) -> Array:
    """A view that can be written to."""
    return np.einsum("...ii->...i", matrices)
