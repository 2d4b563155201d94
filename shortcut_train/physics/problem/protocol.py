"""A protocol: control values, each constant over an interval of time or ramped across it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from shortcut_train.errors import InputError, suggestion
from shortcut_train.physics.arrays import Array, as_real
from shortcut_train.physics.problem.apparatus.lag import Lag
from shortcut_train.physics.problem.apparatus.restriction import Course
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.large_operators import LARGEST_NUMBER
from shortcut_train.physics.problem.scope import CLOCK, shares_at_ends, shares_at_middles, with_clock

TIME_TOLERANCE = 1e-6  # times may be rounded by this share of the duration


@dataclass(frozen=True, eq=False)
class Protocol:
    """`values[j]` holds from `times[j]` to `times[j + 1]`, with a column for each name in `controls`.

    If there are `ends`, each control runs linearly from `values[j]` to `ends[j]` in that time.
    """

    controls: tuple[str, ...]
    times: Array
    values: Array
    ends: Array | None = None

    def __post_init__(self) -> None:
        names = (self.controls,) if isinstance(self.controls, str) else tuple(self.controls)
        try:
            times = as_real(self.times)
            values = as_real(self.values)
            ends = values if self.ends is None else as_real(self.ends)
        except (TypeError, ValueError) as error:
            raise InputError(f"A protocol's times and values must be arrays of real numbers: {error}.") from None
        values, ends = (table[:, None] if table.ndim == 1 else table for table in (values, ends))
        if times.ndim != 1 or len(times) < 2 or values.shape != (len(times) - 1, len(names)):
            raise InputError(
                f"The protocol has times of shape {times.shape} and values of shape {values.shape}. "
                f"N intervals need N + 1 times, and values of shape (N, {len(names)})."
            )
        if ends.shape != values.shape:
            raise InputError(
                f"The protocol has ends of shape {ends.shape}. Give them that of its values, {values.shape}."
            )
        if not (np.all(np.abs([values, ends]) <= LARGEST_NUMBER) and np.isfinite(times).all()):
            raise InputError("The protocol has a time or a value that is not a finite number.")
        if np.any(np.diff(times) <= 0):
            raise InputError("The protocol's times must rise from each to the next.")
        times.flags.writeable = values.flags.writeable = ends.flags.writeable = False
        for name, value in (("controls", names), ("times", times), ("values", values)):
            object.__setattr__(self, name, value)
        object.__setattr__(self, "ends", None if self.ends is None else ends)

    @classmethod
    def on_equal_steps(cls, problem: ControlledProblem, values: Array) -> Self:
        """`values` are the knots if the problem has ramps. They may have the column of a free duration."""
        duration = problem.duration
        count = len(problem.controls)
        if problem.free_duration and values.shape[1] > count:
            duration = math.exp(values[0, -1])
            values = values[:, :count]
            duration = next((bound for bound in problem.duration_range if abs(duration / bound - 1) < 1e-14), duration)
        if problem.ramped and problem.cyclic:
            values = np.concatenate([values, values[:1]])
        steps = len(values) - problem.ramped
        times = duration * (np.arange(steps + 1) / steps)
        return cls(tuple(problem.controls), times, values[:steps], values[1:] if problem.ramped else None)

    @property
    def ramped(self) -> bool:
        return self.ends is not None

    @property
    def t_start(self) -> Array:
        return self.times[:-1]

    @property
    def t_end(self) -> Array:
        return self.times[1:]

    @property
    def intervals(self) -> Array:
        """(steps, 2): the start and the end of each step."""
        return np.column_stack([self.t_start, self.t_end])

    @property
    def duration(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def durations(self) -> Array:
        return np.diff(self.times)

    def along(self, share: float) -> Array:
        """The controls at this share of each step, (steps, controls)."""
        return self.values if self.ends is None else (1 - share) * self.values + share * self.ends

    @property
    def arguments(self) -> Array:
        """What each step depends on: its values, followed by any ends."""
        return self.values if self.ends is None else np.hstack([self.values, self.ends])

    def clocked(self) -> Self:
        """This protocol with points for values: the controls, followed by the time and the duration."""
        shares = shares_at_middles(self.times) if self.ends is None else shares_at_ends(self.times)
        knots = [with_clock(self.along(side), share, self.duration) for side, share in enumerate(shares)]
        return type(self)((*self.controls, *CLOCK), self.times, *knots)

    def cut_at(self, times: Array) -> Self:
        """The same controls, on steps that also end at these `times`."""
        if not len(times):
            return self
        edges = np.union1d(self.times, times)
        step = self.times.searchsorted(edges[:-1], side="right") - 1
        if self.ends is None:
            return type(self)(self.controls, edges, self.values[step])
        shares = (np.array([edges[:-1], edges[1:]]) - self.times[step]) / self.durations[step]
        values, ends = self.values[step] + shares[..., None] * (self.ends - self.values)[step]
        return type(self)(self.controls, edges, values, np.where(shares[1, :, None] == 1, self.ends[step], ends))

    def as_flat_ramps(self) -> Self | None:
        """These piecewise-constant controls as ramps, along which the time runs. None if they are ramps already."""
        return type(self)(self.controls, self.times, self.values, self.values) if self.ends is None else None

    # Its ends

    def outside(self, problem: ControlledProblem) -> tuple[Array, Array]:
        """The controls or points just before it and just after: the problem's, or in a cycle its own last and first."""
        if problem.cyclic:
            return self.along(1)[-1], self.values[0]
        before, after = problem.control_ends
        if len(self.controls) > len(problem.controls):
            return with_clock(before, 0, self.duration), with_clock(after, 1, self.duration)
        return before, after

    def first_and_last_jump(self, problem: ControlledProblem) -> tuple[Array, Array]:
        """Where the first jump comes from, and where the last goes. A cycle's two are one, which counts at its end."""
        before, after = self.outside(problem)
        return after if problem.cyclic else before, after

    def at_each_time(self, problem: ControlledProblem) -> Array:
        """(steps + 1, columns): the controls just before each of `times`, but after any jump to the final ones."""
        before, after = self.outside(problem)
        return np.vstack([before, self.along(1)[:-1], before if problem.cyclic else after])

    def corners(self, control: str, problem: ControlledProblem) -> tuple[Array, Array]:
        """The times and values of a line from the initial value, through every step, to the final value."""
        index = self.controls.index(control)
        before, after = self.outside(problem)
        steps = np.column_stack([self[control], self.along(1)[:, index]]).ravel()
        return np.repeat(self.times, 2), np.array([before[index], *steps, after[index]])

    # For a problem

    def fitted_to(self, problem: ControlledProblem) -> Self:
        """This protocol with its columns in the problem's order. Refuses one made for another problem."""
        if sorted(self.controls) != sorted(problem.controls):
            raise InputError(
                f"The protocol has the controls {', '.join(self.controls)}, "
                f"but {problem.name} has {', '.join(problem.controls)}."
            )
        duration = problem.duration_for(self.duration)
        if max(abs(self.times[0]), abs(self.times[-1] - duration)) > TIME_TOLERANCE * duration:
            raise InputError(
                f"The protocol runs from t = {self.times[0]:.9g} to {self.times[-1]:.9g}, but {problem.name} "
                f"runs from 0 to {duration:.9g}. Mend the times, or set the problem's duration."
            )
        order = [self.controls.index(name) for name in problem.controls]
        ends = None if self.ends is None else self.ends[:, order]
        return type(self)(tuple(problem.controls), self.times, self.values[:, order], ends)

    def stretched_to(self, problem: ControlledProblem) -> Self:
        """This protocol in the problem's duration, and `fitted_to` it."""
        times = (self.times - self.times[0]) * (problem.duration / np.ptp(self.times))
        return type(self)(self.controls, times, self.values, self.ends).fitted_to(problem)

    def resampled(self, problem: ControlledProblem) -> Array:
        """The problem's rows that are most like this: the mean over each of its steps, or the value at each knot."""
        edges = np.linspace(0, problem.duration, problem.steps + 1)
        same = len(edges) == len(self.times) and np.abs(edges - self.times).max() <= TIME_TOLERANCE * problem.duration
        if same and not problem.ramped:
            return self.along(0.5)
        if not problem.ramped:
            step = np.clip(self.times.searchsorted(edges) - 1, 0, len(self.values) - 1)
            into = (edges - self.times[step])[:, None]
            lengths = self.durations[:, None]
            areas = self.along(0.5) * lengths
            rises = (self.along(1) - self.values) / lengths
            totals = (areas.cumsum(axis=0) - areas)[step] + into * (self.values[step] + into * rises[step] / 2)
            return np.diff(totals, axis=0) / np.diff(edges)[:, None]
        if self.ends is None:
            times = self.intervals.mean(axis=1)
            values = self.values
        else:
            times = self.times
            values = np.vstack([self.values[:1], (self.values[1:] + self.ends[:-1]) / 2, self.ends[-1:]])
        knots = np.column_stack([np.interp(self.times if same else edges, times, column) for column in values.T])
        return knots[:-1] if problem.cyclic else knots

    def __getitem__(self, control: str) -> Array:
        if control not in self.controls:
            raise KeyError(f"The protocol has no control '{control}'. {suggestion(str(control), self.controls)}")
        return self.values[:, self.controls.index(control)]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Protocol)
            and self.controls == other.controls
            and np.array_equal(self.times, other.times)
            and np.array_equal(self.values, other.values)
            and np.array_equal(self.along(1), other.along(1))
        )

    def __repr__(self) -> str:
        pieces = "steps" if self.ends is None else "ramps"
        return f"Protocol({', '.join(self.controls)}: {len(self.values)} {pieces} until t = {self.times[-1]:g})"


def with_columns(protocol: Protocol, controls: tuple[str, ...], change: Callable[[Array], Array]) -> Protocol:
    """On the same steps, with what `change` makes of its values and of any ends."""
    ends = None if protocol.ends is None else change(protocol.ends)
    return Protocol(controls, protocol.times, change(protocol.values), ends)


def course_of(protocol: Protocol, control: str, problem: ControlledProblem) -> Course:
    values = protocol.corners(control, problem)[1]
    return Course(protocol.times, values[1:-1:2], values[2:-1:2], (values[0], values[-1]))


def command_for(protocol: Protocol, problem: ControlledProblem) -> Protocol | None:
    """What an apparatus must be told, so that the system feels this protocol. It is None if no control lags."""
    lags = [lag for lag in problem.restrictions if isinstance(lag, Lag)]
    if not lags:
        return None
    starts, ends = (protocol.along(side).copy() for side in (0, 1))
    for lag in lags:
        column = protocol.controls.index(lag.name)
        starts[:, column], ends[:, column] = lag.command(course_of(protocol, lag.name, problem))
    return Protocol(protocol.controls, protocol.times, starts, ends)
