"""A Markov system for QuTiP: a diagonal state, and a jump operator for each way of each link."""

import numpy as np
import qutip

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.evidence.qutip_model import QutipModel, settled, spectrum


class QutipMarkov(QutipModel):
    def link_rates(self, values: Array) -> list[Array]:
        """For each bath, its rates[to, from]."""
        problem, energies = self.problem, self.hamiltonian(values, 1.0).full().diagonal().real
        matrices = [np.zeros((problem.levels, problem.levels)) for _ in problem.baths]
        for bath, beta, rates in zip(problem.baths, problem.bath_betas, matrices, strict=True):
            for link in bath.links or ():
                for to, source in (link, link[::-1]):
                    rates[to, source] = spectrum(bath, beta, energies[source] - energies[to])
        return matrices

    def parts(self, values: Array) -> tuple[qutip.Qobj, list[list[Array]]]:
        one = np.eye(self.problem.levels)
        return qutip.Qobj(one), [
            [np.sqrt(rates[to, source]) * np.outer(one[to], one[source]) for to, source in np.argwhere(rates)]
            for rates in self.link_rates(values)
        ]

    def bath_generators(self, values: Array, time: float) -> list[Array]:
        return [time * (rates - np.diag(rates.sum(axis=0))) for rates in self.link_rates(values)]

    def turning(self, values: Array, time: float) -> Array:
        return np.zeros((self.problem.levels,) * 2)

    def turn(self, values: Array, time: float, state: qutip.Qobj) -> tuple[Array | float, qutip.Qobj]:
        return 0.0, state

    def flatten(self, operator: qutip.Qobj) -> Array:
        return operator.diag()

    def unflatten(self, entries: Array) -> Array:
        return np.diag(entries)

    def stationary_state(self, values: Array) -> qutip.Qobj:
        return qutip.Qobj(np.diag(settled(np.sum(self.link_rates(values), axis=0))))
