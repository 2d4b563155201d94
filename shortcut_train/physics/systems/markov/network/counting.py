"""`Counting` for a network. The copies and the integrals are further arrows of one sparse generator.

Its classes come in blocks of the network's own: one for each copy, and then one for each first moment, by which the
state feeds it. Last comes a class for each integral.
"""

from functools import cached_property
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.counting import Counting
from shortcut_train.physics.control.exact.tilts import boltzmann_factors, bounded_exp
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.control.goals.tallies import Jumps, Tally
from shortcut_train.physics.numerics.flows import ENTROPY_FLOW, FORCE_WORK, total_of
from shortcut_train.physics.numerics.sparse.dynamics import advance_densely
from shortcut_train.physics.numerics.sparse.generator import FLOWS, GAIN, OWN, Arrows, Generator
from shortcut_train.physics.systems.markov.network.dynamics import NetworkDynamics
from shortcut_train.physics.systems.markov.network.jumps import Rates


class CountingNetwork(Counting):
    def __init__(self, base: NetworkDynamics, goals: ModelGoals) -> None:
        super().__init__(base, goals)
        self._network = base
        self._blocks = self.tilts.copies + len(self.tilts.first_moments)
        self.has_rare_states = bool(self.tilts.tilted)

    def _vector(self, observable: Any) -> Array:
        return self._network.lumps.means(observable)

    @cached_property
    def generator(self) -> Generator:
        own = self._network.generator
        source, target, class_of, weight = own.arrows
        joined_copies = [(copy, copy) for copy in range(self.tilts.copies)]
        joined_copies += [(0, copy) for copy, _ in self.tilts.first_moments.values()]
        parts = [
            Arrows(source + first * own.size, target + second * own.size, class_of + block * own.classes, weight)
            for block, (first, second) in enumerate(joined_copies)
        ]
        states = np.arange(own.size)
        classes = self._blocks * own.classes
        for number, (_, vector) in enumerate(self._integrals, classes):
            parts.append(Arrows(states, states, np.full(own.size, number), vector))
        return Generator(self.size, classes + len(self._integrals), Arrows.joined(parts))

    def coefficients(self, points: Array) -> Array:
        tilts = self.tilts
        column = self.flows.index
        count = self._network.generator.classes
        coefficients = np.zeros((len(points), self.generator.classes, FLOWS + len(self.flows)))
        blocks = np.split(coefficients, count * np.arange(1, self._blocks + 1), axis=1)  # views
        physical = blocks[0]
        baths = self._network.fill(physical, points)
        rates = physical[..., GAIN]
        weights = {tally: self._weights(tally, baths) for tally in tilts.statistics.tallies.values()}
        for block in blocks[1 : tilts.copies]:
            block[..., [GAIN, OWN]] = physical[..., [GAIN, OWN]]
        for copy, tally in tilts.tilted.values():
            blocks[copy][..., GAIN] *= bounded_exp(weights[tally])
        for block, (_, tally) in zip(blocks[tilts.copies :], tilts.first_moments.values(), strict=False):
            block[..., GAIN] = rates * weights[tally]
        for flow, copy, tally, power, factor in tilts.flow_terms:
            blocks[copy][..., column(flow)] += factor * rates * weights[tally] ** power
        if FORCE_WORK in self.flows.further:
            pushed = np.concatenate([bath.pushed for bath in baths], axis=1)
            physical[..., column(FORCE_WORK)] = self._network.model.beta_scale * rates * pushed
        for number, (name, integral) in enumerate(self.goals.quantities.integrals.items()):
            blocks[-1][:, number, column(total_of(name))] = integral.integrand(points)
        return coefficients

    def _weights(self, tally: Tally, baths: list[Rates]) -> Array:
        """(batch, the network's classes)."""
        each = []
        for number, (jumps, rates) in enumerate(zip(self._network.model.jumps, baths, strict=True)):
            direction = np.repeat([1, -1], jumps.count)
            source, target = np.append(jumps.source, jumps.target), np.append(jumps.target, jumps.source)
            each.append(tally.weights(Jumps(number, rates.released, direction, source, target)))
        return np.concatenate(each, axis=1)

    def apart(self, first: Array, second: Array) -> float:
        """Each copy and each flow is judged against its own size, where that is above 1. A tilted copy always is."""
        difference = np.abs(first - second)
        of_copies, sizes = (
            np.abs(entries[: self.size]).reshape(self.tilts.copies, -1).sum(axis=1) for entries in (difference, second)
        )
        sizes[: self.tilts.untilted] += 1
        flows = [self.flows.index(name) for name in (*self.flows.further, ENTROPY_FLOW)]
        of_flows = difference[flows] / (10 + np.abs(second[flows]))
        return float((of_copies / (sizes + 1e-300)).sum() + of_flows.sum())

    def generators(self, controls: Array) -> Array:
        return self.generator.dense(self.coefficients(controls))

    def advance(self, states: Array, controls: Array, durations: Array) -> Array:
        if self.tilts.copies == 1:
            return advance_densely(self, states, controls, durations)
        balance = np.ones((len(controls), self.size))
        for copy, tally in self.tilts.tilted.values():
            factors = boltzmann_factors(tally.released, self._network.energy.at(controls))
            balance[:, self.entries_of(copy)] = factors
        return advance_densely(self, states, controls, durations, balance)

    def periodic_first_moments(self, end: Array, anywhere: Array) -> dict[str, Array]:
        """Of each variance, from a cycle's `end`: the one that comes back, less a period's mean times the state."""
        if not self.tilts.carried_over:
            return {}
        start = self.reopened(end[: self.size], anywhere)
        carried = start[self.entries_of(self.tilts.carried_over)]
        return {
            name: start[self.entries_of(copy)] - self.flows.read(end, total_of(name)) * carried
            for name, (copy, _) in self.tilts.first_moments.items()
        }
