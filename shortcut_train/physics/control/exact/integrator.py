"""How a state is carried through the steps. `arguments` are those of all steps, (steps, p)."""

import typing
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.parts import Parts, PartsAtFixedTimes
from shortcut_train.physics.control.program import Accuracy
from shortcut_train.physics.control.spaces.steps import Steps
from shortcut_train.physics.numerics.dynamics import Dynamics, apply_maps
from shortcut_train.physics.numerics.stencil import Stencil
from shortcut_train.physics.numerics.tangents import StepMaps, Tangents, tangents

_COARSER = 2.5  # times what is needed, which the doubling of pieces makes up for
EFFORT_WITHOUT_MAPS = 256  # a state whose maps cannot be built takes about as long as a dense one of this size


class PreparedSteps(typing.Protocol):
    """The steps of a batch of protocols, ready to be applied to many states in turn."""

    def paths(self, starts: Array) -> Array:
        """The `starts` (batch, size) and the states after each step, with their flows: (batch, steps + 1, width)."""

    def pull_back(self, step: int, costate: Array) -> Array:
        """From one `costate` (width,) after that step, to those before it: (batch, size)."""


@dataclass(frozen=True, eq=False)
class Integrator:
    """The dynamics' own step, which is an exact exponential for a quantum or Markov system."""

    dynamics: Dynamics
    steps: Steps
    accuracy: Accuracy = field(default_factory=Accuracy)
    cuts: Array = field(default_factory=lambda: np.zeros(0), kw_only=True)  # of ramps, as shares of the duration
    fixed_times: Array = field(default_factory=lambda: np.zeros(0), kw_only=True)  # which take the place of the cuts
    has_maps: ClassVar[bool] = True  # False if a step's map is too large to be built
    advances_by_maps: ClassVar[bool] = False  # whether moving one state costs as much as building the step's map

    is_for_many_levels: ClassVar[bool] = False  # of a quantum system

    def effort(self, start: Array, arguments: Callable[[], Array]) -> int:
        """That of a `Landscape`, for protocols like the one that has these `arguments`."""
        return self.dynamics.base.size if self.has_maps else EFFORT_WITHOUT_MAPS

    @cached_property
    def parts(self) -> Parts:
        if len(self.fixed_times):
            return PartsAtFixedTimes.at(self.steps.rows, self.fixed_times)
        return Parts.of(self.steps.lengths, self.cuts)

    def with_cuts(self, needed: Array) -> Self:
        """It is itself unless one of the parts between the `needed` cuts is far shorter than what it has there."""
        edges = np.append(0, self.steps.lengths.cumsum()) / self.steps.lengths.sum()
        old = np.union1d(edges, self.cuts)
        new = np.union1d(edges, needed)
        covering = np.diff(old)[(old.searchsorted((new[1:] + new[:-1]) / 2) - 1).clip(0, len(old) - 2)]
        is_fine = np.all(covering <= _COARSER * np.diff(new)) and bool(len(self.cuts)) >= bool(len(needed))
        return self if is_fine else replace(self, cuts=needed)

    def sequence(self, arguments: Array, *, reused: bool = False) -> PreparedSteps:
        """The steps of a batch of protocols (batch, steps, p). Only an integrator without maps needs this."""
        raise NotImplementedError

    def advance(self, states: Array, arguments: Array, step: int) -> Array:
        """That step of `states` (batch, width), each with its own `arguments` (batch, p)."""
        return self.dynamics.step(states, *self.steps.resolve(arguments, step))

    def evolve(self, start: Array, arguments: Array) -> Array:
        """The ends (batch, width) of a batch of protocols."""
        points, lengths = self.steps.resolve_all(arguments)
        lead = self.steps.lead
        return self.dynamics.evolve(start, points[:, lead:], self.steps.lengths_of_batch(lengths[:, lead:]))

    def path(self, start: Array, arguments: Array) -> Array:
        """The state and its flows before the first step and after each, (steps + 1, width)."""
        states = [self.dynamics.without_flows(start, 1)]
        for step, row in enumerate(arguments):
            states.append(self.advance(states[-1], row[None], step) if self.steps.lengths[step] else states[-1])
        return np.concatenate(states)

    def step_maps(self, arguments: Array, start: Callable[[], Array]) -> StepMaps:
        """For protocols like this one, from about that `start`."""
        return lambda rows, steps: self.dynamics.maps(*self.steps.resolve(rows, steps))

    def refitted(self, step_maps: StepMaps, needed: StepMaps) -> StepMaps | None:
        """Maps that are as fine as both; None if the first are."""
        return None

    def end(self, start: Array, arguments: Array, step_maps: StepMaps) -> Array:
        return apply_maps(start, step_maps(arguments, np.arange(len(arguments))))[-1]

    def exact_end(self, start: Array, arguments: Array) -> Array:
        return self.end(start, arguments, self.step_maps(arguments, lambda: start))

    def tangents(self, start: Array, stencil: Stencil, step_maps: StepMaps) -> Tangents:
        return tangents(step_maps, start, stencil, self.dynamics.width)

    def on_steps(self, steps: Steps) -> Self:
        return replace(self, steps=steps)

    def rough(self) -> Self:
        """One that is good enough to compare starts."""
        return self

    def in_shorter_pieces(self) -> Self:
        """It is itself unless its pieces are fixed beforehand, and so may be far too long for some protocols."""
        return self

    def exact(self) -> Self:
        return self

    def for_learning(self, start: Array, probe: Array) -> "Integrator":
        """The cheapest whose `advance` and `evolve` are good enough to learn with, judged on the arguments `probe`."""
        return self
