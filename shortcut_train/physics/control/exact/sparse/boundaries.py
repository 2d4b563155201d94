"""The boundaries of a sparse model. They have first derivatives alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.adjoint import AdjointEpisode, AdjointIntegrator
from shortcut_train.physics.control.exact.boundary import (
    SETTLED,
    Boundary,
    InitialState,
    no_unique_fixed_point,
    settled,
)
from shortcut_train.physics.numerics.limit_cycle import repeat_until_settled
from shortcut_train.physics.numerics.stencil import Stencil

_STATE_RESIDUAL = 1e-14  # the error of the state is this times the periods in which its slowest mode decays
_SETTLED_FOR_LEARNING = 1e-5
_SAME = 1e-7  # the distance within which two starts have led to one periodic state


@dataclass(frozen=True, eq=False)
class SparseInitialState(InitialState):
    integrator: AdjointIntegrator

    has_tangents = False

    def gradients(self, stencil: Stencil, weights_at: Callable[[Array], Array]) -> tuple[Array, Array]:
        episode = self.integrator.episode(stencil.arguments)
        end = episode.follow(self.state, keep=True)
        return end, episode.gradients(stencil, weights_at(end))

    def end_slopes(self, stencil: Stencil) -> tuple[Array, Array]:
        episode = self.integrator.episode(stencil.arguments)
        return episode.follow(self.state), episode.end_slopes(stencil)


@dataclass(frozen=True, eq=False)
class SparsePeriodic(Boundary):
    """The fixed point comes from repeating the period, and its costate from repeating the adjoint."""

    integrator: AdjointIntegrator

    has_tangents = False
    effort = 8

    def _settled(self, episode: AdjointEpisode, accuracy: float, guess: Array | None = None) -> Array:
        """The periodic state at the end of a period, and then that end with the period's flows: (2, width)."""
        trace = self.integrator.dynamics.trace
        size = len(self.state)

        def period(starts: Array) -> Array:
            """What rounding loses of the probability is put back, or GMRES would take it for a slow decay."""
            end = episode.follow(starts[0]).copy()
            end[:size] += (trace @ starts[0] - trace @ end[:size]) * trace * self.state
            return end[None, None]

        return settled(self if guess is None else replace(self, state=guess), period, 1, accuracy)[0]

    def _periodic(self, arguments: Array, *, keep: bool) -> AdjointEpisode:
        episode = replace(self.integrator, keeps_all_digits=True).episode(arguments)
        state = self._settled(episode, _STATE_RESIDUAL)[0, : len(self.state)]
        episode.follow(self.integrator.dynamics.reopened(state, self.state), keep=keep)
        return episode

    def _is_unique(self, episode: AdjointEpisode) -> bool:
        """Whether a start at random leads to the same state. A small residual says nothing behind a high barrier."""
        physical = self.integrator.dynamics.base.size
        found = episode.path[0, :physical].copy()
        guess = np.zeros(len(self.state))
        populations = np.flatnonzero(self.integrator.dynamics.base.trace)
        guess[populations] = np.random.default_rng(0).dirichlet(np.ones(len(populations)))
        again = self._settled(episode, _STATE_RESIDUAL, guess)[0, :physical]
        return bool(np.abs(again - found).sum() <= _SAME)

    def ends(self, arguments: Array) -> Array:
        learning = cast("AdjointIntegrator", self.learning)
        episodes = (learning.episode(protocol) for protocol in arguments)
        return np.array([self._settled(episode, _SETTLED_FOR_LEARNING)[-1] for episode in episodes])

    def path(self, arguments: Array, *, checked: bool = False) -> Array:
        if checked and not self.integrator.dynamics.mixes(self.integrator.steps.resolve_all(arguments)[0]):
            raise no_unique_fixed_point()
        episode = self._periodic(arguments, keep=False)
        path = episode.path
        if checked and not self._is_unique(episode):
            raise no_unique_fixed_point()
        # A path begins with the copies of the state as they were before the period was reopened.
        copies = slice(self.integrator.dynamics.base.size, len(self.state))
        path[0, copies] = path[-1, copies]
        return path

    def gradients(self, stencil: Stencil, weights_at: Callable[[Array], Array]) -> tuple[Array, Array]:
        episode = self._periodic(stencil.arguments, keep=True)
        end = episode.path[-1]
        costates = [self._periodic_costate(episode, weights) for weights in weights_at(end).T]
        return end, episode.gradients(stencil, np.transpose(costates))

    def _periodic_costate(self, episode: AdjointEpisode, weights: Array) -> Array:
        """How the flows with these `weights` depend on the end of a period, through all later periods."""
        dynamics = self.integrator.dynamics
        size = len(self.state)

        state = episode.path[-1, :size]

        def back(costates: Array) -> tuple[Array, Array]:
            before = episode.pull_back(np.append(costates[0], weights[size:]))[None, :size]
            before = dynamics.reopened(before, self.state, transposed=True)
            # Each period adds its cost to all states alike.
            return before - before @ state * dynamics.trace, costates

        return np.append(repeat_until_settled(back, np.zeros((1, size)), SETTLED)[0], weights[size:])
