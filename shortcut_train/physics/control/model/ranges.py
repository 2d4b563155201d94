"""The values that a problem's controls may take, and the part of those in which to look first."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.base import ControlledProblem


class ControlRanges:
    """Each property gives a new array, whose last axis is that of the controls."""

    def __init__(self, problem: ControlledProblem, search: Callable[[], Array] | None = None) -> None:
        """`search` finds the `search_bounds`. Without it they are the bounds."""
        self._problem = problem
        self._search = search

    @property
    def bounds(self) -> Array:
        """(2, controls): the lowest values, and the highest."""
        return np.array([control.bounds for control in self._problem.controls.values()]).T

    @property
    def search_bounds(self) -> Array:
        """The part of the `bounds` in which to look first."""
        return self._search_bounds.copy(order="K")

    @property
    def initial(self) -> Array:
        return self._ends[0].copy()

    @property
    def final(self) -> Array:
        return self._ends[1].copy()

    @cached_property
    def _search_bounds(self) -> Array:
        return self._search() if self._search else self.bounds

    @cached_property
    def _ends(self) -> Array:
        """Where the problem states none, both are just some values: the middle of the `search_bounds`."""
        stated = self._problem.control_ends
        return stated if len(stated) else np.tile(self._search_bounds.mean(axis=0), (2, 1))
