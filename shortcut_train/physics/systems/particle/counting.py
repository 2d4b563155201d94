"""`Counting` for a particle. The generator is block triangular, so each copy takes the particle's own solve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.counting import Counting
from shortcut_train.physics.control.exact.tilts import boltzmann_factors, bounded_exp
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.control.goals.tallies import Jumps, Tally
from shortcut_train.physics.numerics.flows import FORCE_WORK, total_of
from shortcut_train.physics.systems.particle.dynamics import Links, ParticleDynamics
from shortcut_train.physics.systems.particle.esdirk import DIAGONAL, Stage
from shortcut_train.physics.systems.particle.hopping import Hopping
from shortcut_train.physics.systems.particle.tridiagonal import Hops, hops_at_each_time, shifted


class _Feeding(NamedTuple):
    """L₁, by which the state feeds a first moment: the rates across each link, times the weights of those jumps."""

    right: Array
    left: Array

    def apply(self, states: Array, *, transposed: bool) -> Array:
        if transposed:
            return self.right * shifted(states, -1) + shifted(self.left * states, 1)
        return shifted(self.right * states, 1) + self.left * shifted(states, -1)


class _Tilted(NamedTuple):
    """A tilted copy, whose product with the `factors` (batch, sites) moves by the `hops`."""

    hops: Hops
    factors: Array

    def apply(self, states: Array, *, transposed: bool) -> Array:
        factors = 1 / self.factors if transposed else self.factors
        return self.hops.apply(states * factors, transposed=transposed) / factors

    def solve(self, states: Array, *, transposed: bool) -> None:
        factors = 1 / self.factors if transposed else self.factors
        states *= factors
        self.hops.solve(states, transposed=transposed)
        states /= factors


@dataclass(frozen=True)
class _AllCopies:
    """The `Stage` of the state and its copies."""

    own: list[Hops | _Tilted]  # each copy's
    feedings: list[_Feeding]  # of the copies that follow the state
    flows: Array

    def _copies(self, states: Array) -> Array:
        """(copies, k, batch, sites)."""
        return states.reshape(*states.shape[:2], len(self.own), -1).transpose(2, 0, 1, 3)

    def _fed(self, copy: int, copies: Array, transposed: bool) -> Array | float:
        """The rate at which the others feed that copy."""
        if not transposed:
            return self.feedings[copy - 1].apply(copies[0], transposed=False) if 0 < copy <= len(self.feedings) else 0.0
        pairs = zip(self.feedings if copy == 0 else (), copies[1:], strict=False)
        return sum((feeding.apply(moment, transposed=True) for feeding, moment in pairs), 0.0)

    def apply(self, states: Array, *, transposed: bool = False) -> Array:
        copies = self._copies(states)
        rates = [
            own.apply(copies[copy], transposed=transposed) + self._fed(copy, copies, transposed)
            for copy, own in enumerate(self.own)
        ]
        return np.concatenate(rates, axis=-1)

    def solve(self, states: Array, *, transposed: bool = False) -> None:
        copies = self._copies(states)
        for copy in range(len(copies))[:: -1 if transposed else 1]:
            solved = np.add(copies[copy], DIAGONAL * self._fed(copy, copies, transposed), order="C")
            self.own[copy].solve(solved, transposed=transposed)
            copies[copy] = solved


class CountingParticle(Counting, Hopping):
    def __init__(self, base: ParticleDynamics, goals: ModelGoals) -> None:
        self._particle = base
        self.model = base.model
        self.problem = base.model.problem
        self.pieces = base.pieces
        super().__init__(base, goals)

    @property
    def widths(self) -> Array:
        return self._particle.widths

    def in_pieces(self, pieces: int) -> Self:
        return type(self)(self._particle.in_pieces(pieces), self.goals)

    def _vector(self, observable: Any) -> Array:
        return self.model.means(observable, self._particle.edges)

    def importance(self, point: Array, state: Array) -> Array:
        weights = np.ones(self.size)
        for copy, tally in self.tilts.tilted.values():
            factors = boltzmann_factors(tally.released, self._particle.potential(point))
            entries = self.entries_of(copy)
            weights[entries] = factors / (np.abs(state[entries]) @ factors + 1e-100)
        return weights

    def stages(self, points: Array, durations: Array) -> Sequence[Stage]:
        baths = self._particle.links(points, durations)
        ring = self.model.ring
        tilts = self.tilts
        right, left, usual = self._particle.together(baths)
        flows = np.zeros((*right.shape[:-1], self.size, len(self.flows)))
        physical = flows[..., self.entries_of(0), :]  # a view
        physical[..., len(self.flows.further) :] = usual
        for index, total in enumerate(self._totals(points, durations, baths), len(tilts.flows)):
            physical[..., index] = total
        if tilts.copies == 1:
            return hops_at_each_time(right, left, flows, ring)

        weights = {tally: _weights(tally, baths) for _, tally in tilts.first_moments.values()}
        for flow, copy, tally, power, factor in tilts.flow_terms:
            rates = (bath.leaving(onwards**power, back**power) for bath, onwards, back in weights[tally])
            flows[..., self.entries_of(copy), self.flows.index(flow)] += factor * sum(rates)
        feedings = [
            np.sum([(bath.right * onwards, bath.left * back) for bath, onwards, back in each], axis=0)
            for each in weights.values()
        ]
        hops = hops_at_each_time(right, left, usual, ring)
        tilted = [self._tilted(tally, points, baths, hops) for _, tally in tilts.tilted.values()]
        return [
            _AllCopies(
                [*[hops[time]] * tilts.untilted, *(copy[time] for copy in tilted)],
                [_Feeding(*feeding[:, time]) for feeding in feedings],
                flows[time],
            )
            for time in range(len(hops))
        ]

    def _tilted(self, tally: Tally, points: Array, baths: list[Links], plain: list[Hops]) -> list[_Tilted]:
        """At each time. Without forces it has the `plain` hops."""
        factors = boltzmann_factors(tally.released, self._particle.potential(points))
        if not self.model.baths.has_forces:
            return list(map(_Tilted, plain, factors))
        pushes = [bounded_exp(tally.released * self._particle.gaps * force) for force in self._forces(points)]
        pairs = list(zip(baths, pushes, strict=True))
        right, left = np.sum([(bath.right * push, bath.left / push) for bath, push in pairs], axis=0)
        growth = np.sum([bath.leaving(push - 1, 1 / push - 1) for bath, push in pairs], axis=0)
        no_flows = np.zeros((*right.shape, 0))
        return list(map(_Tilted, hops_at_each_time(right, left, no_flows, self.model.ring, growth), factors))

    def _forces(self, points: Array) -> list[Array]:
        return [np.asarray(contact.force(points))[..., None] for contact in self.model.baths.contacts]

    def _totals(self, controls: Array, durations: Array, baths: list[Links]) -> list[Array]:
        """The rates of the `plain_flows`."""
        totals = [rate * (durations / self.pieces)[..., None] for rate in self._integrands(controls)]
        gaps = self._particle.gaps
        if total_of("displacement") in self.flows.further:
            totals.append(np.sum([bath.leaving(gaps, -gaps) for bath in baths], axis=0) / gaps.sum())
        if FORCE_WORK in self.flows.further:
            powers = [
                force * bath.leaving(gaps, -gaps) for force, bath in zip(self._forces(controls), baths, strict=True)
            ]
            totals.append(self.model.beta_scale * np.sum(powers, axis=0))
        return totals


def _weights(tally: Tally, baths: list[Links]) -> list[tuple[Links, Array, Array]]:
    """Each bath, with the weights of its jumps to the right and to the left."""
    return [
        (bath, tally.weights(Jumps(number, -bath.taken)), tally.weights(Jumps(number, bath.taken, -1)))
        for number, bath in enumerate(baths)
    ]
