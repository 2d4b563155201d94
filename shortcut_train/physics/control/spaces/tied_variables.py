"""The solver's variables for protocols in which some controls follow from the others."""

from collections.abc import Callable

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.base import Variables
from shortcut_train.physics.control.spaces.variables import KnotVariables, off_the_bounds


class TiedVariables(Variables):
    """The independent ones among the `free` variables. The bounds of the others become bounds or constraints."""

    def __init__(self, free: Variables, tied: Callable[[Array], Array], independent: Array) -> None:
        self._free = free
        self._tied = tied
        self.units = free.units
        self.kept = free.of(independent * free.units) != 0
        self.kept[0] |= not self.kept.any()  # a solver needs a variable, even one that does nothing
        self.count = int(self.kept.sum())
        # All the free variables are `_origin` + `_slopes` @ x.
        self._origin = free.of(self.values(np.zeros(self.count)))
        self._slopes = np.transpose([free.of(self.values(axis)) - self._origin for axis in np.eye(self.count)])
        followed = np.count_nonzero(self._slopes, axis=1)
        self.constrained = followed > 1  # the free variables whose bounds are no bounds on these
        self.low = free.low[self.kept]
        self.high = free.high[self.kept]
        for index in np.flatnonzero((followed == 1) & ~self.kept).tolist():
            self._take_over_bounds(index)

    def _take_over_bounds(self, index: int) -> None:
        """From the free variable with this `index`, which follows a single one of these."""
        (leader,) = np.flatnonzero(self._slopes[index])
        bounds = np.array([self._free.low[index], self._free.high[index]])
        low, high = np.sort((bounds - self._origin[index]) / self._slopes[index, leader])
        self.low[leader] = min(max(self.low[leader], low), self.high[leader])
        self.high[leader] = max(min(self.high[leader], high), self.low[leader])

    def of(self, values: Array) -> Array:
        return self._free.of(values)[self.kept]

    def values(self, x: Array) -> Array:
        whole = np.zeros(self._free.count)
        whole[self.kept] = x[: self.count]
        return self._tied(self._free.values(whole))

    def gather(self, by_value: Array) -> Array:
        """The steps have made the derivatives by the independent values total ones."""
        return self._free.gather(by_value)[self.kept]

    def constraints(self, x: Array) -> tuple[Array, Array]:
        whole = self._origin + self._slopes @ x
        slacks, jacobian = self._free.constraints(whole)
        above = (whole - self._free.low)[self.constrained]
        below = (self._free.high - whole)[self.constrained]
        slopes = self._slopes[self.constrained]
        return np.concatenate([slacks, above, below]), np.vstack([jacobian @ self._slopes, slopes, -slopes])

    def movable(self, values: Array) -> Array:
        held = ~self._free.movable(values)
        return np.count_nonzero(self._slopes[held], axis=0) == 0


class PinnedVariables(KnotVariables):
    """Tied variables that have only bounds, in the form that Newton's method takes. The dependent ones stay at 0."""

    def __init__(self, free: KnotVariables, tied: TiedVariables) -> None:
        self._all = free
        self._tied = tied
        super().__init__(free._space, free.units, free._follows)
        self.low = self._spread_out(tied.low)
        self.high = self._spread_out(tied.high)
        self.free = self.high - self.low > 1e-9

    def _spread_out(self, of_the_kept: Array) -> Array:
        of_all = np.zeros(self._all.count, dtype=of_the_kept.dtype)
        of_all[self._tied.kept] = of_the_kept
        return of_all

    def of(self, values: Array) -> Array:
        return self._spread_out(self._tied.of(values))

    def values(self, x: Array) -> Array:
        return self._tied.values(x[: self.count][self._tied.kept])

    def gather(self, by_value: Array) -> Array:
        return self._all.gather(by_value)

    def duration(self, x: Array) -> float:
        return self._all.duration(x)

    def movable(self, values: Array) -> Array:
        return self._spread_out(self._tied.movable(values))

    def inside(self, values: Array) -> Array:
        return off_the_bounds(self.of(values), self.low, self.high)
