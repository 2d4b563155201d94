"""How a protocol's rows (..., rows, columns) give each step's arguments (..., rows, p), and those its physics.

The columns are the controls, and the logarithm of the duration if that is free.
"""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.scope import shares_at_ends, shares_at_middles, with_clock


class Parametrisation:
    """Piecewise-constant controls: a row is a step's arguments."""

    ramped = False
    lead = 0  # rows at the beginning whose steps take no time

    def __init__(self, durations: Array, *, timed: bool = False, free_duration: bool = False) -> None:
        """If `timed`, the dynamics takes points that have the time. With a `free_duration`, `durations` are scaled."""
        self.intervals = len(durations)
        self.lengths = np.append(np.zeros(self.lead), durations)
        self.timed = timed
        self.free_duration = free_duration
        self._duration = float(durations.sum())
        shares_of = shares_at_ends if self.ramped else shares_at_middles
        self._shares = shares_of(np.append(0, self.lengths.cumsum())) if timed else np.zeros(0)

    def on_equal_steps(self, steps: int, duration: float) -> "Parametrisation":
        return type(self)(np.full(steps, duration / steps), timed=self.timed, free_duration=self.free_duration)

    def resolve(self, arguments: Array, steps: Array | int) -> tuple[Array, Array]:
        """What the dynamics takes for these `arguments` (..., p) of those `steps`, and the steps' lengths (...)."""
        lengths = np.full(arguments.shape[:-1], self.lengths[steps])
        if not (self.timed or self.free_duration):
            return arguments, lengths
        half = arguments.shape[-1] // 2
        knots = [arguments[..., :half], arguments[..., half:]] if self.ramped else [arguments]
        duration: Array | float = self._duration
        if self.free_duration:
            duration = np.exp(arguments[..., -1])
            knots = [knot[..., :-1] for knot in knots]
            lengths *= duration / self._duration
        if self.timed:
            knots = [with_clock(knot, self._shares[side, steps], duration) for side, knot in enumerate(knots)]
        return np.concatenate(knots, axis=-1), lengths

    def resolve_all(self, arguments: Array) -> tuple[Array, Array]:
        """For whole protocols (..., rows, p)."""
        return self.resolve(arguments, np.arange(len(self.lengths)))

    def of_given(self, arguments: Array) -> Array:
        """From the `arguments` of the `Protocol` that has these steps."""
        if self.free_duration:
            column = np.full((len(arguments), 1), np.log(self._duration))
            arguments = np.hstack([part for knot in np.hsplit(arguments, 1 + self.ramped) for part in (knot, column)])
        return np.concatenate([arguments[: self.lead], arguments])

    def arguments(self, protocols: Array) -> Array:
        return protocols

    def gather(self, by_argument: Array) -> Array:
        """The chain rule: derivatives by the arguments (rows, p, k), as those by the values (rows, controls, k)."""
        return by_argument


class Ramps(Parametrisation):
    """Piecewise-linear controls: a row is a knot, and a step's arguments are the knots at both its ends.

    There is one knot more than ramps. So a step that takes no time comes first, and only sets the first knot.
    """

    ramped = True
    lead = 1

    def arguments(self, protocols: Array) -> Array:
        before = np.concatenate([protocols[..., :1, :], protocols[..., :-1, :]], axis=-2)
        return np.concatenate([before, protocols], axis=-1)

    def gather(self, by_argument: Array) -> Array:
        by_first, by_last = np.split(by_argument, 2, axis=1)
        return by_last + np.concatenate([by_first[1:], np.zeros_like(by_first[:1])])


class ClosedRamps(Parametrisation):
    """The last ramp leads back to the first knot."""

    ramped = True

    def arguments(self, protocols: Array) -> Array:
        return np.concatenate([protocols, np.roll(protocols, -1, axis=-2)], axis=-1)

    def gather(self, by_argument: Array) -> Array:
        by_first, by_last = np.split(by_argument, 2, axis=1)
        return by_first + np.roll(by_last, 1, axis=0)
