"""`Counting` for a quantum or Markov system. Matrices act on rows, as state @ matrix.

Without forces, a jump gives its bath just what the system loses. With A the symmetrised product with H, the energies
that the baths get then have L₁ = AL − LA, and while H is constant z = y + ρA evolves as a state does. So the system's
own step is all that is needed. With forces, or where a flow depends on the state, a step is the exponential of the
whole generator.
"""

from functools import cached_property

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.counting import Counting, needs_counting
from shortcut_train.physics.control.exact.tilts import boltzmann_factors, bounded_exp, carried_over_of, second_moment_of
from shortcut_train.physics.control.goals.of_models import ModelGoals, statistics_of
from shortcut_train.physics.control.goals.tallies import Tally
from shortcut_train.physics.numerics.dynamics import Dynamics, Populations
from shortcut_train.physics.numerics.exponential import propagate
from shortcut_train.physics.numerics.flows import FORCE_WORK, total_of
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.systems.levels.davies import adjoint
from shortcut_train.physics.systems.levels.gains import JumpTerms, ListsJumps
from shortcut_train.physics.systems.levels.model import LevelModel


def needs_jumps(goals: ModelGoals) -> bool:
    """Whether the qubit's closed form will not do. It tells of no jump, and loses a population that is very small."""
    statistics = statistics_of(goals)
    is_forced = needs_counting(goals) and goals.quantities.model.baths.has_forces
    return is_forced or statistics.counts_jumps or bool(statistics.exponentials)


class CountingLevels(Counting):
    def __init__(self, base: Dynamics, goals: ModelGoals, model: LevelModel) -> None:
        super().__init__(base, goals)
        self._model = model
        self._untilted_size = self.tilts.untilted * base.size
        forced = model.baths.has_forces and (self.tilts.first_moments or FORCE_WORK in self.flows.further)
        observed = any(integral.observable is not None for integral in goals.quantities.integrals.values())
        self._by_own_step = not (forced or observed or self.tilts.statistics.counts_jumps)
        self.is_light = self._by_own_step and self.tilts.copies == 1  # whether no further flow depends on the state

    def totals(self, points: Array, durations: Array) -> Array:
        """The further flows of these steps (..., further), if it `is_light`."""
        rates = [
            np.broadcast_to(integrand(points), durations.shape) / unit for integrand, unit in self._scaled_integrands
        ]
        return np.stack(rates, axis=-1) * durations[..., None]

    @cached_property
    def _scaled_integrands(self) -> list[tuple[Expression, float]]:
        quantities = self.goals.quantities
        return [(integral.integrand, quantities.total_unit(name)) for name, integral in quantities.integrals.items()]

    # Products with the energy

    def _product(self, energy: Array) -> Array:
        """As a matrix. The coordinates of all these dynamics are orthogonal and of one length, so it is symmetric."""
        basis = self.base.decode(np.eye(self.base.size))
        flat = basis.reshape(len(basis), -1)
        return ((energy @ basis).reshape(flat.shape) @ flat.conj().T).real / np.vdot(flat[0], flat[0]).real

    def times(self, energy: Array, state: Array) -> Array:
        return state[: self.base.size] @ self._product(energy)

    @cached_property
    def _products(self) -> Array:
        """Products with β × the fixed Hamiltonian and each operator, less their traces, which change no variance."""
        model = self._model
        identity = np.eye(self._model.levels)
        operators = (model.fixed_hamiltonian, *model.operators)
        return model.beta_scale * np.array(
            [self._product(op - identity * op.trace() / len(identity)) for op in operators]
        )

    def _energies(self, points: Array, tally: Tally) -> tuple[Array, Array, Array]:
        """A, and the observables H and H² as columns (batch, size, 1), with H times the `tally`'s factor."""
        product = self._products[0] + np.tensordot(self._model.weights(points), self._products[1:], axes=1)
        product *= tally.released / self._model.beta_scale
        energy = product @ self.base.trace[:, None]
        return product, energy, product @ energy

    def _sandwiches(self, factor: float, hamiltonians: Array) -> tuple[Array, Array]:
        """The maps ρ → RρR with R² = exp(`factor` × (H − E₀)), and their inverses: each (batch, size, size)."""
        base = self.base
        if isinstance(base, Populations):
            factors = boltzmann_factors(factor, hamiltonians.diagonal(axis1=1, axis2=2).real)[..., None]
            return factors * np.eye(base.size), np.eye(base.size) / factors
        energies, basis = np.linalg.eigh(hamiltonians)
        halves = np.sqrt(boltzmann_factors(factor, energies))[:, None]
        roots = (np.array([basis * halves, basis / halves]) @ adjoint(basis))[:, :, None]
        there, back = base.encode(roots @ base.decode(np.eye(base.size)) @ roots)
        return there, back

    def weighted(self, factor: float, energy: Array, vector: Array) -> tuple[Array, float]:
        return vector @ self._sandwiches(factor, energy[None])[0][0], float(np.linalg.eigvalsh(energy)[0])

    # A step

    def advance(self, states: Array, controls: Array, durations: Array) -> Array:
        step = self._by_the_own_step if self._by_own_step else self._by_the_exponential
        after, flows = step(states[..., : self._untilted_size], controls, durations)
        tilted = [
            self._tilted_step(states[..., self.entries_of(copy)], tally, controls, durations)
            for copy, tally in self.tilts.tilted.values()
        ]
        return np.concatenate([after, *tilted, flows], axis=-1)

    def _by_the_exponential(self, states: Array, controls: Array, durations: Array) -> tuple[Array, Array]:
        """The copies that are not tilted after a step, and its flows."""
        size = self._untilted_size
        physical = self.base.generators(controls)
        rates = self._untilted_rates(controls, physical)[:, :size] * durations[:, None, None]
        conserving = self.tilts.untilted == 1 and isinstance(self.base, Populations)
        parts = propagate(rates[..., :size].swapaxes(1, 2), states.swapaxes(1, 2), conserving=conserving)
        final, mean = (part.swapaxes(1, 2) for part in parts)
        return final, mean @ rates[..., self.size :]

    def _by_the_own_step(self, states: Array, controls: Array, durations: Array) -> tuple[Array, Array]:
        """What `_by_the_exponential` gives."""
        size = self.base.size
        tilts = self.tilts
        before = [states[..., self.entries_of(copy)] for copy in range(tilts.untilted)]
        integrals = [before[0] @ (rate * durations[:, None])[..., None] for rate in self._integrands(controls)]
        energies = {name: self._energies(controls, tally) for name, (_, tally) in tilts.first_moments.items()}
        for name, (copy, _) in tilts.first_moments.items():
            before[copy] = before[copy] + before[0] @ energies[name][0]
        moved = self.base.advance(np.concatenate(before, axis=1), controls, durations)
        moved = moved.reshape(len(states), tilts.untilted, states.shape[1], -1).swapaxes(0, 1)
        after = list(moved[..., :size])
        changes = [new - old for new, old in zip(after, before, strict=True)]
        moments = {}
        for name, (copy, _) in tilts.first_moments.items():
            product, energy, square = energies[name]
            moments[total_of(name)] = -changes[0] @ energy
            moments[second_moment_of(name)] = changes[0] @ square - 2 * changes[copy] @ energy
            if tilts.carried_over:
                moments[carried_over_of(name)] = -changes[tilts.carried_over] @ energy
            after[copy] = after[copy] - after[0] @ product
        flows = [*(moments[flow] for flow in tilts.flows), *integrals, moved[0, ..., size:]]
        return np.concatenate(after, axis=-1), np.concatenate(flows, axis=-1)

    def _tilted_step(self, states: Array, tally: Tally, controls: Array, durations: Array) -> Array:
        size = self.base.size
        there, back = self._sandwiches(tally.released, self._model.hamiltonian_at(controls))
        if not self._model.baths.has_forces:
            return self.base.advance(states @ there, controls, durations)[..., :size] @ back
        tilted = self._tilted_generators(controls, self.base.generators(controls)[..., :size], tally)
        rates = back @ tilted @ there * durations[:, None, None]
        with np.errstate(over="ignore", invalid="ignore"):  # a strong tilt makes this copy grow without limit
            return propagate(rates.mT, (states @ there).mT)[0].mT @ back

    # The generator

    def generators(self, controls: Array) -> Array:
        physical = self.base.generators(controls)
        rates = self._untilted_rates(controls, physical)
        for copy, tally in self.tilts.tilted.values():
            entries = self.entries_of(copy)
            rates[:, entries, entries] = self._tilted_generators(controls, physical[..., : self.base.size], tally)
        return rates

    def _untilted_rates(self, controls: Array, physical: Array) -> Array:
        """The `generators` but for those of the tilted copies, from the `physical` state's."""
        size = self.base.size
        generators = physical[..., :size]
        rates = np.zeros((len(physical), self.size, self.width))
        for entries in map(self.entries_of, range(self.tilts.untilted)):
            rates[:, entries, entries] = generators
        totals = self._integrands(controls)
        if FORCE_WORK in self.flows.further:
            assert isinstance(self.base, ListsJumps)
            totals.append(self._model.beta_scale * self.base.force_power(controls))
        for column, total in enumerate(totals, self.size + len(self.tilts.flows)):
            rates[:, :size, column] = total
        rates[:, :size, size - self.base.width :] = physical[..., size:]
        if not self.tilts.flow_terms:
            return rates

        terms = self._jump_terms(controls, generators)
        statistics = self.tilts.statistics
        tallies = (*statistics.means.values(), *statistics.variances.values())
        moments = {tally: self._jump_moments(controls, terms, tally) for tally in tallies}
        for copy, tally in self.tilts.first_moments.values():
            rates[:, :size, self.entries_of(copy)] = moments[tally][0]
        for flow, copy, tally, power, factor in self.tilts.flow_terms:
            rates[:, self.entries_of(copy), self.flows.index(flow)] += factor * moments[tally][power]
        return rates

    def _jump_terms(self, controls: Array, generators: Array) -> JumpTerms:
        return self.base.jump_terms(controls) if isinstance(self.base, ListsJumps) else JumpTerms([], generators)

    def _jump_moments(self, points: Array, terms: JumpTerms, tally: Tally) -> tuple[Array, Array, Array]:
        """L₁, and the vectors of Tr L₁ and of Tr L₂."""
        trace = self.base.trace
        first = np.zeros((len(points), len(trace), len(trace)))
        second = np.zeros((len(points), len(trace)))
        if terms.unlisted is not None and tally.released:
            product, energy, square = self._energies(points, tally)
            first += product @ terms.unlisted - terms.unlisted @ product
            second += (-2 * first @ energy - terms.unlisted @ square)[..., 0]
        for gains in terms.listed:
            weights = tally.weights(gains.jumps)
            first += gains.weighted(weights)
            second += gains.weighted(weights**2) @ trace
        return first, first @ trace, second

    def _tilted_generators(self, points: Array, generators: Array, tally: Tally) -> Array:
        """The plain gain terms are taken off first, so that rounding does not swallow a tilted one that is tiny."""
        listed, unlisted = self._jump_terms(points, generators)
        tilted = generators - sum(gains.weighted(1.0) for gains in listed)
        if unlisted is not None:
            there, back = self._sandwiches(tally.released, self._model.hamiltonian_at(points))
            tilted = (tilted - unlisted) + there @ unlisted @ back
        return tilted + sum(gains.weighted(bounded_exp(tally.weights(gains.jumps))) for gains in listed)

    def maps(self, controls: Array, durations: Array) -> Array:
        if not self.is_light:
            return super().maps(controls, durations)
        physical = self.base.maps(controls, durations)
        totals = self.trace[:, None] * self.totals(controls, durations)[:, None]
        return np.concatenate([physical[..., : self.size], totals, physical[..., self.size :]], axis=-1)

    def pull_back(self, costate: Array, arguments: Array, durations: Array) -> Array:
        if not self.is_light:
            return super().pull_back(costate, arguments, durations)
        state, totals, flows = np.split(costate, [self.size, self.size + len(self.flows.further)], axis=-1)
        pulled = self.base.pull_back(np.concatenate([state, flows], axis=-1), arguments, durations)
        return pulled + np.vecdot(totals, self.totals(arguments, durations))[:, None] * self.trace
