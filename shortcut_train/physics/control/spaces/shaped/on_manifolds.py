"""The solver's variables in a shaped space whose controls are also tied to one another, as for equal gaps."""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np
import scipy  # which loads its larger parts on first use

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.shaped.variables import DenseVariables, ShapedVariables

_NEGLIGIBLE = 1e-7  # a singular value or a slope, in the values' units


class OnManifolds(DenseVariables):
    """The `free` variables are an origin + N x, where the columns of N span the changes that keep the ties.

    So a dependent control keeps its own limits too. A form is taken as linear in its parameters here.
    """

    def __init__(self, free: ShapedVariables, tied: Callable[[Array], Array], near: Array) -> None:
        """`tied` gives each dependent control the value that follows from the others. The origin is `near` those."""
        self._free = free
        self._tied = tied
        self.units = free.units

        def misses(values: Array) -> Array:
            return ((tied(values) - values) / free.units).reshape(*values.shape[:-2], -1)

        origin = free.of(near)
        values = free.values(origin)
        moves = free.at(origin).slopes.T.reshape(-1, *values.shape) * free.units
        jacobian = (misses(values + moves) - misses(values)).T
        jacobian[np.abs(jacobian) < _NEGLIGIBLE] = 0
        self._origin = origin - np.linalg.lstsq(jacobian, misses(values), rcond=_NEGLIGIBLE)[0]
        basis = scipy.linalg.null_space(jacobian, rcond=_NEGLIGIBLE)
        self._basis = basis if basis.size else np.zeros((free.count, 1))  # a solver needs a variable
        self.count = self._basis.shape[1]
        self.low = np.full(self.count, -np.inf)
        self.high = np.full(self.count, np.inf)
        self.slopes = free.slopes @ self._basis

    def _whole(self, x: Array) -> Array:
        return self._origin + self._basis @ x[: self.count]

    def of(self, values: Array) -> Array:
        return (self._free.of(values) - self._origin) @ self._basis

    def values(self, x: Array) -> Array:
        return self._tied(self._free.values(self._whole(x)))

    def at(self, x: Array) -> Self:
        if self._free.is_linear:
            return self
        here = copy.copy(self)
        here.slopes = self._free.at(self._whole(x)).slopes @ self._basis
        return here

    def constraints(self, x: Array) -> tuple[Array, Array]:
        """The free variables' limits, and the bounds of those that the ties let change."""
        free = self._free
        whole = self._whole(x)
        slacks, jacobian = free.constraints(whole)
        is_bounded = np.isfinite(free.low) & (np.abs(self._basis).max(axis=1) > _NEGLIGIBLE)
        slopes = self._basis[is_bounded]
        above = (whole - free.low)[is_bounded]
        below = (free.high - whole)[is_bounded]
        return np.concatenate([slacks, above, below]), np.vstack([jacobian @ self._basis, slopes, -slopes])
