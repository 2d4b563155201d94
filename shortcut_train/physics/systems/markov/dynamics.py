"""A classical jump process. The state is the vector of populations."""

from functools import partial
from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals import tallies
from shortcut_train.physics.numerics.dynamics import Populations
from shortcut_train.physics.numerics.exponential import propagate
from shortcut_train.physics.numerics.flows import Flows
from shortcut_train.physics.numerics.steady import gibbs_weights, stationary
from shortcut_train.physics.systems.levels.davies import jump_rate
from shortcut_train.physics.systems.levels.gains import Gains, JumpTerms
from shortcut_train.physics.systems.levels.model import LevelModel


def links(model: LevelModel) -> list[Array]:
    """For each bath, [to, from] is 1 for a link as it is listed, and −1 for the way back."""
    matrices = [np.zeros((model.levels, model.levels)) for _ in model.problem.baths]
    for bath, linked in zip(model.problem.baths, matrices, strict=True):
        for first, second in bath.links or ():
            linked[second, first] = 1
            linked[first, second] = -1
    return matrices


class Jumps(NamedTuple):
    """The jumps of one bath. The last three fields are (batch, jumps)."""

    to: Array
    source: Array
    rates: Array
    released: Array  # the energy that the bath gets
    pushed: Array  # the part of that which the force gave


class MarkovDynamics(Populations):
    def __init__(self, model: LevelModel, strengths: list[Array]) -> None:
        """For each bath, `strengths` [to, from] has a factor on the rate of each jump, and the sign of its force."""
        self.size = model.levels
        self._model = model
        self.flows = Flows(model.baths.separate_heats)
        self._fixed = model.fixed_hamiltonian.diagonal()
        self._shifts = model.operators.diagonal(axis1=1, axis2=2)
        self._jumps = [(*np.nonzero(matrix), matrix[matrix != 0]) for matrix in strengths]

    def jumps(self, controls: Array, durations: Array) -> tuple[Array, list[Jumps]]:
        """The energies (batch, levels), and each bath's jumps."""
        energies = self._fixed + self._model.weights(controls) @ self._shifts
        jumps = []
        for contact, (to, source, strength) in zip(self._model.baths.contacts, self._jumps, strict=True):
            released = energies[:, source] - energies[:, to]
            pushed = np.zeros(())
            if contact.bath.force is not None:
                released += (pushed := np.sign(strength) * np.asarray(contact.force(controls))[..., None])
            rates = jump_rate(contact, controls, released) * (np.abs(strength) * durations[:, None])
            jumps.append(Jumps(to, source, rates, released, pushed))
        return energies, jumps

    def rates(self, controls: Array, durations: Array, *, flows: bool = False) -> tuple[Array, Array, Array]:
        """The energies; and over `durations`, rates[to, from] and any `flows` out of each state."""
        energies, jumps = self.jumps(controls, durations)
        generators = np.zeros((len(controls), self.size, self.size))
        heats = []
        entropy_flow = np.zeros(())
        for contact, (to, source, rates, released, _) in zip(self._model.baths.contacts, jumps, strict=True):
            generators[:, to, source] += rates
            if flows:
                heats.append(-(released * rates) @ np.eye(self.size)[source])
                entropy_flow = entropy_flow + np.asarray(contact.beta(controls))[..., None] * heats[-1]
        np.einsum("bii->bi", generators)[:] = -np.einsum("bij->bj", generators)
        return (
            energies,
            generators,
            self.flows.stack(sum(heats[1:], heats[0]), entropy_flow, heats) if flows else np.zeros(0),
        )

    def generators(self, controls: Array) -> Array:
        _, rates, flows = self.rates(controls, np.ones(len(controls)), flows=True)
        return np.concatenate([rates.swapaxes(1, 2), flows], axis=-1)

    def jump_terms(self, controls: Array) -> JumpTerms:
        listed = []
        for bath, (to, source, rates, released, _) in enumerate(self.jumps(controls, np.ones(len(controls)))[1]):
            jumps = tallies.Jumps(bath, released, np.sign(self._jumps[bath][2]), source, to)
            listed.append(Gains(jumps, partial(self._gains, source, to, rates)))
        return JumpTerms(listed, None)

    def _gains(self, source: Array, to: Array, rates: Array, factors: Array | float) -> Array:
        gains = np.zeros((len(rates), self.size, self.size))
        gains[:, source, to] = factors * rates
        return gains

    def force_power(self, controls: Array) -> Array:
        jumps = self.jumps(controls, np.ones(len(controls)))[1]
        return self._leaving(jumps, [of_a_bath.pushed for of_a_bath in jumps])

    def _leaving(self, jumps: list[Jumps], weights: list[Array]) -> Array:
        """For each state, the sum of weight × rate over the jumps out of it."""
        pairs = zip(jumps, weights, strict=True)
        return np.sum(
            [(weight * of_a_bath.rates) @ np.eye(self.size)[of_a_bath.source] for of_a_bath, weight in pairs], axis=0
        )

    def advance(self, states: Array, controls: Array, durations: Array) -> Array:
        one_temperature = self._model.baths.one_temperature and not self.flows.bath_heats
        energies, generators, flows = self.rates(controls, durations, flows=not one_temperature)
        final, mean = (part.swapaxes(1, 2) for part in propagate(generators, states.swapaxes(1, 2), conserving=True))
        if not one_temperature:
            return np.concatenate([final, mean @ flows], axis=-1)
        heat = np.einsum("bki,bi->bk", final - states, energies - energies[:, :1])
        flow = np.asarray(self._model.baths.contacts[0].beta(controls))[..., None] * heat
        return np.concatenate([final, self.flows.stack(heat, flow)], axis=-1)

    def steady_state(self, controls: Array) -> Array:
        """The populations that the system settles in at fixed `controls`."""
        energies, rates, _ = self.rates(controls[None], np.ones(1))
        beta = self._model.baths.gibbs_beta(controls)
        weights = gibbs_weights(energies[0], beta) if beta else stationary(rates[0])
        return weights / weights.sum()

    def encode(self, matrix: Array) -> Array:
        return matrix.diagonal().real

    def decode(self, states: Array) -> Array:
        return states[..., None] * np.eye(self.size)
