"""How a protocol's values (..., rows, columns) give each step's arguments (..., rows, p), and those its physics.

The columns are the controls, followed by the logarithm of the duration if that is free.
"""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.protocol import TIME_TOLERANCE, Protocol
from shortcut_train.physics.problem.scope import shares_at_ends, shares_at_middles, with_clock


class Steps:
    """Piecewise-constant controls: a row of values is a step's arguments."""

    ramped = False
    knots = 1  # how many rows of values make one step's arguments
    lead = 0  # rows at the beginning whose steps take no time
    _tie: Callable[[Array, Array | int], Array] | None = None

    def __init__(self, durations: Array, *, timed: bool, free_duration: bool, repeated: bool) -> None:
        """If `timed`, the dynamics takes points that have the time. With a `free_duration`, `durations` are scaled.

        Steps that are `repeated` follow one another for ever.
        """
        self.intervals = len(durations)
        self.lengths = np.append(np.zeros(self.lead), durations)
        self.rows = len(self.lengths)
        self.timed = timed
        self.at_rest = repeated and self.intervals == 1 and not timed  # whether the physics never changes
        self._free_duration = free_duration
        self.repeated = repeated
        self._duration = float(durations.sum())
        edges = np.append(0, self.lengths.cumsum())
        self._shares = shares_at_ends(edges) if self.ramped else shares_at_middles(edges)

    def on_equal_steps(self, steps: int, duration: float) -> Self:
        durations = np.full(steps, duration / steps)
        return type(self)(durations, timed=self.timed, free_duration=self._free_duration, repeated=self.repeated)

    def with_ties(self, tie: Callable[[Array, Array | int], Array]) -> Self:
        """The same steps, whose physics gets `tie`(arguments, steps) in place of their arguments."""
        tied = copy.copy(self)
        tied._tie = tie
        return tied

    # From values to arguments, and back for derivatives

    def arguments(self, values: Array) -> Array:
        return values

    def gather(self, by_argument: Array) -> Array:
        """The chain rule: derivatives by the arguments (rows, p, k), as those by the values (rows, columns, k)."""
        return by_argument

    def arguments_of(self, protocol: Protocol) -> Array:
        """The arguments of a `Protocol` that has these steps."""
        arguments = protocol.arguments
        if self._free_duration:
            column = np.full((len(arguments), 1), np.log(self._duration))
            arguments = np.hstack([part for knot in np.hsplit(arguments, self.knots) for part in (knot, column)])
        return np.concatenate([arguments[: self.lead], arguments])

    # From arguments to physics

    def resolve(self, arguments: Array, steps: Array | int) -> tuple[Array, Array]:
        """What the dynamics takes for these `arguments` (..., p) of those `steps`, and the steps' lengths (...)."""
        lengths = np.full(arguments.shape[:-1], self.lengths[steps])
        if self._tie:
            arguments = self._tie(arguments, steps)
        if not (self.timed or self._free_duration):
            return arguments, lengths
        columns = arguments.shape[-1] // self.knots
        knots = [arguments[..., side * columns : (side + 1) * columns] for side in range(self.knots)]
        duration: Array | float = self._duration
        if self._free_duration:
            duration = np.exp(arguments[..., -1])
            knots = [knot[..., :-1] for knot in knots]
            lengths *= duration / self._duration
        if self.timed:
            knots = [with_clock(knot, self._shares[side, steps], duration) for side, knot in enumerate(knots)]
        return np.concatenate(knots, axis=-1), lengths

    def resolve_all(self, arguments: Array) -> tuple[Array, Array]:
        """`resolve` for whole protocols (..., rows, p)."""
        return self.resolve(arguments, np.arange(len(self.lengths)))

    def lengths_of_batch(self, lengths: Array) -> Array:
        """The `lengths` (batch, rows) of a batch of protocols; or just (rows,) where all must have the same."""
        return lengths if self._free_duration else lengths[0]

    def duration_of(self, values: Array) -> Array:
        """(...): how long the protocols last to which these rows of `values` (..., columns) belong."""
        return np.exp(values[..., -1]) if self._free_duration else np.full(values.shape[:-1], self._duration)

    def with_duration(self, values: Array) -> tuple[Array, float]:
        """`values` (..., columns) with the duration itself in place of its logarithm, and the mean stretch.

        The stretch is the duration over that of `lengths`. A fixed duration has no column, and the stretch 1.
        """
        if not self._free_duration:
            return values, 1.0
        durations = np.exp(values[..., -1:])
        return np.concatenate([values[..., :-1], durations], axis=-1), float(durations.mean() / self.lengths.sum())

    # Between values and protocols, on equal steps

    def places(self, rows: int) -> Array:
        """The share of the duration for which each of so many rows stands."""
        return (np.arange(rows) + 0.5) / rows

    def protocol(self, names: tuple[str, ...], values: Array, duration: float) -> Protocol:
        """From the controls' own columns."""
        return Protocol(names, _equal_times(len(values), duration), values)

    def fit(self, protocol: Protocol, duration: float) -> Array:
        """The controls' values that are most like a `protocol` of that `duration`: its mean over each step."""
        edges = np.linspace(0, duration, self.intervals + 1)
        if _has_edges(protocol, edges):
            return protocol.along(0.5)
        step = np.clip(protocol.times.searchsorted(edges) - 1, 0, len(protocol.values) - 1)
        elapsed = (edges - protocol.times[step])[:, None]
        lengths = protocol.durations[:, None]
        areas = protocol.along(0.5) * lengths
        slopes = (protocol.along(1) - protocol.values) / lengths
        before = (areas.cumsum(axis=0) - areas)[step]
        integrals = before + elapsed * (protocol.values[step] + elapsed * slopes[step] / 2)
        return np.diff(integrals, axis=0) / np.diff(edges)[:, None]

    def halved(self, values: Array) -> Array | None:
        """The same staircase on twice the steps, where its jumps and its times of holding t are others.

        None for ramps, which are the same function of the time on twice the steps.
        """
        return values.repeat(2, axis=0)


class Ramps(Steps):
    """Piecewise-linear controls: a row is a knot, and a step's arguments are the knots at both its ends.

    There is one knot more than ramps. So a step that takes no time comes first, and only sets the first knot.
    """

    ramped = True
    knots = 2
    lead = 1

    def arguments(self, values: Array) -> Array:
        before = np.concatenate([values[..., :1, :], values[..., :-1, :]], axis=-2)
        return np.concatenate([before, values], axis=-1)

    def gather(self, by_argument: Array) -> Array:
        by_first, by_last = np.split(by_argument, 2, axis=1)
        return by_last + np.concatenate([by_first[1:], np.zeros_like(by_first[:1])])

    def places(self, rows: int) -> Array:
        return np.linspace(0, 1, rows)

    def protocol(self, names: tuple[str, ...], values: Array, duration: float) -> Protocol:
        return Protocol(names, _equal_times(len(values) - 1, duration), values[:-1], values[1:])

    def fit(self, protocol: Protocol, duration: float) -> Array:
        """Its value at each knot. A constant step stands for its middle, and a jump between ramps for its mean."""
        edges = np.linspace(0, duration, self.intervals + 1)
        if protocol.ends is None:
            times = protocol.intervals.mean(axis=1)
            values = protocol.values
        else:
            times = protocol.times
            inner = (protocol.values[1:] + protocol.ends[:-1]) / 2
            values = np.vstack([protocol.values[:1], inner, protocol.ends[-1:]])
        knots = protocol.times if _has_edges(protocol, edges) else edges
        return np.column_stack([np.interp(knots, times, column) for column in values.T])[: len(self.lengths)]

    def halved(self, values: Array) -> Array | None:
        return None


class ClosedRamps(Ramps):
    """The last ramp leads back to the first knot, so there are as many knots as ramps."""

    lead = 0

    def arguments(self, values: Array) -> Array:
        return np.concatenate([values, np.roll(values, -1, axis=-2)], axis=-1)

    def gather(self, by_argument: Array) -> Array:
        by_first, by_last = np.split(by_argument, 2, axis=1)
        return by_first + np.roll(by_last, 1, axis=0)

    def places(self, rows: int) -> Array:
        return np.arange(rows) / rows

    def protocol(self, names: tuple[str, ...], values: Array, duration: float) -> Protocol:
        return super().protocol(names, np.concatenate([values, values[:1]]), duration)


def _equal_times(steps: int, duration: float) -> Array:
    return duration * (np.arange(steps + 1) / steps)


def _has_edges(protocol: Protocol, edges: Array) -> bool:
    return len(edges) == len(protocol.times) and np.abs(edges - protocol.times).max() <= TIME_TOLERANCE * edges[-1]
