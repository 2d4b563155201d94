"""The replay of a particle under feedback: a random walk on a finer lattice, with other rates than the filter's grid.

A hop of the length h that takes the energy w from a bath has the rate (mobility / βh²) exp(−βw / 2).
"""

from typing import Any

import numpy as np
from scipy.special import softmax

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.feedback.hidden import Exits, ExitsOf, JumpTrajectories, balanced, drawn_from
from shortcut_train.physics.control.feedback.plant import Draws
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.numerics.flows import ENTROPY_FLOW, HEAT
from shortcut_train.physics.systems.particle.model import ParticleModel

_WAYS = np.array([1, -1])
_STEEPEST = 200.0  # the logarithm of a rate that is as good as instant


class HiddenParticle(JumpTrajectories):
    """A state is the number of a site."""

    model: ParticleModel

    def __init__(self, goals: ModelGoals, edges: Array) -> None:
        """Each cell between the `edges` gets two sites."""
        super().__init__(goals)
        edges = np.interp(np.arange(2 * len(edges) - 1) / 2, np.arange(len(edges)), edges)
        self._edges = edges
        self._x = (edges[1:] + edges[:-1]) / 2
        self._widths = np.diff(edges)
        sites = np.arange(len(self._x))
        point = self.model.points.initial
        exits = self.exits_at(np.tile(point, (len(sites), 1)))(sites, sites)
        self._start = self._initial_probabilities(point, exits)
        self.effort = 1 + self.schedule.interval * self._start @ exits.rates.sum(axis=1) / (2 * self._start.sum())

    def _initial_probabilities(self, point: Array, exits: Exits) -> Array:
        model = self.model
        if "initial_state" in model.densities:
            return model.probabilities("initial_state", self._edges)
        if beta := model.baths.gibbs_beta(point):
            return self._widths * softmax(-beta * np.broadcast_to(model.energy(point, self._x), self._x.shape))
        sources = np.indices(exits.rates.shape)[0]
        return balanced(sources.ravel(), exits.targets.ravel(), exits.rates.ravel(), len(self._x))

    def start(self, episodes: int, draws: Draws) -> Array:
        return drawn_from(self._start, episodes, draws)

    def energy(self, state: Array, points: Array) -> Array:
        return self.mean(state, self.model.energy, points)

    def mean(self, state: Array, observable: Any, points: Array) -> Array:
        return np.broadcast_to(observable(points, self._x[state]), len(state))

    def exits_at(self, points: Array) -> ExitsOf:
        model = self.model
        count = len(self._x)

        def exits_of(episodes: Array, states: Array) -> Exits:
            own = points[episodes, None]
            wished = states[:, None] + _WAYS
            targets = wished % count if model.ring else wished.clip(0, count - 1)
            is_open = model.ring | (targets == wished)
            hops = _WAYS * (self._widths[states, None] + self._widths[targets]) / 2
            crossings = np.where(is_open, self._edges[states[:, None] + (_WAYS > 0)], self._x[states, None])
            potential = np.broadcast_to(
                model.energy(own, self._x[np.column_stack([states, targets])]), (len(states), 3)
            )

            rates, heats, flows = [], [], []
            for contact in model.baths.contacts:
                beta = contact.beta(own)
                heats.append(potential[:, 1:] - potential[:, :1] - contact.force(own) * hops)
                flows.append(beta * heats[-1])
                attempts = is_open * contact.rate(own, crossings) / (beta * np.abs(hops) * self._widths[states, None])
                rates.append(attempts * np.exp(np.minimum(-flows[-1] / 2, _STEEPEST)))

            baths = len(rates)
            gains = {HEAT: np.hstack(heats), ENTROPY_FLOW: np.hstack(flows), "displacement": np.tile(hops, baths)}
            for number, name in enumerate(model.baths.separate_heats):
                gains[name] = gains[HEAT] * (np.arange(2 * baths) // 2 == number)
            return Exits(np.hstack(rates), np.tile(targets, baths), gains)

        return exits_of
