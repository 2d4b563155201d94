"""A Markov system for QuTiP: a diagonal state, and a jump operator for each way of each link."""

from collections.abc import Iterator

import numpy as np
import qutip

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.tallies import Jumps
from shortcut_train.physics.systems.levels.replay.qutip_model import QutipModel, spectrum
from shortcut_train.physics.systems.levels.replay.settling import settled


class QutipMarkov(QutipModel):
    def link_rates(self, values: Array) -> list[Array]:
        """For each bath, its rates[to, from]."""
        model = self.model
        energies = self.hamiltonian(values, self.model.beta_scale).full().diagonal().real / self.model.beta_scale
        matrices = [np.zeros((model.levels, model.levels)) for _ in model.problem.baths]
        for contact, rates in zip(model.baths.contacts, matrices, strict=True):
            for first, second in contact.bath.links or ():
                released = energies[first] - energies[second] + float(contact.force(values))
                rates[second, first], rates[first, second] = (
                    spectrum(contact, values, w) for w in (released, -released)
                )
        return matrices

    def parts(self, values: Array) -> tuple[qutip.Qobj, list[list[Array]]]:
        identity = np.eye(self.model.levels)
        return qutip.Qobj(identity), [
            [np.sqrt(rates[to, source]) * np.outer(identity[to], identity[source]) for to, source in np.argwhere(rates)]
            for rates in self.link_rates(values)
        ]

    def bath_generators(self, values: Array, time: float) -> list[Array]:
        return [time * (rates - np.diag(rates.sum(axis=0))) for rates in self.link_rates(values)]

    def gains(self, values: Array, time: float) -> Iterator[tuple[Jumps, Array]]:
        beta = self.model.beta_scale
        identity = np.eye(self.model.levels)
        energies = self.hamiltonian(values, beta).full().diagonal().real / beta
        for bath, (contact, rates) in enumerate(zip(self.model.baths.contacts, self.link_rates(values), strict=True)):
            for link in contact.bath.links or ():
                given = energies[link[0]] - energies[link[1]] + float(contact.force(values))
                for direction, (source, to) in ((1, link), (-1, link[::-1])):
                    gain = time * rates[to, source] * np.outer(identity[to], identity[source])
                    yield Jumps(bath, direction * given, direction, source, to), gain

    def forcing(self, values: Array, time: float) -> Array | float:
        if all(bath.force is None for bath in self.problem.baths):
            return 0.0
        powers = np.zeros((len(self.problem.baths), self.model.levels))
        for contact, rates, power in zip(self.model.baths.contacts, self.link_rates(values), powers, strict=True):
            for first, second in contact.bath.links or ():
                power[[first, second]] += contact.force(values) * np.array(
                    [rates[second, first], -rates[first, second]]
                )
        return time * powers

    def coherent_part(self, values: Array, time: float) -> Array:
        return np.zeros((self.model.levels,) * 2)

    def split_off_precession(self, values: Array, time: float, state: qutip.Qobj) -> tuple[Array | float, qutip.Qobj]:
        return 0.0, state

    def flatten(self, operator: qutip.Qobj) -> Array:
        return operator.diag()

    def unflatten(self, entries: Array) -> Array:
        return np.diag(entries)

    def sandwich(self, root: Array) -> Array:
        return np.abs(root) ** 2

    def stationary_state(self, values: Array) -> qutip.Qobj:
        return qutip.Qobj(np.diag(settled(np.sum(self.link_rates(values), axis=0))))
