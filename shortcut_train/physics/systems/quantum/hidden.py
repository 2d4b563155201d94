"""The replay of a quantum system under feedback: each trajectory has a ket.

The master equation takes a ket to a mixture within a step, and one of that mixture's eigenvectors is then drawn. That
is an unravelling like any other, since the controls depend only on the readings. It takes any number of jumps at once.
"""

from typing import Any

import numpy as np
import scipy.linalg

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.feedback.hidden import Trajectories, drawn_from, solved
from shortcut_train.physics.control.feedback.plant import Draws, Totals
from shortcut_train.physics.control.goals.of_models import HEAT_MEASUREMENT, ModelGoals, statistics_of
from shortcut_train.physics.control.goals.tallies import Jumps
from shortcut_train.physics.control.model.baths import Contact
from shortcut_train.physics.numerics.flows import ENTROPY_FLOW, HEAT
from shortcut_train.physics.systems.levels.davies import EQUAL_GAPS, NO_JUMP
from shortcut_train.physics.systems.markov.network.replay.links import spectrum_of
from shortcut_train.physics.systems.quantum.model import QuantumModel


class HiddenKets(Trajectories):
    """A state is (episodes, levels). Within a step, all matrices are in the eigenbasis of that step's Hamiltonian."""

    model: QuantumModel

    def __init__(self, goals: ModelGoals, start: Array) -> None:
        super().__init__(goals)
        self._start = np.linalg.eigh(start)
        self._needs_averages = any(integral.observable is not None for integral in goals.quantities.integrals.values())
        self._is_unitary = self.model.baths.closed and not self._needs_averages
        self.effort = 5 + self.model.levels**2 / 2 if self._is_unitary else 20 + self.model.levels**6 / 400

    def start(self, episodes: int, draws: Draws) -> Array:
        weights, kets = self._start
        return kets.T[drawn_from(weights.clip(0), episodes, draws)].astype(complex)

    def _hamiltonians(self, points: Array) -> Array:
        model = self.model
        operators = [control.operator for control in self.problem.controls.values()]
        terms: list[tuple[Any, Any]] = [(1.0, model.keys.hamiltonian), *zip(points.T, operators, strict=False)]
        terms += [
            (weight(points), term.operator) for weight, term in zip(model.coefficients, model.keys.terms, strict=True)
        ]
        total = np.zeros((len(points), model.levels, model.levels), dtype=complex)
        for factor, operator in terms:
            if operator is not None:
                total += np.multiply.outer(factor, operator)
        return total

    def energy(self, state: Array, points: Array) -> Array:
        return self.mean(state, self._hamiltonians(points), points)

    def mean(self, state: Array, observable: Any, points: Array) -> Array:
        return np.vecdot(state, np.matvec(observable, state)).real

    def measured(
        self, state: Array, number: int, points: Array, draws: Draws, all_books: bool
    ) -> tuple[Array, Array, Totals]:
        values, vectors = np.linalg.eigh(self.model.observables.measured[number])
        amplitudes = state @ vectors.conj()
        noise = self.schedule.noise(number, points)
        readings = values[draws.choice(np.abs(amplitudes) ** 2)] + noise * draws.normal(len(state))
        widths = np.maximum(noise, 1e-9 * np.ptp(values))
        amplitudes *= np.exp(-(((readings[:, None] - values) / (2 * widths[:, None])) ** 2))
        after = amplitudes @ vectors.T / np.linalg.norm(amplitudes, axis=1, keepdims=True)
        return after, readings, {HEAT_MEASUREMENT: self.energy(after, points) - self.energy(state, points)}

    def advanced(self, state: Array, points: Array, step: int, draws: Draws, all_books: bool) -> tuple[Array, Totals]:
        hamiltonians = self._hamiltonians(points)
        if self._is_unitary:
            totals = {name: self.schedule.interval * factor for name, (factor, _) in self.integrands(points).items()}
            nothing = np.zeros(len(state))
            after = np.matvec(scipy.linalg.expm(-1j * self.schedule.interval * hamiltonians), state)
            return after, totals | {HEAT: nothing, ENTROPY_FLOW: nothing}

        energies, basis = np.linalg.eigh(hamiltonians)
        generators, operators = self._equation(points, energies, basis)
        kets = np.matvec(basis.conj().mT, state)
        start = (kets[:, :, None] * kets[:, None].conj()).reshape(len(kets), -1)
        rates = {name: operator.mT.reshape(len(kets), -1) for name, operator in operators.items()}
        end, totals = solved(generators, rates, start, self.schedule.interval)
        mixture = end.reshape(basis.shape)
        if self.model.baths.has_collapse:  # all that changes the energy then counts as heat
            totals[HEAT] = np.vecdot(mixture.diagonal(axis1=1, axis2=2).real - np.abs(kets) ** 2, energies)
        weights, vectors = np.linalg.eigh(mixture)
        return np.matvec(basis, vectors[np.arange(len(kets)), :, draws.choice(weights.clip(0))]), totals

    def _equation(self, points: Array, energies: Array, basis: Array) -> tuple[Array, Totals]:
        """The generators (episodes, levels², levels²), and the operator of each total's rate."""
        baths = self.model.baths
        episodes, levels = energies.shape
        identity = np.eye(levels)
        counted = statistics_of(self.goals).means
        gains = np.zeros((episodes, levels, levels, levels, levels), dtype=complex)  # from ρ_cd to ρ_ab
        operators = {name: np.zeros_like(basis) for name in (HEAT, ENTROPY_FLOW, *baths.heat_names, *counted)}

        def turned(operator: Array) -> Array:
            return basis.conj().mT @ operator @ basis

        def add_jumps(jumps: Array, together: Array | bool = True) -> Array:
            """Returns Σ A†A. Two elements belong to one jump operator where they are `together`."""
            own = jumps[:, :, None, :, None] * jumps[:, None, :, None, :].conj() * together
            gains[:] += own
            return np.einsum("naacd->ndc", own)

        released = energies[:, None, :] - energies[:, :, None]
        for number, (name, contact) in enumerate(zip(baths.heat_names, baths.contacts, strict=True)):
            if contact.bath.jump is None:
                elements = turned(np.asarray(contact.bath.coupling))
                exists = np.abs(elements) > NO_JUMP * np.abs(elements).max()
                jumps = np.sqrt(_rates(contact, points[:, None, None], released, exists)) * elements
                apart = np.abs(released[:, :, None, :, None] - released[:, None, :, None, :])
                together = apart * self.model.beta_scale <= EQUAL_GAPS
                add_jumps(jumps, together)
                operators[name] = -np.einsum("nac,nad,naacd->ndc", released * jumps, jumps.conj(), together)
            else:
                gap = np.broadcast_to(contact.gap(points), episodes)
                for direction, jump in ((1, contact.bath.jump), (-1, contact.bath.jump.conj().T)):
                    roots = np.sqrt(_rates(contact, points, direction * gap))
                    frequency = add_jumps(roots[:, None, None] * turned(jump))
                    operators[name] = operators[name] - direction * gap[:, None, None] * frequency
                    for count, tally in counted.items():
                        operators[count] += tally.weights(Jumps(number, 0.0, direction)) * frequency
            operators[HEAT] += operators[name]
            operators[ENTROPY_FLOW] += np.reshape(contact.beta(points), (-1, 1, 1)) * operators[name]
        for term, rate in zip(self.model.keys.collapse, baths.collapse_rates, strict=True):
            add_jumps(np.sqrt(np.reshape(rate(points), (-1, 1, 1))) * turned(term.operator))
        for name, (factor, observable) in self.integrands(points).items():
            operators[name] = factor[:, None, None] * turned(identity if observable is None else observable)

        # ρ' = Kρ + ρK† + the gains, with K = −iH − ½ Σ A†A.
        centred = energies - energies.mean(axis=1, keepdims=True)
        drift = -1j * centred[:, :, None] * identity - np.einsum("naacd->ndc", gains) / 2
        generators = (
            gains + np.einsum("nac,bd->nabcd", drift, identity) + np.einsum("ac,nbd->nabcd", identity, drift.conj())
        )
        return generators.reshape(episodes, levels**2, levels**2), operators


def _rates(contact: Contact, points: Array, released: Array, exists: Array | bool = True) -> Array:
    """Of jumps that give the bath these energies."""
    bath = contact.bath
    strengths = contact.rate(points, np.abs(released), exists)
    return strengths * spectrum_of(bath.spectrum, bath.cutoff, np.asarray(contact.beta(points)), released)
