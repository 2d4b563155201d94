"""A density matrix as those of its packed entries that can ever differ from 0."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.dynamics import Dynamics
from shortcut_train.physics.numerics.flows import Flows
from shortcut_train.physics.systems.quantum.large.dynamics.packing import gain_of, loss_of, packed_map, with_its_adjoint
from shortcut_train.physics.systems.quantum.large.dynamics.reach import Reachable, reached_from
from shortcut_train.physics.systems.quantum.large.spectra import squared_norm
from shortcut_train.physics.systems.quantum.packing import packed, unpacked


class Density(Dynamics):
    """The physical state. It begins as any of the `states`, which are kets on the whole system, or None for any."""

    def __init__(self, reachable: Reachable, states: Sequence[Array | None]) -> None:
        self._reachable = reachable
        model = reachable.model
        jumps = [list(map(reachable.restricted, channel.jumps)) for channel in model.channels]
        self.live = self._live_entries(states, jumps)
        self.size = len(self.live)
        self.flows = Flows(model.baths.separate_heats)
        self.trace = self.vector(np.eye(reachable.count))
        self.commutators = [self._on_live(with_its_adjoint(-1j * energy)) for energy in reachable.hamiltonians]
        self.gains = [self._on_live(gain_of(each)) for each in jumps]
        self.losses = [self._on_live(loss_of(each)) for each in jumps]
        self.squared_norms = list(map(squared_norm, jumps))
        self.operators = np.array([self.vector(operator.toarray()) for operator in reachable.basis])

    def _live_entries(self, states: Sequence[Array | None], jumps: list[list[csr_array]]) -> Array:
        """Magnitudes stand for the operators, so that nothing cancels. A steady state is reached from the identity."""
        reachable = self._reachable
        seeds = np.full((reachable.count,) * 2, reachable.model.baths.has_couplings)
        for kets in states:
            sizes = np.eye(reachable.count) if kets is None else np.abs(kets[reachable.levels])
            seeds |= sizes @ sizes.T > 0
        for gate in reachable.model.gates.values():
            seeds[np.ix_(*[reachable.place_of(gate.levels)] * 2)] = True
        magnitudes = [[abs(jump) for jump in each] for each in jumps]
        moves = [with_its_adjoint(abs(energy)) for energy in reachable.hamiltonians]
        return reached_from(seeds.ravel(), [*moves, *map(gain_of, magnitudes), *map(loss_of, magnitudes)])

    def _on_live(self, superoperator: csr_array) -> csr_array:
        return csr_array(packed_map(superoperator)[self.live][:, self.live])

    def vector(self, matrices: Array) -> Array:
        """Of states or of observables (..., reachable, reachable)."""
        return packed(matrices)[..., self.live]

    def encode(self, matrix: Array) -> Array:
        kets = matrix[self._reachable.levels]
        return self.vector(kets @ kets.conj().T)

    def decode(self, states: Array) -> Array:
        entries = np.zeros((*states.shape[:-1], self._reachable.count**2))
        entries[..., self.live] = states
        return unpacked(entries)

    def eigenvalues(self, states: Array) -> Array:
        return np.linalg.eigvalsh(self.decode(states))

    def observable(self, operator: Array) -> Array:
        """Of weights on the basis, or of a matrix."""
        return operator @ self.operators if operator.ndim == 1 else self.vector(operator)

    def advance(self, states: Array, controls: Array, durations: Array) -> Array:
        raise NotImplementedError("Its integrator sums the series.")
