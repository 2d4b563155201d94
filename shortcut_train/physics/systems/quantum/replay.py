"""A quantum system for QuTiP: Davies jump operators from QuTiP's own eigenvectors."""

import math
from collections.abc import Iterator

import numpy as np
import qutip

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.tallies import Jumps
from shortcut_train.physics.systems.levels.davies import EQUAL_GAPS, NO_JUMP
from shortcut_train.physics.systems.levels.replay.qutip_model import QutipModel, spectrum
from shortcut_train.physics.systems.levels.replay.settling import settled

_FAST_PRECESSION = 1e4  # radians in a step, beyond which one exponential would lose the dissipation to rounding


def eigenbasis(operator: qutip.Qobj) -> tuple[Array, qutip.Qobj]:
    """The eigenvalues, and the operator whose columns are the eigenvectors."""
    values, kets = operator.eigenstates()
    return values, qutip.Qobj(np.hstack([ket.full() for ket in kets]))


class QutipQuantum(QutipModel):
    def parts(self, values: Array) -> tuple[qutip.Qobj, list[list[Array]]]:
        model = self.model
        scaled, basis = eigenbasis(self.hamiltonian(values, model.beta_scale))
        levels = range(model.levels)
        groups: list[list[tuple[float, int, int]]] = []
        for jump in sorted((scaled[source] - scaled[to], to, source) for to in levels for source in levels):
            if not groups or jump[0] - groups[-1][-1][0] > EQUAL_GAPS:
                groups.append([])
            groups[-1].append(jump)
        parts: list[list[Array]] = []
        for contact in model.baths.contacts:
            if contact.bath.coupling is None:  # a local bath
                parts.append([])
                continue
            elements = (basis.dag() @ qutip.Qobj(contact.bath.coupling) @ basis).full()
            least = NO_JUMP * np.abs(elements).max()
            parts.append([])
            for group in groups:
                part = np.zeros_like(elements)
                for gap, to, source in group:
                    if abs(elements[to, source]) > least:
                        part[to, source] = (
                            math.sqrt(spectrum(contact, values, gap / model.beta_scale)) * elements[to, source]
                        )
                if part.any():
                    parts[-1].append(part)
        return basis, parts

    def bath_generators(self, values: Array, time: float) -> list[Array]:
        zero = np.zeros((self.model.levels**2,) * 2)
        return [qutip.liouvillian(None, jumps).full() if jumps else zero for jumps in self.jump_operators(values, time)]

    def gains(self, values: Array, time: float) -> Iterator[tuple[Jumps, Array]]:
        return self._davies_gains(values, self.jump_operators(values, time))

    def _davies_gains(self, values: Array, baths: list[list[qutip.Qobj]]) -> Iterator[tuple[Jumps, Array]]:
        """A Davies jump operator A that gives its bath the energy w obeys [A, H] = wA."""
        energy = self.traceless(values, self.model.beta_scale).full() / self.model.beta_scale
        for bath, operators in enumerate(baths):
            for jump in (operator.full() for operator in operators):
                if weight := np.vdot(jump, jump).real:
                    yield Jumps(bath, np.vdot(jump, jump @ energy - energy @ jump).real / weight), self.sandwich(jump)

    def sandwich(self, root: Array) -> Array:
        return np.kron(root.conj(), root)

    def coherent_part(self, values: Array, time: float) -> Array:
        return qutip.liouvillian(self.traceless(values, time)).full()

    def split_off_precession(self, values: Array, time: float, state: qutip.Qobj) -> tuple[Array | float, qutip.Qobj]:
        phases = self.traceless(values, time)
        if phases.norm("one") < _FAST_PRECESSION:
            return self.coherent_part(values, time), state
        # A Davies dissipator commutes with the Hamiltonian's part, so that can act first.
        angles, basis = eigenbasis(phases)
        unitary = basis @ qutip.Qobj(np.diag(np.exp(-1j * angles))) @ basis.dag()
        return 0.0, unitary @ state @ unitary.dag()

    def flatten(self, operator: qutip.Qobj) -> Array:
        return qutip.operator_to_vector(operator).full().ravel()

    def unflatten(self, entries: Array) -> Array:
        return qutip.unstack_columns(entries)

    def stationary_state(self, values: Array) -> qutip.Qobj:
        scaled = self.hamiltonian(values, self.model.beta_scale)
        basis, baths = self.parts(values)
        parts = np.array([part for bath in baths for part in bath])
        if np.diff(scaled.eigenenergies()).min() > EQUAL_GAPS:
            return basis @ qutip.Qobj(np.diag(settled(np.sum(np.abs(parts) ** 2, axis=0)))) @ basis.dag()
        # The Hamiltonian's size does not matter, because a Davies steady state commutes with it.
        jumps = [basis @ qutip.Qobj(part / np.abs(parts).max()) @ basis.dag() for part in parts]
        return qutip.steadystate(scaled / (scaled.norm("max") or 1), jumps)
