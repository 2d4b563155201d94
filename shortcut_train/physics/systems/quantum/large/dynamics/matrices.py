"""A density matrix with the copies of tilts.py, under a sparse Liouvillian and perhaps baths that have a `coupling`.

Lane 0 is the state, its copies and its flows. A gate on d levels has d² further lanes, which begin as the Hermitian
matrices B of an orthonormal basis. Its fidelity is Σ Tr[V B V† Λ(B)] / d².
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.counting import Counting
from shortcut_train.physics.control.exact.tilts import boltzmann_factors
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.control.goals.tallies import Jumps, Tally
from shortcut_train.physics.numerics.flows import ENTROPY_FLOW, FORCE_WORK, HEAT, Flows, total_of
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.levels.davies import adjoint
from shortcut_train.physics.systems.quantum.large.dynamics.base import SeriesDynamics
from shortcut_train.physics.systems.quantum.large.dynamics.density import Density
from shortcut_train.physics.systems.quantum.large.dynamics.dissipators import Dissipators
from shortcut_train.physics.systems.quantum.large.dynamics.eigenbasis import Eigenbasis
from shortcut_train.physics.systems.quantum.large.dynamics.reach import Reachable
from shortcut_train.physics.systems.quantum.large.dynamics.terms import Factor, Terms
from shortcut_train.physics.systems.quantum.large.measures import Gate, Reduced
from shortcut_train.physics.systems.quantum.large.model import Channel, combined
from shortcut_train.physics.systems.quantum.large.spectra import spread_of
from shortcut_train.physics.systems.quantum.packing import packed, unpacked
from shortcut_train.physics.systems.quantum.statement.states import MOST_AMPLITUDES


class Matrices(SeriesDynamics, Counting):
    """A state is the copies, followed by the physical entries of the gates' lanes."""

    def __init__(self, reachable: Reachable, goals: ModelGoals, start: Array, density: Density) -> None:
        SeriesDynamics.__init__(self, reachable, goals, start)
        Counting.__init__(self, density, goals)
        self._density = density
        model = self.model
        self.flows = Flows(self.flows.bath_heats, (*self.flows.further, *map(total_of, model.measures)))
        self._copied = self.size
        self._reduced = {name: each for name, each in model.measures.items() if isinstance(each, Reduced)}
        self._couplings = {
            bath: np.array([operator.toarray() for operator in operators])
            for bath, operators in model.statement.couplings.items()
        }
        self._gate_lanes = {}
        self._lanes = 1
        for name, gate in model.gates.items():
            self._gate_lanes[name] = slice(self._lanes, self._lanes + len(gate.levels) ** 2)
            self._lanes += len(gate.levels) ** 2
        if self._lanes * density.size > MOST_AMPLITUDES:
            cause = f"needs {self._lanes - 1:,} density matrices of {density.size:,} entries each, which is too many"
            raise BadKey(f"quantities.{next(iter(model.gates))}.gate", f"{cause}. Take a smaller subspace.")
        self.size += (self._lanes - 1) * density.size

    # The generator

    @cached_property
    def terms(self) -> Terms:  # type: ignore[override]
        terms = Terms(self.model, self._copied + len(self.flows))
        density = self._density
        copies = sparse.eye_array(self.tilts.copies)
        for factors, commutator, energy in zip(
            terms.of_hamiltonians, density.commutators, self.reachable.hamiltonians, strict=True
        ):
            terms.add(factors, sparse.kron(copies, commutator), turning=spread_of(energy))
        for number, channel in enumerate(self.model.channels):
            rate = Factor(partial(self.model.rate, channel), self.model.changes(channel))
            dissipator = density.gains[number] + density.losses[number]
            terms.add((rate,), sparse.kron(copies, dissipator), damping=2 * density.squared_norms[number])
            self._add_energy_gain(terms, rate, dissipator)
            if channel.bath is not None:
                self._add_heat(terms, rate, channel, density.trace @ density.gains[number])
                self._add_tallies(terms, rate, channel, number)
        quantities = self.goals.quantities
        for name, integral in quantities.integrals.items():
            observable = integral.observable
            vector = density.trace if observable is None else density.observable(self.model.operator(observable))
            terms.add((Factor.of(integral.integrand),), vector / quantities.total_unit(name), self._row(total_of(name)))
        return terms

    def _row(self, flow: str) -> int:
        return self._copied + len(self.flows) + self.flows.index(flow)

    def _add_energy_gain(self, terms: Terms, rate: Factor, dissipator: csr_array) -> None:
        """Tr[H Dρ]. With collapse terms that is the heat. Otherwise it is the heat and the forces' work together."""
        for factors, energy in zip(terms.of_hamiltonians, self._density.operators, strict=False):
            if self.model.baths.has_collapse:
                terms.add((rate, *factors), energy @ dissipator, self._row(HEAT))
            elif FORCE_WORK in self.flows.further:
                terms.add((rate, *factors), self.model.beta_scale * energy @ dissipator, self._row(FORCE_WORK))

    def _add_heat(self, terms: Terms, rate: Factor, channel: Channel, number_of_jumps: Array) -> None:
        """A local bath's heat is −w for each jump."""
        model = self.model
        assert channel.bath is not None
        contact = model.baths.contacts[channel.bath]
        factors = (rate, Factor(partial(model.released, channel), contact.gap.controlled))
        terms.add((*factors, Factor.of(contact.beta)), -number_of_jumps, self._row(ENTROPY_FLOW))
        if not model.baths.has_collapse:
            terms.add(factors, -number_of_jumps, self._row(HEAT))
        if self.flows.bath_heats:
            terms.add(factors, -number_of_jumps, self._row(self.flows.bath_heats[channel.bath]))
        if FORCE_WORK in self.flows.further:
            terms.add(factors, model.beta_scale * number_of_jumps, self._row(FORCE_WORK))

    def _add_tallies(self, terms: Terms, rate: Factor, channel: Channel, number: int) -> None:
        density = self._density
        gain = density.gains[number]
        bath = channel.bath or 0

        def weighted(tally: Tally, function: Callable[[Array], Array]) -> tuple[Factor, Factor]:
            def of_weights(points: Array) -> Array:
                return function(tally.weights(Jumps(bath, self.model.released(channel, points), channel.direction)))

            return rate, Factor(of_weights, self.model.baths.contacts[bath].gap.controlled)

        for copy, tally in self.tilts.first_moments.values():
            terms.add(weighted(tally, np.positive), gain, self.entries_of(copy).start)
        for flow, copy, tally, power, factor in self.tilts.flow_terms:
            factors = weighted(tally, np.square if power == 2 else np.positive)
            terms.add(factors, factor * density.trace @ gain, self._row(flow), self.entries_of(copy).start)
        for copy, tally in self.tilts.tilted.values():
            first = self.entries_of(copy).start
            terms.add(weighted(tally, np.expm1), gain, first, first, damping=density.squared_norms[number])

    def eigenbasis(self, points: Array) -> Eigenbasis:
        return Eigenbasis(self.model, self._couplings, points)

    def dense_part(self, points: Array, duration: float) -> Dissipators | None:
        return Dissipators(self.eigenbasis(points), duration, self.flows) if self._couplings else None

    def probes(self, points: Array) -> Array:
        batches = np.array_split(points, 1 + len(points) // 32) if self._couplings else []
        each = [Dissipators(self.eigenbasis(batch), 1.0, self.flows).probes() for batch in batches]
        return np.concatenate(each) if each else points[:, :0]

    # Products with an energy, which is given by its weights on the basis

    def _matrix(self, operator: Array) -> Array:
        return combined(operator, self.reachable.basis).toarray()

    def times(self, energy: Array, state: Array) -> Array:
        product = self._matrix(energy) @ self.decode(state)
        return self._density.vector(product + adjoint(product)) / 2

    def squared(self, energy: Array, mean: float) -> Array:
        centred = self._matrix(energy) - mean * np.eye(self.reachable.count)
        return self.in_copy(0, self._density.vector(centred @ centred))

    def weighted(self, factor: float, energy: Array, vector: Array) -> tuple[Array, float]:
        energies, basis = np.linalg.eigh(self._matrix(energy))
        root = (basis * np.sqrt(boltzmann_factors(factor, energies))) @ adjoint(basis)
        return self._density.vector(root @ self._density.decode(vector) @ root), float(energies[0])

    # The state

    def with_moments(self, state: Array, energy: Array) -> Array:
        start = super().with_moments(state, energy)
        for name, gate in self.model.gates.items():
            lanes = self._gate_lanes[name]
            size = self._density.size
            entries = slice(self._copied + (lanes.start - 1) * size, self._copied + (lanes.stop - 1) * size)
            start[entries] = self._gate_basis(gate, np.eye(len(gate.levels))).ravel()
        return start

    def _gate_basis(self, gate: Gate, unitary: Array) -> Array:
        """(d², size): each V B V†."""
        count = len(gate.levels)
        places = self.reachable.place_of(gate.levels)
        entries = self._density.live.searchsorted((places[:, None] * self.reachable.count + places).ravel())
        vectors = np.zeros((count**2, self._density.size))
        vectors[:, entries] = packed(unitary @ unpacked(np.eye(count**2)) @ adjoint(unitary))
        return vectors

    @cached_property
    def _wanted(self) -> dict[str, Array]:
        """Each gate's weights (size, its lanes), which give its fidelity."""
        gates = self.model.gates.items()
        return {name: self._gate_basis(gate, gate.unitary).T / len(gate.levels) ** 2 for name, gate in gates}

    def matrices(self, decoded: Array) -> Array:
        return decoded

    def _reachable_populations(self, states: Array) -> Array:
        return self.decode(states).diagonal(axis1=1, axis2=2).real

    # The end

    def states_of(self, end: Array) -> Array:
        states = np.zeros((self._copied + len(self.flows), self._lanes))
        states[:, 0] = np.append(end[: self._copied], end[self.size :])
        states[: self._density.size, 1:] = end[self._copied : self.size].reshape(-1, self._density.size).T
        return states

    def end_of(self, states: Array) -> Array:
        size = self._density.size
        end = np.concatenate([states[: self._copied, 0], states[:size, 1:].T.ravel(), states[self._copied :, 0]])
        for name, wanted in self._wanted.items():
            end[self.flows.index(total_of(name))] = np.vdot(wanted, states[:size, self._gate_lanes[name]])
        for name in self._reduced:
            end[self.flows.index(total_of(name))] = self._of_a_reduced_state(name, states[:size, 0])[0]
        return end

    def costates_of(self, states: Array, weights: Array) -> Array:
        size = self._density.size
        costates = self.states_of(weights)
        for name, wanted in self._wanted.items():
            costates[:size, self._gate_lanes[name]] += self.flows.read(weights, total_of(name)) * wanted
        for name in self._reduced:
            gradient = self._of_a_reduced_state(name, states[:size, 0])[1]
            costates[:size, 0] += self.flows.read(weights, total_of(name)) * gradient
        return costates

    @cached_property
    def _partial_traces(self) -> dict[str, csr_array]:
        """From the live entries, to the packed entries of each reduced state."""
        rows, columns = np.divmod(self._density.live, self.reachable.count)
        traces = {}
        for name, measure in self._reduced.items():
            own, rest = measure.split(self.reachable.levels)
            kept = np.flatnonzero(rest[rows] == rest[columns])
            places = own[rows[kept]] * measure.levels + own[columns[kept]]
            traces[name] = csr_array((np.ones(len(kept)), (places, kept)), shape=(measure.levels**2, len(rows)))
        return traces

    def _of_a_reduced_state(self, name: str, state: Array) -> tuple[float, Array]:
        """That quantity, and its gradient by the physical `state`."""
        measure = self._reduced[name]
        partial_trace = self._partial_traces[name]
        reduced = unpacked(partial_trace @ state)
        populations, basis = np.linalg.eigh(reduced)
        value, slopes = measure.of_populations(populations[::-1])
        gradient = (basis * slopes[::-1]) @ adjoint(basis)
        if measure.energy is not None:
            value += float(np.trace(measure.energy @ reduced).real)
            gradient = gradient + measure.energy.toarray()
        return value, packed(gradient) @ partial_trace
