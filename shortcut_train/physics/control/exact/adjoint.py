"""What the integrators share that build no step's map, and take all derivatives from one backward pass."""

import typing
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.integrator import Integrator
from shortcut_train.physics.numerics.stencil import Stencil
from shortcut_train.physics.numerics.tangents import StepMaps


class AdjointEpisode(typing.Protocol):
    """One protocol, forwards and backwards. `follow` comes first, and the rest refers to its last call."""

    @property
    def path(self) -> Array:
        """(steps + 1, width)."""

    def follow(self, start: Array, *, keep: bool = False) -> Array:
        """The end. To `keep` what it computes on the way spares the backward pass from doing so again."""

    def pull_back(self, costate: Array) -> Array:
        """From the `costate` of the end (width,), that of the start."""

    def gradients(self, stencil: Stencil, weights: Array) -> Array:
        """(steps, p, k): of the linear functions of the end that have these `weights` (width, k)."""

    def end_slopes(self, stencil: Stencil) -> Array:
        """(steps, p, width): of the whole end."""


@dataclass(frozen=True, eq=False)
class AdjointIntegrator(Integrator, ABC):
    is_for_learning: bool = False
    keeps_all_digits: bool = False  # for a cycle, whose fixed point magnifies the error of a period

    has_maps = False

    @abstractmethod
    def episode(self, arguments: Array) -> AdjointEpisode: ...

    @property
    def lasting_steps(self) -> Array:
        """The numbers of the steps that take any time. The one that only sets a first knot takes none."""
        return np.flatnonzero(self.steps.lengths)

    def end(self, start: Array, arguments: Array, step_maps: StepMaps) -> Array:
        return self.exact_end(start, arguments)

    def evolve(self, start: Array, arguments: Array) -> Array:
        return np.array([self.exact_end(start, protocol) for protocol in arguments])

    def for_learning(self, start: Array, probe: Array) -> Self:
        return replace(self, is_for_learning=True)
