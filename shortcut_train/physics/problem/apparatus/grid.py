"""The equally spaced knots of ramps, and all that differs between those of a protocol with two ends and a cycle's."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from shortcut_train.physics.arrays import Array


@dataclass(frozen=True)
class Grid:
    """The knots of a protocol with two ends. Its duration lies between the `shortest` and the `longest`."""

    steps: int
    shortest: float
    longest: float

    periods: ClassVar[float] = 0.5  # of the slowest wave within the duration

    @property
    def shares(self) -> Array:
        """(rows,): the share of the duration at each knot."""
        return np.arange(self.steps + 1) / self.steps

    @property
    def before(self) -> Array:
        """(rows,): the knot from which a ramp leads to each. The first has none, and stands for itself."""
        return np.append(0, np.arange(self.steps))

    @property
    def inner(self) -> Array:
        """The knots that are at no end."""
        return np.arange(1, self.steps)

    def waves(self, count: int, shares: Array) -> Array:
        """(shares, waves): the functions sin(kπt/τ) for k ≤ `count`."""
        inside = (shares > 0) & (shares < 1)
        return np.sin(np.pi * np.outer(shares, np.arange(1, count + 1))) * inside[:, None]

    def steps_for(self, waves: int) -> int:
        """The fewest whose knots tell so many waves apart."""
        return waves + 1

    def line(self, first: float, last: float, shares: Array) -> Array:
        """What is left of a control with these ends when its waves are taken away."""
        return np.where(shares < 1, first + shares * (last - first), last)


@dataclass(frozen=True)
class ClosedGrid(Grid):
    """The knots of a cycle, whose last ramp leads back to the first knot."""

    periods = 1.0

    @property
    def shares(self) -> Array:
        return np.arange(self.steps) / self.steps

    @property
    def before(self) -> Array:
        return np.roll(np.arange(self.steps), 1)

    @property
    def inner(self) -> Array:
        return np.arange(self.steps)

    def waves(self, count: int, shares: Array) -> Array:
        """A constant, and the cosine and the sine of 2πkt/τ for k ≤ `count`."""
        phases = 2 * np.pi * np.outer(shares, np.arange(1, count + 1))
        return np.column_stack([np.ones(len(shares)), np.cos(phases), np.sin(phases)])

    def steps_for(self, waves: int) -> int:
        return 2 * waves

    def line(self, first: float, last: float, shares: Array) -> Array:
        return np.full(len(shares), (first + last) / 2)
