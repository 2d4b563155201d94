"""The equally spaced knots of a protocol, and all that differs between those of ramps, of steps and of a cycle."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from shortcut_train.physics.arrays import Array


@dataclass(frozen=True)
class Grid:
    """The knots of ramps with two ends. Its duration lies between the `shortest` and the `longest`."""

    steps: int
    shortest: float
    longest: float

    most_steps: ClassVar[int] = 10_000
    most_dense_values: ClassVar[int] = 2000  # steps × controls, where refinement works with a dense matrix
    periods: ClassVar[float] = 0.5  # of the slowest wave within the duration
    rows: ClassVar[slice] = slice(None)  # the knots that are rows of a protocol's values

    @property
    def shares(self) -> Array:
        """(knots,): the share of the duration at each knot."""
        return np.arange(self.steps + 1) / self.steps

    @property
    def before(self) -> Array:
        """(knots,): the knot from which a ramp leads to each. The first has none, and stands for itself."""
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
class HeldGrid(Grid):
    """Piecewise-constant controls. Their knots are the initial value, that of each step, and the final value."""

    rows = slice(1, -1)

    @property
    def shares(self) -> Array:
        return np.linspace(0, 1, self.steps + 2)

    @property
    def before(self) -> Array:
        return np.append(0, np.arange(self.steps + 1))

    @property
    def inner(self) -> Array:
        return np.arange(1, self.steps + 1)


@dataclass(frozen=True)
class ClosedGrid(Grid):
    """The knots of a cycle, or the values of its steps. The last leads back to the first."""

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
