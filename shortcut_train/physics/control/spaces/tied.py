"""The protocols of another space whose rows each keep to a manifold of the controls."""

from collections.abc import Callable
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.base import ControlSpace, Variables
from shortcut_train.physics.control.spaces.manifolds import Manifolds
from shortcut_train.physics.control.spaces.shaped.on_manifolds import OnManifolds
from shortcut_train.physics.control.spaces.shaped.variables import ShapedVariables
from shortcut_train.physics.control.spaces.tied_variables import PinnedVariables, TiedVariables
from shortcut_train.physics.control.spaces.variables import KnotVariables
from shortcut_train.physics.problem.protocol import Protocol

_MOST_PROJECTIONS = 60


class TiedSpace(ControlSpace):
    """Its steps tie their own arguments, so derivatives are taken along the manifolds, and never across them."""

    def __init__(self, free: ControlSpace, manifolds: Manifolds, numbers: Array) -> None:
        """`numbers` (rows,) are those of the rows' manifolds. A row that slew limits keep from its own stays free."""
        self._free = free
        self._manifolds = manifolds
        self._count = len(free.limits.names)
        self.limits = free.limits
        self.numbers = np.where(self._within_reach(numbers), numbers, 0)
        self.steps = free.steps.with_ties(self._tied_arguments)
        self.straight = self.project(free.straight)

    def _within_reach(self, numbers: Array) -> Array:
        bounds = np.array([self.limits.lowest, self.limits.highest])[..., : self._count]
        reached = np.zeros(len(numbers), dtype=bool)
        for number in np.unique(numbers):
            manifold = self._manifolds.all[number]
            reached |= (numbers == number) & manifold.holds(manifold.nearest_within(bounds.mean(axis=0), bounds))
        return reached

    def _mapped(self, function: Callable[[int, Array], Array], values: Array, numbers: Array) -> Array:
        """`values` (..., columns) with `function`(number, controls) in place of their controls."""
        numbers = np.broadcast_to(numbers, values.shape[:-1])
        mapped = np.array(values, dtype=float)
        controls = mapped[..., : self._count]
        for number in np.unique(numbers):
            controls[numbers == number] = function(number, controls[numbers == number])
        return mapped

    def _tied_arguments(self, arguments: Array, steps: Array | int) -> Array:
        knots = np.split(arguments, self.steps.knots, axis=-1)
        tied = [self._mapped(self._manifolds.only_on, knot, self.numbers[steps]) for knot in knots]
        return np.concatenate(tied, axis=-1)

    def tied(self, values: Array) -> Array:
        """With each dependent control at the value that the others give it."""
        return self._mapped(lambda number, row: self._manifolds.all[number].tied(row), values, self.numbers)

    def delivered(self, values: Array) -> Array:
        """The values that do in the free space what these do here."""
        exact = self._mapped(self._manifolds.only_on, values, self.numbers)
        return self._free.project(exact)

    def project(self, values: Array) -> Array:
        """By alternating projections. The result keeps all limits, and is on the manifolds if those allow it."""
        for _ in range(_MOST_PROJECTIONS):
            nearest = self._mapped(lambda number, row: self._manifolds.all[number].nearest(row), values, self.numbers)
            values = self._free.project(nearest)
            if np.allclose(values, nearest, rtol=1e-14, atol=0):
                break
        return self._free.project(self.tied(values))

    @property
    def first_guess(self) -> Array:
        return self.project(self._free.first_guess)

    def resample(self, values: Array) -> Array:
        return self._free.resample(values)

    def fit(self, protocol: Protocol) -> Array:
        return self._free.fit(protocol)

    def protocol(self, values: Array) -> Protocol:
        return self._free.protocol(self.delivered(values))

    def violations(self, protocol: Protocol) -> tuple[str, ...]:
        return self._free.violations(protocol)

    def variables(self, units: Array) -> Variables:
        free = self._free.variables(units)
        if isinstance(free, ShapedVariables):
            return OnManifolds(free, self.tied, self.straight)
        independent = np.ones(self.straight.shape, dtype=bool)
        independent[:, : self._count] = [~self._manifolds.all[number].dependent for number in self.numbers]
        tied = TiedVariables(free, self.tied, independent)
        has_only_bounds = not (self.limits.slew_limited or tied.constrained.any())
        return PinnedVariables(free, tied) if has_only_bounds and isinstance(free, KnotVariables) else tied

    def on_steps(self, steps: int) -> Self:
        free = self._free.on_steps(steps)
        rows = len(self.numbers)
        nearest_rows = np.minimum(free.steps.places(free.steps.rows) * rows, rows - 1).astype(int)
        return type(self)(free, self._manifolds, self.numbers[nearest_rows])

    def narrowed(self) -> Self:
        """A manifold may lie outside the part in which to look first, so this is the space itself."""
        return self
