"""A quantum system whose jump operators stay as they are given: local baths and collapse terms.

The generator is a sum of fixed superoperators, each with a weight that the controls set. So a large system's step needs
no matrix of its own: Taylor's series applies those sparse parts to the states of a whole batch at once.
"""

from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.tallies import Jumps
from shortcut_train.physics.numerics.exponential import propagate, propagate_by
from shortcut_train.physics.numerics.flows import ENTROPY_FLOW, HEAT
from shortcut_train.physics.systems.levels.davies import adjoint, jump_rate
from shortcut_train.physics.systems.levels.gains import Gains, JumpTerms
from shortcut_train.physics.systems.quantum.dynamics import DensityMatrices, LindbladDynamics
from shortcut_train.physics.systems.quantum.model import QuantumModel

SMALL = 25  # the size of a state up to which a step's own matrix is quicker
_SPARSE = 0.1  # the share of entries that are not 0, up to which sparse products are quicker


class FixedJumps(DensityMatrices):
    """A channel is one jump operator: A and A† of each local bath in turn, and then each collapse term's."""

    def __init__(self, model: QuantumModel) -> None:
        super().__init__(model)
        self._local = [
            (index, contact) for index, contact in enumerate(model.baths.contacts) if contact.bath.jump is not None
        ]
        jumps = [np.asarray(contact.bath.jump) for _, contact in self._local]
        self.jumps = [direction for jump in jumps for direction in (jump, adjoint(jump))] + [
            c.operator for c in model.keys.collapse
        ]
        self._collapse_rates = model.baths.collapse_rates
        self._davies = LindbladDynamics(model) if model.baths.has_couplings else None
        self.hamiltonians = np.array([model.fixed_hamiltonian, *model.operators])

    def channels(self, points: Array) -> tuple[Array, Array]:
        """Each one's rate, and the energy that its jump gives to a bath: both (batch, channels)."""
        rates, given = np.zeros((2, len(points), len(self.jumps)))
        for number, (_, contact) in enumerate(self._local):
            pair = slice(2 * number, 2 * number + 2)
            given[:, pair] = np.asarray(contact.gap(points))[..., None] * [1, -1]
            rates[:, pair] = jump_rate(contact, points, given[:, pair])
        for column, rate in enumerate(self._collapse_rates, 2 * len(self._local)):
            rates[:, column] = rate(points)
        return rates, given

    def factors(self, points: Array) -> Array:
        """The factors on the fixed Hamiltonian and each operator."""
        return np.column_stack([np.ones(len(points)), self.model.weights(points)])

    @cached_property
    def _gains(self) -> Array:
        """Each channel's ρ → AρA†, (channels, size, size)."""
        basis = self.decode(np.eye(self.size))
        return np.reshape([self.encode(a @ basis @ adjoint(a)) for a in self.jumps], (-1, self.size, self.size))

    @cached_property
    def parts(self) -> Array:
        """The commutator with the fixed Hamiltonian and with each operator, and then each channel's dissipator."""
        basis = self.decode(np.eye(self.size))
        products = [-1j * hamiltonian @ basis for hamiltonian in self.hamiltonians]
        products += [-adjoint(jump) @ jump @ basis / 2 for jump in self.jumps]
        parts = np.array([self.encode(product + adjoint(product)) for product in products])
        parts[len(self.hamiltonians) :] += self._gains
        return parts

    @cached_property
    def _vectors(self) -> tuple[Array, Array]:
        """Of each channel's number of jumps (channels, size), and of what it adds to each operator's mean."""
        return self._gains @ self.trace, self.parts[len(self.hamiltonians) :] @ self.encode(self.hamiltonians).T

    def _energy_gain(self, rates: Array, factors: Array) -> Array:
        """Tr[H D(ρ)] for all channels together, (batch, size)."""
        weights = (rates[:, :, None] * factors[:, None]).reshape(len(rates), -1)
        return weights @ self._vectors[1].swapaxes(1, 2).reshape(-1, self.size)

    def _flow_rates(self, points: Array, factors: Array, rates: Array, given: Array) -> Array:
        """(batch, size, flows). A local bath's heat is −w for each jump. With collapse terms, HEAT is ΔE − W."""
        flows = np.zeros((len(points), self.size, len(self.flows)))
        index = self.flows.index
        for number, (bath, contact) in enumerate(self._local):
            pair = slice(2 * number, 2 * number + 2)
            heat = -(rates * given)[:, pair] @ self._vectors[0][pair]
            flows[..., index(HEAT)] += heat
            flows[..., index(ENTROPY_FLOW)] += np.asarray(contact.beta(points))[..., None] * heat
            if self.flows.bath_heats:
                flows[..., bath] = heat
        if self._collapse_rates:
            flows[..., index(HEAT)] = self._energy_gain(rates, factors)
        return flows

    def generators(self, controls: Array) -> Array:
        factors = self.factors(controls)
        rates, given = self.channels(controls)
        weights = np.hstack([factors * (self._davies is None), rates])  # a Davies generator has the commutator
        fixed = (weights @ self.parts.reshape(len(self.parts), -1)).reshape(-1, self.size, self.size)
        whole = np.concatenate([fixed, self._flow_rates(controls, factors, rates, given)], axis=-1)
        return whole + self._davies.generators(controls) if self._davies else whole

    def jump_terms(self, controls: Array) -> JumpTerms:
        rates, given = self.channels(controls)
        listed = []
        for number, (bath, _) in enumerate(self._local):
            pair = slice(2 * number, 2 * number + 2)
            jumps = Jumps(bath, given[:, pair], np.array([1, -1]))
            listed.append(Gains(jumps, partial(_weighted_gains, self._gains[pair], rates[:, pair])))
        return JumpTerms(listed, self._davies.generators(controls)[..., : self.size] if self._davies else None)

    def force_power(self, controls: Array) -> Array:
        """What the jumps add to ⟨H⟩, beyond the heat that they take from the baths."""
        rates, given = self.channels(controls)
        return self._energy_gain(rates, self.factors(controls)) + (given * rates) @ self._vectors[0]

    @cached_property
    def _live(self) -> Array:
        """The entries of the state that can ever differ from 0. A conserved number of excitations leaves few."""
        model = self.model
        if self._davies or model.baths.closed or self.size <= 9 or model.problem.measurements:
            return np.arange(self.size)
        start = model.explicit_start
        if model.problem.steady_start:
            start = self.steady_state(model.points.initial)
        elif start is None:  # the state is periodic, and so is reached from any other
            start = np.eye(self.levels)
        live = np.abs(start if start is not None else 1) > 1e-14
        jumps = np.abs(self.jumps)
        mixing = np.abs(self.hamiltonians).sum(axis=0) + (adjoint(jumps) @ jumps).sum(axis=0)
        while True:
            more = live + mixing @ live + live @ mixing + (jumps @ live @ adjoint(jumps)).sum(axis=0) > 0
            if np.array_equal(more, live):
                return np.flatnonzero(live)
            live = more

    @cached_property
    def _live_parts(self) -> Array:
        return self.parts[:, self._live[:, None], self._live].reshape(len(self.parts), -1)

    def _live_rates(self, points: Array, durations: Array) -> tuple[Array, Array]:
        """The generator × time among those entries, and the flows' rates × time on them."""
        count = len(self._live)
        times = durations[:, None, None]
        if self._davies:
            whole = self.generators(points) * times
            return whole[..., :count], whole[..., count:]
        factors = self.factors(points)
        rates, given = self.channels(points)
        block = (np.hstack([factors, rates]) * durations[:, None]) @ self._live_parts
        return block.reshape(-1, count, count), self._flow_rates(points, factors, rates, given)[:, self._live] * times

    def advance(self, states: Array, controls: Array, durations: Array) -> Array:
        if states.shape[1] < self.size and (found := self._by_parts(states, controls, durations, transposed=False)):
            return np.concatenate([found[0], found[1] @ found[2]], axis=-1)
        block, flows = self._live_rates(controls, durations)
        live = self._live
        after = np.zeros((*states.shape[:2], self.width))
        if len(live) <= SMALL:
            final, mean = (
                part.swapaxes(1, 2) for part in propagate(block.swapaxes(1, 2), states[..., live].swapaxes(1, 2))
            )
            after[..., live] = final
            after[..., self.size :] = mean @ flows
            return after
        square = np.pad(np.concatenate([block, flows], axis=-1), ((0, 0), (0, len(self.flows)), (0, 0)))
        after[..., np.append(live, np.arange(self.size, self.width))] = states[..., live] @ expm(square)[:, : len(live)]
        return after

    def pull_back(self, costate: Array, arguments: Array, durations: Array) -> Array:
        pulled = self.pull_back_by_series(costate, arguments, durations)
        return super().pull_back(costate, arguments, durations) if pulled is None else pulled

    def pull_back_by_series(self, costate: Array, arguments: Array, durations: Array) -> Array | None:
        """What `pull_back` gives, with no step's matrix; None where that matrix is quicker."""
        costates = np.broadcast_to(costate, (len(arguments), self.width))
        flows = self._flow_rates(arguments, self.factors(arguments), *self.channels(arguments))
        both = np.stack(
            [costates[:, : self.size], np.matvec(flows, costates[:, self.size :]) * durations[:, None]], axis=1
        )
        found = self._by_parts(both if both[:, 1].any() else both[:, :1], arguments, durations, transposed=True)
        if not found:
            return None
        return found[0][:, 0] + found[1][:, 1:].sum(axis=1)

    @cached_property
    def _norms(self) -> Array:
        """A bound on each part's."""
        spreads = np.ptp(np.linalg.eigvalsh(self.hamiltonians), axis=1)
        return np.append(spreads, [2 * np.linalg.norm(jump, 2) ** 2 for jump in self.jumps])

    def _series_is_quicker(self, norm: float, states: Array) -> bool:
        """By rough times in nanoseconds. The series has about 12 terms for each unit of the norm."""
        term = 30_000 + states.size / self.size * (self._entries + 8 * self.size)
        exponential = 30_000 + (10 + np.log2(1 + norm)) * len(self._live) ** 3 / 10
        return bool(12 * max(norm, 1) * term < len(states) * exponential)

    @cached_property
    def _entries(self) -> int:
        return min(int(np.count_nonzero(self.parts)), int(_SPARSE * self.parts.size))

    def _by_parts(
        self, states: Array, points: Array, durations: Array, *, transposed: bool
    ) -> tuple[Array, Array, Array] | None:
        """The final states, their time averages and the flows' rates × time. None where a matrix is quicker."""
        if len(self._live) <= SMALL or self._davies:
            return None
        factors = self.factors(points)
        rates, given = self.channels(points)
        weights = np.hstack([factors, rates])
        if not self._series_is_quicker(norm := float(((np.abs(weights) @ self._norms) * durations).max()), states):
            return None
        # The parts whose weight is the same throughout the batch are added up first.
        shared = np.ptp(weights, axis=0) == 0
        first, *more = (weight * self._stored[index] for index, weight in enumerate(weights[0]) if shared[index])
        parts = [sum(more, first), *(self._stored[index] for index in np.flatnonzero(~shared))]
        matrices = [part if transposed else part.T for part in parts]
        scales = (np.column_stack([np.ones(len(points)), weights[:, ~shared]]).T * durations).repeat(
            states.shape[1], axis=1
        )

        def apply(columns: Array) -> Array:
            total = (matrices[0] @ columns) * scales[0]
            for matrix, scale in zip(matrices[1:], scales[1:], strict=True):
                total += (matrix @ columns) * scale
            return total

        final, mean = propagate_by(apply, np.ascontiguousarray(states.reshape(-1, self.size).T), norm)
        flows = self._flow_rates(points, factors, rates, given) * durations[:, None, None]
        return final.T.reshape(states.shape), mean.T.reshape(states.shape), flows

    @cached_property
    def _stored(self) -> list[Array]:
        is_sparse = np.count_nonzero(self.parts) <= _SPARSE * self.parts.size
        return [sparse.csr_array(part) if is_sparse else part for part in self.parts]

    def resonance(self, controls: Array) -> Array:
        """Where two levels meet, a drive or an exchange between them is resonant."""
        return crossings(np.linalg.eigvalsh(self.model.hamiltonian_at(controls)))

    def steady_state(self, point: Array) -> Array | None:
        """The generator's fixed point as a density matrix; None if it has several."""
        generator = self.generators(point[None])[0, :, : self.size]
        axes, sizes, _ = np.linalg.svd(generator)
        if sizes[-2] <= 1e-14 * sizes[0]:
            return None
        # Solving again removes most of the error that slow rates beside fast precession leave in that vector.
        guess = axes[:, -1] / (axes[:, -1] @ self.trace)
        scale = sizes[-2]
        state = np.linalg.solve((generator + scale * np.outer(self.trace, guess)).T, scale * guess)
        return self.decode(state / (state @ self.trace))


def crossings(energies: Array) -> Array:
    """For the `energies` (points, levels) along a line of controls, a function that peaks where two levels meet."""
    gaps = np.diff(energies)
    width = 2 * np.abs(np.diff(gaps, axis=0)).max(initial=0) + 1e-300  # so that these points resolve it
    return np.exp(-((gaps.clip(0, 30 * width) / width) ** 2)).sum(axis=1)


def _weighted_gains(gains: Array, rates: Array, factors: Array | float) -> Array:
    return np.tensordot(factors * rates, gains, axes=1)
