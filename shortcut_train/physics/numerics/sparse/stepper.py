"""A `Stepper` carries a state over one unit of time, and gives the derivatives of that by the generator's coefficients.

A state is followed by its flows so far, (width,). Derivatives are those of the discrete method, and so exact for it.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.sparse.generator import OWN, Generator

_MOST_DOUBLINGS = 7  # beyond these the coefficients have a kink, and the replay judges what that costs
_ROUNDING = 2e-15  # of the probability that flows in all


@dataclass(frozen=True)
class Precision:
    tail: float  # the share of a series that may be left out
    error: float  # that is allowed in one unit of time; with infinity, the fewest pieces are taken unchecked
    apart: Callable[[Array, Array], float]  # how far two states are apart, on the scale of that error


class Memory:
    """How many more numbers a forward pass may keep. The backward pass computes the rest again."""

    def __init__(self, numbers: int) -> None:
        self._left = numbers

    def take(self, numbers: int) -> bool:
        fits = numbers <= self._left
        self._left -= fits * numbers
        return fits


class Stepper(ABC):
    """`coefficients` (nodes, classes, columns) are those at the nodes of polynomials.py. It takes equal `pieces`."""

    def __init__(self, generator: Generator, coefficients: Array, speed: float, precision: Precision) -> None:
        """`speed` is the generator's, with these coefficients."""
        self.generator = generator
        self.coefficients = coefficients
        self.speed = speed
        self.precision = precision
        self.pieces = self._fewest_pieces()
        self._start = np.zeros(0)

    @abstractmethod
    def _fewest_pieces(self) -> int: ...

    @abstractmethod
    def follow(self, state: Array, memory: Memory | None = None) -> Array:
        """The state afterwards. This settles the pieces, and is what `pull_back` refers to."""

    @abstractmethod
    def carry(self, states: Array) -> Array:
        """The same for `states` (width, lanes), in the pieces that it has."""

    @abstractmethod
    def pull_back(self, costate: Array) -> tuple[Array, Array]:
        """From the `costate` afterwards, the one before; and the derivatives by the coefficients."""

    def with_coefficients(self, coefficients: Array) -> Self:
        """For slightly other ones, in the same pieces, so that the difference of the two is smooth."""
        other = copy.copy(self)
        other.coefficients = coefficients
        return other


class Doubling(Stepper):
    """A method of fixed order, whose pieces are doubled until that no longer matters."""

    gain: ClassVar[float]  # the least factor by which a doubling then lowers the error
    _is_checked = False

    def follow(self, state: Array, memory: Memory | None = None) -> Array:
        self._start = state
        self.pieces //= 1 + self._is_checked
        fine = self.carry(state[:, None])[:, 0]
        if self.precision.error == np.inf:
            return fine
        self._is_checked = True
        leaving = -self.generator.of_each_source(self.coefficients[..., OWN].min(axis=0))
        for _ in range(_MOST_DOUBLINGS):
            coarse = fine
            self.pieces *= 2
            fine = self.carry(state[:, None])[:, 0]
            rounding = _ROUNDING * leaving @ np.abs(fine[: len(leaving)])
            if self.precision.apart(coarse, fine) <= self.gain * self.precision.error + rounding:
                break
        return fine

    def carry(self, states: Array) -> Array:
        for piece in range(self.pieces):
            states = self._across(piece, states)
        return states

    def pull_back(self, costate: Array) -> tuple[Array, Array]:
        starts = [self._start[:, None]]
        for piece in range(self.pieces - 1):
            starts.append(self._across(piece, starts[-1]))
        slopes = np.zeros_like(self.coefficients)
        for piece in reversed(range(self.pieces)):
            costate, by_stage = self._back_across(piece, starts.pop(), costate)
            weights = self._interpolation(piece).T / self.pieces
            slopes += (weights @ by_stage.reshape(len(by_stage), -1)).reshape(slopes.shape)
        return costate, slopes

    def _at_the_stages(self, piece: int) -> Array:
        """The coefficients (stages, classes, columns), for one piece as the unit of time."""
        weights = self._interpolation(piece) / self.pieces
        nodes, *shape = self.coefficients.shape
        return (weights @ self.coefficients.reshape(nodes, -1)).reshape(-1, *shape)

    @abstractmethod
    def _interpolation(self, piece: int) -> Array:
        """(stages, nodes)."""

    @abstractmethod
    def _across(self, piece: int, states: Array) -> Array: ...

    @abstractmethod
    def _back_across(self, piece: int, start: Array, costate: Array) -> tuple[Array, Array]:
        """From a `start` (width, 1). The derivatives are by what `_at_the_stages` gives."""
