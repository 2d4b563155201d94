"""A closed system as the kets of its state, ρ = Σ |ψ⟩⟨ψ|, on the levels that those can reach.

Each ket is a lane, with the real and the imaginary part of each amplitude in turn. Further lanes and entries give the
other quantities, since U keeps inner products:

    ∫ f ⟨O⟩ dt = Σ ⟨ψ|χ⟩,        where dχ/dt = −iHχ + f Oψ and χ(0) = 0;
    ⟨W²⟩ = Σ ‖H_f Uψ − U H_i ψ‖²,        for a state that commutes with H_i;
    the fidelity of a gate V is |Σ_j ⟨j|V†U|j⟩|² / d².
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.tilts import second_moment_of
from shortcut_train.physics.control.goals.of_models import ModelGoals, statistics_of
from shortcut_train.physics.numerics.flows import Flows, total_of
from shortcut_train.physics.problem.large_operators import tidied
from shortcut_train.physics.systems.levels.davies import adjoint
from shortcut_train.physics.systems.quantum.large.dynamics.base import SeriesDynamics
from shortcut_train.physics.systems.quantum.large.dynamics.reach import Reachable
from shortcut_train.physics.systems.quantum.large.dynamics.terms import Factor, Terms
from shortcut_train.physics.systems.quantum.large.measures import Reduced
from shortcut_train.physics.systems.quantum.large.model import combined
from shortcut_train.physics.systems.quantum.large.spectra import extremes_of

_TIMES_I = np.array([[0.0, -1.0], [1.0, 0.0]])


def _as_real(matrix: csr_array) -> csr_array:
    """The same map, for vectors of real and imaginary parts in turn."""
    return tidied(sparse.kron(matrix.real, np.eye(2)) + sparse.kron(matrix.imag, _TIMES_I))


class Kets(SeriesDynamics):
    """A state is the means of the operators of the basis, followed by the lanes' entries."""

    def __init__(self, reachable: Reachable, goals: ModelGoals, start: Array) -> None:
        super().__init__(reachable, goals, start)
        model = self.model
        quantities = goals.quantities
        self._variances = statistics_of(goals).variances
        self._reduced = {name: each for name, each in model.measures.items() if isinstance(each, Reduced)}
        moments = [flow for name in self._variances for flow in (total_of(name), second_moment_of(name))]
        self.flows = Flows(further=(*moments, *map(total_of, (*quantities.integrals, *model.measures))))

        # The entries are ψ, each χ, a 1, and the integrals that have no observable.
        self._block = 2 * reachable.count
        self._observed = [name for name, integral in quantities.integrals.items() if integral.observable is not None]
        self._plain = [name for name in quantities.integrals if name not in self._observed]
        self._one = self._block * (1 + len(self._observed))
        self.terms = Terms(model, self._one + 1 + len(self._plain))
        self._add_terms()

        # The lanes are ψ, H_i ψ if a variance needs that, and the levels of each gate.
        rank = self.start.shape[1]
        self._own = slice(rank)
        self._weighed = slice(rank, rank * (1 + bool(self._variances)))
        self._lanes = self._weighed.stop
        self._gate_lanes = {}
        for name, gate in model.gates.items():
            self._gate_lanes[name] = self._lanes + np.arange(len(gate.levels))
            self._lanes += len(gate.levels)
        self._stacked = csr_array(sparse.vstack(reachable.basis))
        self._means = len(reachable.basis)
        self.size = self._means + self.terms.size * self._lanes

    def _add_terms(self) -> None:
        """The middle of each spectrum is taken off, which changes only the phase that all kets share."""
        terms = self.terms
        reachable = self.reachable
        copies = sparse.eye_array(1 + len(self._observed))
        for factors, hamiltonian in zip(terms.of_hamiltonians, reachable.hamiltonians, strict=True):
            low, high = extremes_of(hamiltonian)
            centred = hamiltonian - (low + high) / 2 * sparse.eye_array(reachable.count)
            terms.add(factors, sparse.kron(copies, _as_real(-1j * centred)), turning=(high - low) / 2)
        for name, integral in self.goals.quantities.integrals.items():
            factors = (Factor.of(integral.integrand),)
            unit = self.goals.quantities.total_unit(name)
            if integral.observable is None:
                terms.add(factors, np.full(1, 1 / unit), self._one + 1 + self._plain.index(name), self._one)
            else:
                block = _as_real(reachable.restricted(integral.observable.matrix)) / unit
                terms.add(factors, block, self._block * (1 + self._observed.index(name)))

    def dense_part(self, points: Array, duration: float) -> None:
        return None

    def probes(self, points: Array) -> Array:
        return points[:, :0]

    # The entries as kets

    def _kets(self, states: Array, copy: int = 0) -> Array:
        """(reachable, lanes): ψ, or a χ."""
        entries = states[copy * self._block : (copy + 1) * self._block]
        return entries[::2] + 1j * entries[1::2]

    def _put(self, states: Array, kets: Array, copy: int = 0) -> None:
        entries = states[copy * self._block : (copy + 1) * self._block]
        entries[::2] = kets.real
        entries[1::2] = kets.imag

    @cached_property
    def _end_energies(self) -> list[csr_array]:
        """H_i and H_f, each less its mean in the initial state. That keeps the moments of the work small."""
        energies = [combined(self.model.factors(end), self.reachable.hamiltonians) for end in self.model.points.ends]
        identity = sparse.eye_array(self.reachable.count)
        return [energy - np.vdot(self.start, energy @ self.start).real * identity for energy in energies]

    def encode(self, matrix: Array) -> Array:
        """Only the initial state is ever encoded."""
        kets = np.zeros((self.reachable.count, self._lanes), dtype=complex)
        kets[:, self._own] = self.start
        if self._variances:
            kets[:, self._weighed] = self._end_energies[0] @ self.start
        for name, gate in self.model.gates.items():
            kets[self.reachable.place_of(gate.levels), self._gate_lanes[name]] = 1
        states = np.zeros((self.terms.size, self._lanes))
        self._put(states, kets)
        states[self._one, 0] = 1
        return self.end_of(states)[: self.size]

    def decode(self, states: Array) -> Array:
        """(times, reachable, rank)."""
        return np.array([self._kets(self.states_of(state))[:, self._own] for state in states])

    def matrices(self, decoded: Array) -> Array:
        return decoded @ adjoint(decoded)

    def _reachable_populations(self, states: Array) -> Array:
        return np.array([np.sum(np.abs(self.decode(state[None])[0]) ** 2, axis=1) for state in states])

    def eigenvalues(self, states: Array) -> Array:
        raise NotImplementedError("A target state is judged on the density matrix.")

    def observable(self, operator: Array) -> Array:
        return np.append(operator, np.zeros(self.size - self._means))

    # The entropy never changes, so it is counted from its value at the start.

    def entropy(self, states: Array) -> Array:
        return np.zeros(states.shape[:-1])

    def entropy_gradient(self, state: Array) -> Array:
        return np.zeros(self.size)

    # The end. Each reading comes with its gradient g, such that it changes by Re ⟨g|δψ⟩.

    def states_of(self, end: Array) -> Array:
        return end[self._means : self.size].reshape(-1, self._lanes)

    def end_of(self, states: Array) -> Array:
        kets = self._kets(states)
        own = kets[:, self._own]
        means = ((self._stacked @ own).reshape(self._means, -1) @ own.conj().ravel()).real
        flows = {flow: value for flow, value, _ in self._readings(kets)}
        for copy, name in enumerate(self._observed, 1):
            flows[total_of(name)] = float(np.vdot(own, self._kets(states, copy)[:, self._own]).real)
        flows |= {total_of(name): states[row, 0] for row, name in enumerate(self._plain, self._one + 1)}
        return np.concatenate([means, states.ravel(), self.flows.weights(flows)])

    def costates_of(self, states: Array, weights: Array) -> Array:
        costates = self.states_of(weights).copy()
        kets = self._kets(states)
        own = kets[:, self._own]
        by_kets = self._kets(costates)
        images = (self._stacked @ own).reshape(-1, *own.shape)
        by_kets[:, self._own] += 2 * np.tensordot(weights[: self._means], images, 1)
        for flow, _, gradient in self._readings(kets):
            by_kets += self.flows.read(weights, flow) * gradient
        for copy, name in enumerate(self._observed, 1):
            weight = self.flows.read(weights, total_of(name))
            by_kets += weight * self._in_lanes(self._own, self._kets(states, copy)[:, self._own])
            self._put(costates, weight * self._in_lanes(self._own, own), copy)
        for row, name in enumerate(self._plain, self._one + 1):
            costates[row, 0] += self.flows.read(weights, total_of(name))
        self._put(costates, by_kets)
        return costates

    def _in_lanes(self, lanes: slice | Array, kets: Array) -> Array:
        whole = np.zeros((self.reachable.count, self._lanes), dtype=complex)
        whole[:, lanes] = kets
        return whole

    def _readings(self, kets: Array) -> Iterator[tuple[str, float, Array]]:
        """The flows that are functions of the `kets` alone, with their values and gradients."""
        for name, tally in self._variances.items():
            yield from self._moments(name, tally.stored, kets)
        for name, gate in self.model.gates.items():
            wanted = np.zeros((self.reachable.count, len(gate.levels)), dtype=complex)
            wanted[self.reachable.place_of(gate.levels)] = gate.unitary / len(gate.levels)
            overlap = complex(np.vdot(wanted, kets[:, self._gate_lanes[name]]))
            yield total_of(name), abs(overlap) ** 2, self._in_lanes(self._gate_lanes[name], 2 * overlap * wanted)
        for name, measure in self._reduced.items():
            value, gradient = self._of_a_reduced_state(measure, self._splits[name], kets[:, self._own])
            yield total_of(name), value, self._in_lanes(self._own, gradient)

    def _moments(self, name: str, factor: float, kets: Array) -> Iterator[tuple[str, float, Array]]:
        own = kets[:, self._own]
        final = factor * self._end_energies[1]
        work = final @ own - factor * kets[:, self._weighed]
        by_first = self._in_lanes(self._own, work + final @ own) - factor * self._in_lanes(self._weighed, own)
        by_second = self._in_lanes(self._own, final @ work) - factor * self._in_lanes(self._weighed, work)
        yield total_of(name), float(np.vdot(own, work).real), by_first
        yield second_moment_of(name), float(np.vdot(work, work).real), 2 * by_second

    @cached_property
    def _splits(self) -> dict[str, tuple[Array, Array]]:
        return {name: measure.split(self.reachable.levels) for name, measure in self._reduced.items()}

    @staticmethod
    def _of_a_reduced_state(measure: Reduced, split: tuple[Array, Array], kets: Array) -> tuple[float, Array]:
        """That state is ΨΨ†, so its eigenvalues are the squares of Schmidt's coefficients."""
        arranged = np.zeros((measure.levels, split[1].max() + 1, kets.shape[1]), dtype=complex)
        arranged[split] = kets
        flat = arranged.reshape(measure.levels, -1)
        left, coefficients, right = np.linalg.svd(flat, full_matrices=False)
        value, slopes = measure.of_populations(coefficients**2)
        half = (left * slopes * coefficients) @ right
        if measure.energy is not None:
            value += np.vdot(flat, measure.energy @ flat).real
            half += measure.energy @ flat
        return value, 2 * half.reshape(arranged.shape)[split]
