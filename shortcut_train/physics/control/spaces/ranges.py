"""The values that a problem's controls may take, and the part of those in which to look first."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.base import ControlledProblem

_SHARES = np.append(0, np.geomspace(1e-9, 1, 91))  # of the way to a bound
_WORTH_NARROWING = 3.0  # a range that is less than this many times as wide is kept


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
        return self._with_forms_within(self._search() if self._search else self.bounds)

    def _with_forms_within(self, searched: Array) -> Array:
        """A form's parameter is searched only as far as it keeps the form near the values that are searched."""
        problem = self._problem
        names = list(problem.controls)
        forms = problem.forms
        narrow = searched.copy(order="K")
        for name, guess in problem.first_guesses.items():
            column = names.index(name)
            tried = guess + _SHARES * (searched[:, column, None] - guess)  # (2, shares): towards both bounds
            near = np.ones(tried.shape, dtype=bool)
            for form in forms:
                low, high = searched[:, names.index(form.name)]
                changes = form.at(form.grid.shares, {name: tried}) - form.at(form.grid.shares)
                near &= np.abs(changes).max(axis=-1) <= high - low
            reach = tried[[0, 1], np.logical_and.accumulate(near, axis=1).sum(axis=1) - 1]
            if 0 < _WORTH_NARROWING * np.ptp(reach) < np.ptp(searched[:, column]):
                narrow[:, column] = reach
        return narrow

    @cached_property
    def _ends(self) -> Array:
        """Where the problem states none, both are just some values: the middle of the `search_bounds`."""
        stated = self._problem.control_ends
        return stated if len(stated) else np.tile(self._search_bounds.mean(axis=0), (2, 1))
