"""The solvers' variables, and the limits on them as slacks that must stay above 0."""

from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.knots import Limits


class Variables:
    """x is the controls' values over their units, row after row. A free duration follows as one variable."""

    def __init__(self, limits: Limits, units: Array) -> None:
        self.limits = limits
        self.units = units
        self.free_duration = limits.free_duration
        self.shape = len(limits.straight), len(units) - self.free_duration
        self.values = self.shape[0] * self.shape[1]
        self.count = self.values + self.free_duration
        self.low, self.high = self.of(limits.lowest), self.of(limits.highest)
        self.free = self.high - self.low > 1e-9  # a slew limit may leave no choice

    def of(self, protocol: Array) -> Array:
        x = protocol / self.units
        return np.append(x[:, :-1], x[0, -1]) if self.free_duration else x.ravel()

    def protocol(self, x: Array) -> Array:
        """`x` may go on beyond these variables."""
        values = x[: self.values].reshape(self.shape)
        if self.free_duration:
            values = np.column_stack([values, np.full(len(values), x[self.values])])
        return values * self.units

    def gather(self, by_value: Array) -> Array:
        """The chain rule: derivatives by a protocol's values (rows, columns, k), as those by x (count, k)."""
        own = by_value[:, : self.shape[1]].reshape(self.values, -1)
        return np.vstack([own, by_value[:, -1].sum(axis=0)]) if self.free_duration else own

    def jacobian(self, flat: Array) -> Array:
        """Likewise for (k, rows × columns), as (k, count)."""
        return (
            self.gather(flat.T.reshape(self.shape[0], len(self.units), len(flat))).T
            if len(flat)
            else flat[:, : self.count]
        )

    def duration(self, x: Array) -> float:
        return float(np.exp(x[self.values] * self.units[-1]))


class Slacks(NamedTuple):
    """Each is `offset` + `sign` × (x[`later`] − x[`earlier`]) + `rate` × the free duration. The index −1 reads 0."""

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


def bound_slacks(variables: Variables) -> list[Slacks]:
    free = np.flatnonzero(variables.free)
    return [Slacks.of(free, -1, 1.0, -variables.low[free]), Slacks.of(free, -1, -1.0, variables.high[free])]


def slew_slacks(variables: Variables) -> list[Slacks]:
    """In a fixed duration, those next to a fixed value are among the bounds already."""
    limits = variables.limits
    rows, count = variables.shape
    if not limits.slew_limited:
        return []
    units = variables.units[:count]
    index = np.arange(variables.values).reshape(rows, count)
    free = variables.free[index]
    before = np.roll(index, 1, axis=0)
    applies = limits.slew_applies[:, :count] & (rows > 1)
    most = limits.max_change[:count] / units
    if not variables.free_duration:
        at = applies & free & variables.free[before]
        return [Slacks.of(index[at], before[at], sign, np.tile(most, (rows, 1))[at]) for sign in (1.0, -1.0)]
    at = applies & (free | variables.free[before])
    rates = limits.slew_per_duration / units
    slacks = [Slacks.of(index[at], before[at], sign, 0.0, np.tile(rates, (rows, 1))[at]) for sign in (1.0, -1.0)]
    for row, end in () if limits.cyclic else ((0, limits.initial), (-1, limits.final)):
        at = np.isfinite(rates) & free[row]
        value = end[:count] / units
        slacks += [Slacks.of(index[row, at], -1, sign, -sign * value[at], rates[at]) for sign in (1.0, -1.0)]
    return slacks
