"""A device for QuTiP: its jump operators as they were given."""

import math
from collections.abc import Iterator

import numpy as np
import qutip

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.tallies import Jumps
from shortcut_train.physics.systems.levels.replay.qutip_model import spectrum
from shortcut_train.physics.systems.quantum.model import QuantumModel
from shortcut_train.physics.systems.quantum.replay import QutipQuantum


class QutipDevice(QutipQuantum):
    model: QuantumModel

    def _local_jumps(self, values: Array, time: float) -> list[list[tuple[float, qutip.Qobj]]]:
        """For each bath that is local, its two operators with the energy that each gives to it."""
        baths: list[list[tuple[float, qutip.Qobj]]] = []
        for contact in self.model.baths.contacts:
            jump = contact.bath.jump
            gap = float(contact.gap(values))
            pairs = [] if jump is None else [(gap, jump), (-gap, jump.conj().T)]
            baths.append(
                [(w, qutip.Qobj(math.sqrt(time * spectrum(contact, values, w)) * matrix)) for w, matrix in pairs]
            )
        return baths

    def jump_operators(self, values: Array, time: float) -> list[list[qutip.Qobj]]:
        local = self._local_jumps(values, time)
        davies = super().jump_operators(values, time) if self.model.baths.has_couplings else [[]] * len(local)
        return [[*coupled, *(jump for _, jump in fixed)] for coupled, fixed in zip(davies, local, strict=True)]

    def collapse_operators(self, values: Array, time: float) -> list[qutip.Qobj]:
        pairs = zip(self.model.keys.collapse, self.model.baths.collapse_rates, strict=True)
        return [qutip.Qobj(math.sqrt(time * rate(values)) * collapse.operator) for collapse, rate in pairs]

    def coherent_part(self, values: Array, time: float) -> Array:
        return qutip.liouvillian(self.traceless(values, time), self.collapse_operators(values, time)).full()

    def split_off_precession(self, values: Array, time: float, state: qutip.Qobj) -> tuple[Array | float, qutip.Qobj]:
        return self.coherent_part(values, time), state

    def gains(self, values: Array, time: float) -> Iterator[tuple[Jumps, Array]]:
        if self.model.baths.has_couplings:
            yield from self._davies_gains(values, super().jump_operators(values, time))
        for bath, pairs in enumerate(self._local_jumps(values, time)):
            for direction, (given, jump) in zip((1, -1), pairs, strict=False):
                yield Jumps(bath, given, direction), self.sandwich(jump.full())

    def forcing(self, values: Array, time: float) -> Array | float:
        """What a local bath's jumps add to ⟨H⟩, beyond the heat that they take from it."""
        model = self.model
        energy = self.traceless(values, model.beta_scale).full() / model.beta_scale
        powers = []
        for bath in self._local_jumps(values, time):
            operator = np.zeros_like(energy)
            for given, jump in ((given, operator.full()) for given, operator in bath):
                number = jump.conj().T @ jump
                operator += jump.conj().T @ energy @ jump - (number @ energy + energy @ number) / 2 + given * number
            powers.append(operator.conj().ravel(order="F"))
        return np.reshape(powers, (-1, energy.size))

    def stationary_state(self, values: Array) -> qutip.Qobj:
        time = self.problem.duration
        jumps = [jump for bath in self.jump_operators(values, time) for jump in bath]
        return qutip.steadystate(self.traceless(values, time), jumps + self.collapse_operators(values, time))
