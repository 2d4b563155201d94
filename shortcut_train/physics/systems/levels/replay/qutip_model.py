"""A problem written out in QuTiP's operators, sharing no arithmetic with the fast path.

QuTiP takes an operator below 1e-12 for zero, so it is handed βH and rate × time, and not the user's units.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import qutip

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.tallies import Jumps
from shortcut_train.physics.control.model.baths import Contact
from shortcut_train.physics.systems.levels.model import LevelModel


def spectrum(contact: Contact, values: Array, energy: float) -> float:
    """`rate` × γ(w) at the controls `values`. An uphill jump follows from the downhill one by detailed balance."""
    bath = contact.bath
    beta = float(contact.beta(values))
    rate = float(contact.rate(values, abs(energy)))
    if bath.spectrum == "arrhenius":
        return rate * math.exp(min(beta * energy / 2, 200))
    if energy < 0:
        return math.exp(beta * energy) * spectrum(contact, values, -energy)
    if bath.spectrum == "fermi":
        return rate * (1 + math.tanh(beta * energy / 2)) / 2
    thermal = energy / -math.expm1(-beta * energy) if beta * energy > 0 else 1 / beta
    return rate * thermal * math.exp(-energy / (bath.cutoff or math.inf))


class QutipModel(ABC):
    """`values` are those of the controls, or a point that has the time too."""

    def __init__(self, model: LevelModel, start: Array | None) -> None:
        """With no `start`, it begins in the steady state at the initial controls."""
        self.model = model
        self.problem = model.problem
        self._start = start

    @abstractmethod
    def parts(self, values: Array) -> tuple[qutip.Qobj, list[list[Array]]]:
        """The eigenbasis of H and, written in it, each bath's jump operators √(rate γ(w)) A(w)."""

    @abstractmethod
    def bath_generators(self, values: Array, time: float) -> list[Array]:
        """`time` × each bath's part of the generator, which acts on what `flatten` gives."""

    @abstractmethod
    def gains(self, values: Array, time: float) -> Iterator[tuple[Jumps, Array]]:
        """Each sort of jump, with `time` × its gain term in the generator."""

    @abstractmethod
    def coherent_part(self, values: Array, time: float) -> Array:
        """`time` × the part of the generator that belongs to no bath."""

    @abstractmethod
    def split_off_precession(self, values: Array, time: float, state: qutip.Qobj) -> tuple[Array | float, qutip.Qobj]:
        """For a constant step: what the generator needs of `coherent_part`, and the state on which it is to act."""

    @abstractmethod
    def flatten(self, operator: qutip.Qobj) -> Array: ...

    @abstractmethod
    def unflatten(self, entries: Array) -> Array: ...

    @abstractmethod
    def sandwich(self, root: Array) -> Array:
        """The matrix of ρ → `root` ρ `root`†, on what `flatten` gives."""

    @abstractmethod
    def stationary_state(self, values: Array) -> qutip.Qobj:
        """The steady state where it is no Gibbs state."""

    def hamiltonian(self, values: Array, scale: float) -> qutip.Qobj:
        """`scale` × H."""
        model = self.model
        pairs = zip(values, self.problem.controls.values(), strict=False)
        terms = [value * control.operator for value, control in pairs if control.operator is not None]
        terms += [
            weight(values) * term.operator for weight, term in zip(model.coefficients, model.keys.terms, strict=True)
        ]
        fixed = np.zeros((model.levels,) * 2) if model.keys.hamiltonian is None else model.keys.hamiltonian
        return qutip.Qobj(scale * sum(terms, fixed))

    def forcing(self, values: Array, time: float) -> Array | float:
        """`time` × the rate at which each bath's force does work, as (baths, entries) on what `flatten` gives."""
        return 0.0

    def collapse_operators(self, values: Array, time: float) -> list[qutip.Qobj]:
        """With rates multiplied by `time`."""
        return []

    def baths(self, values: Array, time: float) -> tuple[Array, Array]:
        """The `bath_generators` (baths, entries, entries), and the `forcing` (baths, entries)."""
        entries = len(self.flatten(qutip.qeye(self.model.levels)))
        generators = np.reshape(self.bath_generators(values, time), (-1, entries, entries))
        return generators, np.broadcast_to(self.forcing(values, time), generators.shape[:2])

    def betas(self, values: Array) -> Array:
        return np.array([contact.beta(values) for contact in self.model.baths.contacts])

    def start(self) -> qutip.Qobj:
        given = self._start
        return self.steady_state(self.model.points.initial) if given is None else qutip.Qobj(given)

    def traceless(self, values: Array, scale: float) -> qutip.Qobj:
        system = self.hamiltonian(values, scale)
        return system - system.tr() / self.model.levels

    def jump_operators(self, values: Array, time: float) -> list[list[qutip.Qobj]]:
        """Each bath's jump operators, with rates multiplied by `time`."""
        basis, parts = self.parts(values)
        return [[basis @ qutip.Qobj(math.sqrt(time) * part) @ basis.dag() for part in bath] for bath in parts]

    def steady_state(self, values: Array) -> qutip.Qobj:
        if (beta := self.model.baths.gibbs_beta(values)) is None:
            return self.stationary_state(values)
        scaled = self.hamiltonian(values, beta)
        weights = (scaled.eigenenergies()[0] - scaled).to("dense").expm()
        return weights / weights.tr()
