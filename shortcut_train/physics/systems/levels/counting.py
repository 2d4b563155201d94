"""`Counting` for a quantum or Markov system. Matrices act on rows, as state @ matrix.

Without forces, a jump gives its bath just what the system loses. With A the symmetrised product with βH, that makes
L₁ = AL − LA, and while H is constant z = y₁ + y₀A evolves as a state does. So the system's own step is all that is
needed. With forces, or where a flow depends on the state, a step is the exponential of the whole generator.
"""

from functools import cached_property
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.counting import Counting, further_flows
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.numerics.dynamics import Dynamics, Populations
from shortcut_train.physics.numerics.exponential import propagate
from shortcut_train.physics.numerics.flows import FORCE_WORK
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.systems.levels.model import LevelModel
from shortcut_train.physics.systems.markov.dynamics import MarkovDynamics


def needs_jumps(goals: ModelGoals) -> bool:
    """Whether the base must tell of each jump, which the qubit's closed form does not."""
    return bool(further_flows(goals)) and (bool(goals.quantities.counts) or goals.quantities.model.baths.has_forces)


class CountingLevels(Counting):
    def __init__(self, base: Dynamics, goals: ModelGoals, model: LevelModel) -> None:
        super().__init__(base, goals)
        self._model = model
        self._forced = model.baths.has_forces and (self.blocks > 1 or FORCE_WORK in self.flows.further)
        observed = any(integral.observable is not None for integral in goals.quantities.integrals.values())
        self._by_own_step = not (self._forced or observed or goals.quantities.counts)
        self.is_light = self._by_own_step and self.blocks == 1  # whether no further flow depends on the state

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

    def _vector(self, observable: Any) -> Array:
        return self.base.trace if observable is None else self.base.observable(observable)

    def _product(self, energy: Array) -> Array:
        """As a matrix. The coordinates of all these dynamics are orthogonal and of one length, so it is symmetric."""
        basis = self.base.decode(np.eye(self.base.size))
        flat = basis.reshape(len(basis), -1)
        return ((energy @ basis).reshape(flat.shape) @ flat.conj().T).real / np.vdot(flat[0], flat[0]).real

    def times(self, energy: Array, vector: Array) -> Array:
        return vector @ self._product(energy)

    @cached_property
    def _products(self) -> Array:
        """Products with β × the fixed Hamiltonian and each operator, less their traces, which change no variance."""
        model = self._model
        identity = np.eye(self._model.levels)
        operators = (model.fixed_hamiltonian, *model.operators)
        return model.beta_scale * np.array(
            [self._product(op - identity * op.trace() / len(identity)) for op in operators]
        )

    def _energies(self, points: Array) -> tuple[Array, Array, Array]:
        """A, and the observables βH and (βH)² as columns (batch, size, 1)."""
        product = self._products[0] + np.tensordot(self._model.weights(points), self._products[1:], axes=1)
        energy = product @ self.base.trace[:, None]
        return product, energy, product @ energy

    def advance(self, states: Array, controls: Array, durations: Array) -> Array:
        if not self._by_own_step:
            rates = self.generators(controls) * durations[:, None, None]
            conserving = self.blocks == 1 and isinstance(self.base, Populations)
            parts = propagate(rates[..., : self.size].swapaxes(1, 2), states.swapaxes(1, 2), conserving=conserving)
            final, mean = (part.swapaxes(1, 2) for part in parts)
            return np.concatenate([final, mean @ rates[..., self.size :]], axis=-1)

        before = self.split(states)
        size = self.base.size
        totals = [before[0] @ (rate * durations[:, None])[..., None] for rate in self._integrands(controls)]
        if self.blocks == 1:
            moved = self.base.advance(states, controls, durations)
            return np.concatenate([moved[..., :size], *totals, moved[..., size:]], axis=-1)
        product, energy, square = self._energies(controls)
        before[1] = before[1] + before[0] @ product
        moved = self.base.advance(np.concatenate(before, axis=1), controls, durations)
        moved = moved.reshape(len(states), self.blocks, states.shape[1], -1).swapaxes(0, 1)
        after = list(moved[..., :size])
        changes = [new - old for new, old in zip(after, before, strict=True)]
        moments = [changes[0] @ square - 2 * changes[1] @ energy, *(-change @ energy for change in changes[2:])]
        after[1] = after[1] - after[0] @ product
        return np.concatenate([*after, *totals, *moments, moved[0, ..., size:]], axis=-1)

    def generators(self, controls: Array) -> Array:
        physical = self.base.generators(controls)
        size = self.base.size
        totals = self._integrands(controls)
        for links in self.goals.quantities.counts.values():
            assert isinstance(self.base, MarkovDynamics)
            totals.append(self.base.current(controls, links))
        tilted = self.base.tilted(controls) if self._forced else ()
        totals += tilted[2:] * (FORCE_WORK in self.flows.further)

        rates = np.zeros((len(physical), self.blocks, size, self.width))
        for block in range(self.blocks):
            rates[:, block, :, block * size : (block + 1) * size] = physical[..., :size]
        for index, total in enumerate(totals):
            rates[:, 0, :, self.size + index] = total
        rates[:, 0, :, size - self.base.width :] = physical[..., size:]
        if self.blocks > 1:
            first, second = tilted[:2] or self._tilted_by_products(controls, physical[..., :size])
            given = first @ self.base.trace
            column = self.size + len(totals)
            rates[:, 0, :, size : 2 * size] = first
            rates[:, 0, :, column] = second
            rates[:, 1, :, column] = 2 * given
            if self.blocks > 2:
                rates[:, 2, :, column + 1] = given
        return rates.reshape(len(physical), self.size, self.width)

    def _tilted_by_products(self, points: Array, generators: Array) -> tuple[Array, Array]:
        """L₁, and the vector of Tr L₂."""
        product, energy, square = self._energies(points)
        first = product @ generators - generators @ product
        return first, (-2 * first @ energy - generators @ square)[..., 0]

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
