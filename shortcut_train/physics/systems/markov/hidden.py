"""The replay of a Markov system under feedback: each trajectory is in one state, and jumps along the links."""

from typing import Any

import numpy as np
from scipy.special import softmax

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.regimes import goals_for
from shortcut_train.physics.control.feedback.hidden import (
    Exits,
    ExitsOf,
    JumpTrajectories,
    balanced,
    drawn_from,
    solved,
)
from shortcut_train.physics.control.feedback.plant import Draws, Totals
from shortcut_train.physics.control.goals.of_models import statistics_of
from shortcut_train.physics.control.goals.tallies import Jumps
from shortcut_train.physics.numerics.flows import ENTROPY_FLOW, HEAT
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.systems.markov.network.model import NetworkModel
from shortcut_train.physics.systems.markov.network.replay.links import AllLinks, Hops

_MOST_JUMPS = 30.0  # in a step, beyond which the end of the step is drawn at once
_MOST_STATES_AT_ONCE = 64


class HiddenJumps(JumpTrajectories):
    """Even a few numbered states are taken as a network here, link by link."""

    model: NetworkModel

    def __init__(self, problem: KnownProblem, start: Array) -> None:
        """The probabilities `start` are taken unless the problem begins in a steady state."""
        super().__init__(goals_for(problem.cached(NetworkModel)))
        self._links = links = AllLinks(self.model)
        self._start = self._steady_state() if problem.steady_start else start

        # For each state the numbers of its jumps, filled up with one that `_is_a_jump` rules out.
        order = np.argsort(links.source, kind="stable")
        counts = np.bincount(links.source, minlength=links.count)
        self._is_a_jump = np.arange(counts.max()) < counts[:, None]
        self._jumps_from = np.zeros(self._is_a_jump.shape, dtype=int)
        self._jumps_from[self._is_a_jump] = order

        escapes = np.bincount(links.source, links.hops(self.model.points.initial).rates, links.count)
        jumps = self.schedule.interval * float(self._start @ escapes)
        if links.count <= _MOST_STATES_AT_ONCE:
            jumps = min(jumps, _MOST_JUMPS)
        self.effort = 0.5 + len(links.source) / 10 + jumps / 2

    def _steady_state(self) -> Array:
        links = self._links
        point = self.model.points.initial
        if beta := self.model.baths.gibbs_beta(point):
            return softmax(self.model.state_entropy - beta * links.energies(point))
        return balanced(links.source, links.target, links.hops(point).rates, links.count)

    def start(self, episodes: int, draws: Draws) -> Array:
        return drawn_from(self._start, episodes, draws)

    def energy(self, state: Array, points: Array) -> Array:
        return self._links.energies(points)[np.arange(len(state)), state]

    def mean(self, state: Array, observable: Any, points: Array) -> Array:
        return observable[state]

    def _gains(self, hops: Hops) -> Totals:
        """What each jump adds to the totals, (episodes, jumps)."""
        links = self._links
        gains = {HEAT: -hops.released, ENTROPY_FLOW: -hops.betas * hops.released}
        counted = statistics_of(self.goals).means
        gains |= {name: np.zeros(hops.rates.shape) for name in (*self.model.baths.heat_names, *counted)}
        for number, (name, own) in enumerate(zip(self.model.baths.heat_names, links.of_baths, strict=True)):
            gains[name][:, own] = gains[HEAT][:, own]
            directions = np.repeat([1, -1], (own.stop - own.start) // 2)
            for count, tally in counted.items():
                gains[count][:, own] = tally.weights(
                    Jumps(number, 0.0, directions, links.source[own], links.target[own])
                )
        return gains

    def exits_at(self, points: Array) -> ExitsOf:
        hops = self._links.hops(points)
        gains = self._gains(hops)

        def exits_of(episodes: Array, states: Array) -> Exits:
            own = episodes[:, None], self._jumps_from[states]
            rates = hops.rates[own] * self._is_a_jump[states]
            return Exits(rates, self._links.target[own[1]], {name: values[own] for name, values in gains.items()})

        return exits_of

    def advanced(self, state: Array, points: Array, step: int, draws: Draws, all_books: bool) -> tuple[Array, Totals]:
        if self._links.count <= _MOST_STATES_AT_ONCE:
            hops = self._links.hops(points)
            if np.minimum(*self._both_ways(hops.rates)).max() * self.schedule.interval > _MOST_JUMPS:
                return self._at_once(state, points, hops, draws)
        return super().advanced(state, points, step, draws, all_books)

    def _both_ways(self, rates: Array) -> tuple[Array, Array]:
        """Along each link, and back. Only a link that is fast both ways is crossed again and again."""
        along, back = zip(*(np.split(rates[:, own], 2, axis=1) for own in self._links.of_baths), strict=True)
        return np.hstack(along), np.hstack(back)

    def _at_once(self, state: Array, points: Array, hops: Hops, draws: Draws) -> tuple[Array, Totals]:
        """The state at the end of the step is drawn, and the totals are their means for the state at its start."""
        identity = np.eye(self._links.count)
        leaving, entering = identity[self._links.source], identity[self._links.target]
        generators = (entering - leaving).T @ (hops.rates[..., None] * leaving)
        rates = {name: (gains * hops.rates) @ leaving for name, gains in self._gains(hops).items()}
        for name, (factor, observable) in self.integrands(points).items():
            rates[name] = factor[:, None] * (1.0 if observable is None else observable)
        probabilities, totals = solved(generators, rates, identity[state], self.schedule.interval)
        return draws.choice(probabilities.clip(0)), totals
