"""The integrators for the ramps of a quantum or Markov system."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.integrator import Integrator
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.program import Accuracy
from shortcut_train.physics.control.spaces.steps import Steps
from shortcut_train.physics.numerics.dynamics import Dynamics, compose
from shortcut_train.physics.numerics.flows import ENTROPY_FLOW
from shortcut_train.physics.numerics.radau import STAGES, fewest_pieces, magnus_stages, pieces_for, ramp_maps
from shortcut_train.physics.numerics.tangents import StepMaps

_ROUGH_STAGES = 3  # order 5
_LEARNING_STATE = 1e-4
_LEARNING_COST = 3e-3  # the allowed error of the final state, and the relative one of Σ


@dataclass(frozen=True)
class _InPieces:
    integrator: Integrator
    pieces: Array  # of each part
    stages: int

    def __call__(self, ramps: Array, steps: Array) -> Array:
        dynamics = self.integrator.dynamics
        parts = self.integrator.parts
        ramps, lengths = self.integrator.steps.resolve(ramps, steps)
        if parts.are_whole_steps:
            return ramp_maps(dynamics, ramps, lengths, self.pieces[steps], self.stages)
        owners, chosen = parts.of_steps(steps)
        maps = ramp_maps(
            dynamics, *parts.ramps(ramps[owners], lengths[owners], chosen), self.pieces[chosen], self.stages
        )
        return _composed(maps, owners)


def _composed(maps: Array, owners: Array) -> Array:
    """One map for each run of `maps` that have the same of the rising `owners`. Neighbours are joined in rounds."""
    while len(owners) > owners[-1] + 1:
        is_early = (np.arange(len(owners)) - owners.searchsorted(owners)) % 2 == 0
        late = np.flatnonzero(~is_early)
        maps[late - 1] = compose(maps[late - 1], maps[late])
        maps = maps[is_early]
        owners = owners[is_early]
    return maps


@dataclass(frozen=True, eq=False)
class Collocation(Integrator):
    """Radau IIA collocation, on as many pieces as make a ramp exact to 1e-10.

    A ramp that passes a degeneracy needs a hundred pieces for that, and one or two to be compared with others.
    """

    precesses: bool = False
    is_rough: bool = False
    advances_by_maps = True

    @classmethod
    def of(cls, model: Model, dynamics: Dynamics, steps: Steps, precesses: bool) -> Self:
        # Each relaxation time adds the rounding error of a generator, in which gains and losses cancel.
        rates = dynamics.generators(np.array([model.points.initial, model.points.final]))
        rounding = 3e-16 * model.problem.duration * float(np.abs(rates.diagonal(axis1=1, axis2=2)).max())
        return cls(dynamics, steps, Accuracy(exact_arrival=1e-8, cost_rounding=rounding), precesses)

    def path(self, start: Array, arguments: Array) -> Array:
        ramps, lengths = self.parts.of_protocol(*self.steps.resolve_all(arguments))
        return pieces_for(self.dynamics, start, ramps, lengths, self.precesses)[1][self.parts.first]

    def step_maps(self, arguments: Array, start: Callable[[], Array]) -> StepMaps:
        arguments, lengths = self.parts.of_protocol(*self.steps.resolve_all(arguments))
        if not self.is_rough:
            return _InPieces(self, pieces_for(self.dynamics, start(), arguments, lengths, self.precesses)[0], STAGES)
        # A few long ramps need several pieces even without precession, and a cycle's fixed point magnifies errors.
        least = 2 if not self.steps.lead else 4 if self.steps.intervals < 8 else 1
        pieces = fewest_pieces(self.dynamics, arguments, lengths, self.precesses)
        return _InPieces(self, np.where(pieces == 1, least, 2 * pieces), _ROUGH_STAGES)

    def refitted(self, step_maps: StepMaps, needed: StepMaps) -> StepMaps | None:
        assert isinstance(step_maps, _InPieces) and isinstance(needed, _InPieces)
        pieces = np.maximum(needed.pieces, step_maps.pieces)
        return None if np.array_equal(pieces, step_maps.pieces) else replace(step_maps, pieces=pieces)

    def exact_end(self, start: Array, arguments: Array) -> Array:
        return super().exact_end(start, arguments) if self.is_rough else self.path(start, arguments)[-1]

    def rough(self) -> Self:
        return self if self.is_rough else replace(self, is_rough=True)

    def exact(self) -> Self:
        return replace(self, is_rough=False) if self.is_rough else self

    def for_learning(self, start: Array, probe: Array) -> Integrator:
        dynamics = self.dynamics
        right = self.path(start, probe)[-1]

        def produced(end: Array) -> Array:
            change = dynamics.entropy(end[: len(start)]) - dynamics.entropy(start)
            return change - dynamics.flows.read(end, ENTROPY_FLOW)

        plain = _FixedPieces(dynamics, self.steps, cuts=self.cuts, fixed_times=self.fixed_times)
        choices = [replace(plain, pieces=2**n, magnus=True) for n in range(4)]
        choices += [replace(plain, pieces=2**n) for n in range(7)]
        for choice in choices:
            end = choice.evolve(start, probe[None])[0]
            close = abs(produced(end) - produced(right)) <= _LEARNING_COST * abs(produced(right)) + 1e-12
            if close and np.abs(end - right)[: len(start) + len(dynamics.flows.further)].max() <= _LEARNING_STATE:
                return choice
        return choices[3]  # Too many precession periods to resolve. Exponentials at least do not damp them.


@dataclass(frozen=True, eq=False)
class _FixedPieces(Integrator):
    """By collocation, or by the commutator-free Magnus method: two exponentials a piece, at 1/6 and 5/6 of it."""

    pieces: int = 1
    magnus: bool = False

    def advance(self, states: Array, arguments: Array, step: int) -> Array:
        ramps, lengths = self.steps.resolve(arguments, step)
        for part in self.parts.of_step(step):
            ramp, length = self.parts.ramps(ramps, lengths, part)
            states = self._across(states, ramp, length) if length.any() else states
        return states

    def _across(self, states: Array, arguments: Array, duration: Array) -> Array:
        if self.magnus:
            for points, lengths in magnus_stages(arguments, duration, self.pieces):
                states = self.dynamics.step(states, points, lengths)
            return states
        count = len(arguments)
        size = self.dynamics.size
        maps = ramp_maps(self.dynamics, arguments, duration, np.full(count, self.pieces), _ROUGH_STAGES)
        after = np.einsum("bu,buv->bv", states[:, :size], maps)
        after[:, size:] += states[:, size:]
        return after

    def evolve(self, start: Array, arguments: Array) -> Array:
        states = self.dynamics.without_flows(start, len(arguments))
        for step in np.flatnonzero(self.steps.lengths).tolist():
            states = self.advance(states, arguments[:, step], step)
        return states


def dense_integrator(model: Model, dynamics: Dynamics, steps: Steps, *, precesses: bool) -> Integrator:
    """The usual one for a dynamics whose generators are matrices: exponentials for steps, and collocation for ramps."""
    if steps.ramped:
        return Collocation.of(model, dynamics, steps, precesses)
    return Integrator(dynamics, steps)
