"""`Counting` for a particle. The generator is block triangular, so each block takes the particle's own solve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.counting import Counting
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.numerics.flows import FORCE_WORK, total_of
from shortcut_train.physics.systems.particle.dynamics import Links, ParticleDynamics
from shortcut_train.physics.systems.particle.esdirk import DIAGONAL, Stage
from shortcut_train.physics.systems.particle.hopping import Hopping
from shortcut_train.physics.systems.particle.tridiagonal import Hops, hops_at_each_time, shifted


@dataclass(frozen=True)
class _TiltedHops:
    """The `Stage` of all blocks. `right` and `left` are the rates times the energy that the bath gets, as in L₁."""

    hops: Hops
    right: Array
    left: Array
    flows: Array

    def _tilted(self, states: Array, transposed: bool) -> Array:
        if transposed:
            return self.right * shifted(states, -1) + shifted(self.left * states, 1)
        return shifted(self.right * states, 1) + self.left * shifted(states, -1)

    def _blocks(self, states: Array) -> Array:
        """(blocks, k, batch, sites)."""
        return states.reshape(*states.shape[:2], -1, self.right.shape[-1]).transpose(2, 0, 1, 3)

    def apply(self, states: Array, *, transposed: bool = False) -> Array:
        blocks = self._blocks(states)
        source, fed = (1, 0) if transposed else (0, 1)
        rates = self.hops.apply(blocks, transposed=transposed)
        rates[fed] += self._tilted(blocks[source], transposed)
        return np.concatenate(rates, axis=-1)

    def solve(self, states: Array, *, transposed: bool = False) -> None:
        blocks = self._blocks(states)
        source, fed = (1, 0) if transposed else (0, 1)
        for index in (source, fed, *range(2, len(blocks))):
            block = blocks[index].copy()
            if index == fed:
                block += DIAGONAL * self._tilted(blocks[source], transposed)
            self.hops.solve(block, transposed=transposed)
            blocks[index] = block


class CountingParticle(Counting, Hopping):
    def __init__(self, base: ParticleDynamics, goals: ModelGoals) -> None:
        self._particle = base
        self.model = base.model
        self.problem = base.model.problem
        self.pieces = base.pieces
        super().__init__(base, goals)

    def in_pieces(self, pieces: int) -> Self:
        return type(self)(self._particle.in_pieces(pieces), self.goals)

    def _vector(self, observable: Any) -> Array:
        return self.base.trace if observable is None else self.model.means(observable, self._particle.edges)

    def times(self, energy: Array, vector: Array) -> Array:
        return energy * vector

    def stages(self, points: Array, durations: Array) -> Sequence[Stage]:
        baths = self._particle.links(points, durations)
        ring = self.model.ring
        right, left, usual = self._particle.together(baths)
        totals = self._totals(points, durations, baths)
        flows = np.zeros((*right.shape[:-1], self.blocks, self.base.size, len(self.flows)))
        flows[..., 0, :, len(self.flows.further) :] = usual
        for index, total in enumerate(totals):
            flows[..., 0, :, index] = total
        if self.blocks == 1:
            return hops_at_each_time(right, left, flows[:, :, 0], ring)

        given = [(bath, -self.model.beta_scale * bath.taken) for bath in baths]  # by a jump to the right, in k_B T
        first = np.sum([bath.leaving(energy, -energy) for bath, energy in given], axis=0)
        flows[..., 0, :, len(totals)] = np.sum([bath.leaving(energy**2, energy**2) for bath, energy in given], axis=0)
        flows[..., 1, :, len(totals)] = 2 * first
        if self.blocks > 2:
            flows[..., 2, :, len(totals) + 1] = first
        tilted = np.sum([(bath.right * energy, -bath.left * energy) for bath, energy in given], axis=0)
        flows = flows.reshape(*right.shape[:-1], self.size, -1)
        return list(map(_TiltedHops, hops_at_each_time(right, left, usual, ring), *tilted, flows))

    def _totals(self, controls: Array, durations: Array, baths: list[Links]) -> list[Array]:
        """The further flows that need only the physical state."""
        totals = [rate * (durations / self.pieces)[..., None] for rate in self._integrands(controls)]
        gaps = self._particle.gaps
        if total_of("displacement") in self.flows.further:
            totals.append(np.sum([bath.leaving(gaps, -gaps) for bath in baths], axis=0) / gaps.sum())
        if FORCE_WORK in self.flows.further:
            forces = (np.asarray(contact.force(controls))[..., None] for contact in self.model.baths.contacts)
            powers = [force * bath.leaving(gaps, -gaps) for force, bath in zip(forces, baths, strict=True)]
            totals.append(self.model.beta_scale * np.sum(powers, axis=0))
        return totals
