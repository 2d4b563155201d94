"""A network's master equation. The state has the probability of each lump."""

from functools import cached_property

import numpy as np
from scipy.special import softmax

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.dynamics import Populations, VectorStates
from shortcut_train.physics.numerics.flows import ENTROPY_FLOW, HEAT, Flows
from shortcut_train.physics.numerics.sparse.dynamics import advance_densely
from shortcut_train.physics.numerics.sparse.generator import FLOWS, GAIN, OWN, Arrows, Generator
from shortcut_train.physics.systems.markov.network.jumps import Rates
from shortcut_train.physics.systems.markov.network.layout import parts_among
from shortcut_train.physics.systems.markov.network.lumping import Lumps
from shortcut_train.physics.systems.markov.network.model import NetworkModel


class NetworkDynamics(VectorStates, Populations):
    """The generator's classes are each bath's in turn: first along its links, and then back."""

    has_rare_states = False

    def __init__(self, lumps: Lumps) -> None:
        self.lumps = lumps
        self.model = lumps.model
        self.size = lumps.labels.size
        self.flows = Flows(self.model.baths.separate_heats)
        edges = np.cumsum([0, *(2 * jumps.count for jumps in self.model.jumps)])
        self.classes_of_baths = list(map(slice, edges, edges[1:]))
        self.energy = self.model.energy.of_states(lumps.labels.example)

    @cached_property
    def generator(self) -> Generator:
        source, target, class_of = self.lumps.arrows
        arrows = Arrows(source, target, class_of, np.ones(len(source)))
        return Generator(self.size, int(self.classes_of_baths[-1].stop), arrows)

    def coefficients(self, points: Array) -> Array:
        coefficients = np.zeros((len(points), self.generator.classes, FLOWS + len(self.flows)))
        self.fill(coefficients, points)
        return coefficients

    def fill(self, coefficients: Array, points: Array) -> list[Rates]:
        """Writes the `coefficients`, whose flows come last, and returns each bath's rates."""
        each = []
        for number, (jumps, classes) in enumerate(zip(self.model.jumps, self.classes_of_baths, strict=True)):
            each.append(of_the_bath := jumps.rates(points))
            heats = -of_the_bath.released * of_the_bath.rates
            own = coefficients[:, classes]  # a view
            own[..., GAIN] = of_the_bath.rates
            own[..., OWN] = -of_the_bath.rates
            own[..., self.flows.index(HEAT)] = heats
            own[..., self.flows.index(ENTROPY_FLOW)] = np.asarray(jumps.contact.beta(points))[..., None] * heats
            if self.flows.bath_heats:
                own[..., self.flows.index(self.flows.bath_heats[number])] = heats
        return each

    def apart(self, first: Array, second: Array) -> float:
        """The heats have units, and the entropy flow stands for them."""
        difference = np.abs(first - second)
        return float(difference[: self.size].sum() + 0.1 * difference[self.flows.index(ENTROPY_FLOW)])

    def generators(self, controls: Array) -> Array:
        return self.generator.dense(self.coefficients(controls))

    def advance(self, states: Array, controls: Array, durations: Array) -> Array:
        return advance_densely(self, states, controls, durations)

    def resonance(self, controls: Array) -> Array:
        arrows = self.generator.fluxes(np.ones(self.size))
        return np.concatenate([self.coefficients(some)[..., GAIN] @ arrows for some in self.model.in_batches(controls)])

    def mixes(self, arguments: Array) -> bool:
        points = arguments.reshape(-1, len(self.model.points.initial))
        return not parts_of(self.model, points).any()

    def steady_state(self, point: Array) -> Array:
        """The probabilities that the system settles in at a fixed `point`."""
        baths = self.model.baths
        beta = baths.gibbs_beta(point)
        gibbs = softmax(self.lumps.entropy - (beta or baths.least_beta(point[None])[0]) * self.energy.at(point))
        if beta:
            return gibbs
        from shortcut_train.physics.numerics.sparse.stationary import (
            stationary_state,  # SciPy's solvers are slow to load
        )

        return stationary_state(self.generator, self.coefficients(point[None])[0], gibbs)

    @cached_property
    def trace(self) -> Array:
        return np.ones(self.size)

    def entropy(self, states: Array) -> Array:
        return super().entropy(states) + np.vecdot(states, self.lumps.entropy)

    def entropy_gradient(self, state: Array) -> Array:
        return super().entropy_gradient(state) + self.lumps.entropy


def parts_of(model: NetworkModel, points: Array | None) -> Array:
    """The `parts_among` all states. With `points`, a link counts only if its rate is above 0 at one of them."""
    ends = []
    for jumps in model.jumps:
        is_open = np.full(jumps.count, points is None)
        for some in () if points is None else model.in_batches(points):
            is_open |= (jumps.strengths(some) > 0).any(axis=0)
        ends.append([end[is_open[jumps.class_of]] for end in jumps.links[:2]])
    return parts_among(model.states.count, ends)
