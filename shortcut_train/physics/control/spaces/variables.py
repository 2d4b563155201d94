"""The variables of a space in which each value is free by itself, and the limits on them as slacks.

Each limit then joins at most two neighbouring rows, so the Hessian keeps the structure that Newton's method needs for
a time that is linear in the steps.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.base import ControlSpace, Variables

PUSH = 1e-2  # how far inside its limits a start is moved, in units


class Slacks(NamedTuple):
    """Numbers that must stay above 0.

    Each is `offset` + `sign` × (x[`later`] − x[`earlier`]) + `rate` × the duration. The index −1 reads 0.
    """

    later: Array
    earlier: Array
    sign: Array
    offset: Array
    rate: Array

    @classmethod
    def join(cls, parts: list["Slacks"]) -> "Slacks":
        filled = (np.broadcast_arrays(*part) for part in parts)
        return cls(*map(np.concatenate, zip(*filled, strict=True)))

    @classmethod
    def of(
        cls, later: Array, earlier: Array | int, sign: float, offset: Array | float, rate: Array | float = 0.0
    ) -> "Slacks":
        return cls(later, *map(np.asarray, (earlier, sign, offset, rate)))

    def linear_part(self, x: Array) -> Array:
        x = np.append(x, 0)
        return self.sign * (x[self.later] - x[self.earlier])


class KnotVariables(Variables):
    """x is the controls' values over their units, row after row. That makes `banded` variables, of the `shape`."""

    def __init__(self, space: ControlSpace, units: Array, follows: Array) -> None:
        """`follows` (rows,) says which rows a slew limit ties to the row before. Row 0 follows the last."""
        self._space = space
        self._follows = follows
        self.units = units
        self.shape = len(space.straight), len(space.limits.names)
        self.banded = self.shape[0] * self.shape[1]
        self.low = self.of(space.limits.lowest)
        self.high = self.of(space.limits.highest)
        self.count = len(self.low)
        self.free = self.high - self.low > 1e-9  # a slew limit may leave no choice

    def of(self, values: Array) -> Array:
        return (values / self.units).ravel()

    def values(self, x: Array) -> Array:
        return x[: self.banded].reshape(self.shape) * self.units

    def gather(self, by_value: Array) -> Array:
        return by_value[:, : self.shape[1]].reshape(self.banded, -1)

    def duration(self, x: Array) -> float:
        """What multiplies the `rate` of the slacks. It is not needed unless it is one of the variables."""
        return 0.0

    # Limits

    def bound_slacks(self) -> list[Slacks]:
        free = np.flatnonzero(self.free)
        return [Slacks.of(free, -1, 1.0, -self.low[free]), Slacks.of(free, -1, -1.0, self.high[free])]

    def slew_slacks(self) -> list[Slacks]:
        """The limits next to a fixed value are among the bounds already."""
        if not self._space.limits.slew_limited:
            return []
        later, earlier, tied = self._neighbours()
        tied = tied & self.free[later] & self.free[earlier]
        most = np.tile(self._space.limits.max_change / self.units, (self.shape[0], 1))
        return [Slacks.of(later[tied], earlier[tied], sign, most[tied]) for sign in (1.0, -1.0)]

    def _neighbours(self) -> tuple[Array, Array, Array]:
        """Of the `shape`: each value's index, that of the one before it, and whether a slew limit ties the two."""
        rows, controls = self.shape
        index = np.arange(self.banded).reshape(self.shape)
        limited = np.isfinite(self._space.limits.max_change[:controls])
        return index, np.roll(index, 1, axis=0), limited & self._follows[:, None] & (rows > 1)

    @cached_property
    def _slew_rows(self) -> tuple[Slacks, Array]:
        """All slew limits, and the matrix of their linear parts."""
        slacks = Slacks.join([Slacks.of(np.zeros(0, dtype=int), -1, 1.0, 0.0), *self.slew_slacks()])
        axes = np.eye(self.count + 1, self.count)
        return slacks, slacks.sign[:, None] * (axes[slacks.later] - axes[slacks.earlier])

    def constraints(self, x: Array) -> tuple[Array, Array]:
        slacks, matrix = self._slew_rows
        by_duration = slacks.rate * self.duration(x)
        jacobian = matrix.copy()
        jacobian[:, -1] += by_duration * self.units[-1]
        return slacks.offset + matrix @ x + by_duration, jacobian

    def movable(self, values: Array) -> Array:
        return movable_values(self._space, values).ravel()

    def inside(self, values: Array) -> Array:
        """An x near that of allowed values, with some slack at each limit."""
        return self.of(values_inside(self._space, values, self.units))


def movable_values(space: ControlSpace, values: Array) -> Array:
    """Which of the values lie on no bound and no slew limit."""
    limits = space.limits
    movable = (values > limits.lowest) & (values < limits.highest)
    if limits.slew_limited:
        tight = np.abs(np.diff(values, axis=0)) > (1 - 1e-6) * limits.max_change
        movable[1:] &= ~tight
        movable[:-1] &= ~tight
    return movable


def values_inside(space: ControlSpace, values: Array, units: Array) -> Array:
    """A control with a slew limit moves towards a central protocol, and any other just off its bounds."""
    limits = space.limits
    scaled = values / units
    low = limits.lowest / units
    high = limits.highest / units
    to_centre = (space.project(space.straight) / units + (low + high) / 2) / 2 - scaled
    towards_centre = scaled + PUSH * to_centre / np.maximum(np.abs(to_centre).max(axis=0), 1)
    return units * np.where(np.isfinite(limits.max_change), towards_centre, off_the_bounds(scaled, low, high))


def off_the_bounds(x: Array, low: Array, high: Array) -> Array:
    """Far from 0, a push must be larger than the rounding of the bound."""
    push = np.minimum(PUSH, PUSH * (high - low))
    above_low, below_high = (np.maximum(push, 1e-12 * np.abs(bound)) for bound in (low, high))
    return np.minimum(np.maximum(x, low + above_low), high - below_high)
