"""The usual spaces: each value of each control is free, within its bounds and its slew limit."""

import copy
from abc import abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.base import ControlSpace, Limits
from shortcut_train.physics.control.spaces.ranges import ControlRanges
from shortcut_train.physics.control.spaces.steps import Steps
from shortcut_train.physics.control.spaces.variables import KnotVariables
from shortcut_train.physics.control.spaces.violations import violations_of
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.protocol import Protocol


class Knots(ControlSpace):
    """What protocols with two ends and cycles share."""

    period: int | None = None  # the share of the duration after which the values repeat

    def __init__(
        self, problem: ControlledProblem, ranges: ControlRanges, steps: Steps, *, narrow: bool = False
    ) -> None:
        """If `narrow`, the search bounds take the place of the bounds."""
        self.problem = problem
        self.steps = steps
        self.max_slew = np.array([control.max_slew or np.inf for control in problem.controls.values()])
        self._ranges = ranges
        self._rows = len(steps.lengths)
        self._low, self._high = ranges.search_bounds if narrow else ranges.bounds
        self._slew_limited = bool(np.isfinite(self.max_slew).any())
        self.straight = self._straight()
        self.limits = self._limits(problem.duration)

    @abstractmethod
    def _straight(self) -> Array: ...

    @abstractmethod
    def _reach(self, max_change: Array) -> tuple[Array, Array]:
        """The `lowest` and the `highest` values of each row."""

    @property
    @abstractmethod
    def shortest_duration(self) -> float:
        """The least time in which the slew limits allow any protocol."""

    @property
    def follows(self) -> Array:
        """(rows,): which rows a slew limit ties to the row before. Row 0 follows the last."""
        return (np.arange(self._rows) > 0) | bool(self.period)

    def _limits(self, duration: Array | float) -> Limits:
        max_change = self.max_slew * duration / self.steps.intervals
        names = tuple(self.problem.controls)
        ends = self._ranges.initial, self._ranges.final
        return Limits(names, self._low, self._high, *ends, max_change, *self._reach(max_change))

    def in_duration(self, duration: Array | float) -> Self:
        """With what the slew limits allow in that time. Durations (..., 1) give a batch of spaces, to `project` on."""
        if not self._slew_limited:
            return self
        other = copy.copy(self)
        other.limits = self._limits(duration)
        return other

    def project(self, values: Array) -> Array:
        if not self._slew_limited and values.ndim < 3:
            return np.minimum(np.maximum(values, self._low), self._high)
        allowed = np.empty_like(values, dtype=float)
        if not self._slew_limited:
            # One control at a time, since NumPy broadcasts slowly along a short last axis.
            for control, bounds in enumerate(zip(self._low, self._high, strict=True)):
                values[..., control].clip(*bounds, out=allowed[..., control])
            return allowed
        previous = self.limits.initial
        for row in range(values.shape[-2]):
            previous = self.project_row(values[..., row, :], row, previous, allowed[..., 0, :])
            allowed[..., row, :] = previous
        return allowed

    def _within_row(self, values: Array, row: int) -> Array:
        return np.minimum(np.maximum(values, self.limits.lowest[row]), self.limits.highest[row])

    def resample(self, values: Array) -> Array:
        given = self.steps.places(len(values))
        wanted = self.steps.places(self._rows)
        return np.column_stack([np.interp(wanted, given, column, period=self.period) for column in values.T])

    def fit(self, protocol: Protocol) -> Array:
        return self.steps.fit(protocol.stretched_to(self.problem), self.problem.duration)

    def protocol(self, values: Array) -> Protocol:
        return self.steps.protocol(self.limits.names, values, self.problem.duration)

    def violations(self, protocol: Protocol) -> tuple[str, ...]:
        return violations_of(protocol, self.problem, self._time_for_jumps(protocol.durations))

    def _time_for_jumps(self, lengths: Array) -> Array:
        """(steps + 1,): the time that the jump at each edge may take. Between two steps it is their mean length."""
        return np.concatenate([lengths[:1], (lengths[1:] + lengths[:-1]) / 2, lengths[-1:]])

    def variables(self, units: Array) -> KnotVariables:
        return KnotVariables(self, units, self.follows)

    def on_steps(self, steps: int) -> Self:
        return type(self)(self.problem, self._ranges, self.steps.on_equal_steps(steps, self.problem.duration))

    def narrowed(self) -> Self:
        return self._narrowed

    @cached_property
    def _narrowed(self) -> Self:
        if np.array_equal(self._ranges.search_bounds, [self._low, self._high]):
            return self
        return type(self)(self.problem, self._ranges, self.steps, narrow=True)


class OpenKnots(Knots):
    """Protocols that lead from the initial controls to the final ones."""

    @property
    def _changes_before(self) -> Array:
        """For each row, how many changes lead to it from the initial controls. As many lead on from the other end."""
        return np.arange(self._rows) + 1 - self.steps.lead

    def _straight(self) -> Array:
        changes = self._changes_before[:, None]
        initial = self._ranges.initial
        return initial + changes / (changes[0] + changes[-1]) * (self._ranges.final - initial)

    def _reach(self, max_change: Array) -> tuple[Array, Array]:
        """A control must have been able to come from `initial`, and must still be able to get to `final`."""
        initial = self._ranges.initial
        final = self._ranges.final
        travel = np.multiply.outer(np.maximum(self._changes_before, 1e-300), max_change)  # 0 × ∞ is no limit
        lowest = np.maximum(self._low, np.maximum(initial - travel, final - travel[::-1]))
        highest = np.minimum(self._high, np.minimum(initial + travel, final + travel[::-1]))
        return lowest, np.maximum(highest, lowest)

    @property
    def shortest_duration(self) -> float:
        slowest = np.max(np.abs(self._ranges.final - self._ranges.initial) / self.max_slew)
        changes = self._changes_before[0] + self._changes_before[-1]
        return float(slowest * self.steps.intervals / changes)

    @property
    def first_guess(self) -> Array:
        return self.project(np.tile(self.limits.final, (self._rows, 1)))

    def project_row(self, wished: Array, row: int, previous: Array, first: Array | None = None) -> Array:
        if self._slew_limited:
            wished = _near(wished, previous, self.limits.max_change)
        return self._within_row(wished, row)


class ClosedKnots(Knots):
    """Protocols that repeat, so that the last row leads back to the first."""

    period = 1

    def _straight(self) -> Array:
        """To stand still is a stationary point, so the plainest cycle swings, each control at its own phase."""
        times = (np.arange(self._rows)[:, None] + 0.3) / self._rows
        phases = 2 * np.pi * (times - np.arange(len(self._low)) / 4)
        widths = np.ptp(self._ranges.search_bounds, axis=0)
        swings = np.minimum(widths / 4, self.max_slew * self.problem.duration / 8)
        return self._ranges.initial + swings * np.cos(phases)

    def _reach(self, max_change: Array) -> tuple[Array, Array]:
        return np.tile(self._low, (self._rows, 1)), np.tile(self._high, (self._rows, 1))

    @property
    def shortest_duration(self) -> float:
        return 0.0

    @property
    def first_guess(self) -> Array:
        return self.straight

    def project_row(self, wished: Array, row: int, previous: Array, first: Array | None = None) -> Array:
        if self._slew_limited and row:
            assert first is not None
            wished = _near(wished, first, (self._rows - row) * self.limits.max_change)
            wished = _near(wished, previous, self.limits.max_change)
        return self._within_row(wished, row)

    def _time_for_jumps(self, lengths: Array) -> Array:
        times = super()._time_for_jumps(lengths)
        times[[0, -1]] = (lengths[0] + lengths[-1]) / 2
        return times


def _near(values: Array, centre: Array, most: Array) -> Array:
    return np.minimum(np.maximum(values, centre - most), centre + most)
