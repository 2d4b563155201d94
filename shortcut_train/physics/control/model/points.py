"""The points at which a model's formulas are computed: the controls, and the clock if any formula needs it."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.ranges import ControlRanges
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.scope import with_clock


class Points:
    """A point is (p,): the controls, followed by the time and the duration if the model is `timed`."""

    def __init__(self, problem: KnownProblem, ranges: ControlRanges, *, timed: bool) -> None:
        self._problem = problem
        self._ranges = ranges
        self.timed = timed  # whether a formula has the time in it, or a duration that is not fixed

    def at(self, controls: Array, share: Array | float, duration: float | None = None) -> Array:
        """The points with these `controls` (..., controls), when this `share` of the duration has passed."""
        return with_clock(controls, share, duration or self._problem.duration) if self.timed else controls

    def along(self, protocol: Protocol) -> Protocol:
        """The protocol with points in place of its controls."""
        return protocol.clocked() if self.timed else protocol

    @property
    def initial(self) -> Array:
        """A cycle has no ends, so this and `final` are then one point in the middle of the range that is searched."""
        return self.at(self._ranges.initial, 0)

    @property
    def final(self) -> Array:
        return self.at(self._ranges.final, self._problem.final_phase)

    @property
    def steady_ends(self) -> dict[str, Array]:
        """The points, "initial" and "final", at which the problem has the system in its steady state."""
        points = {}
        if self._problem.steady_start:
            points["initial"] = self.initial
        if self._problem.steady_target:
            points["final"] = self.final
        return points

    @property
    def ends(self) -> Array:
        """(2, p): the initial point and the final one, if the problem states them. Otherwise there are no rows."""
        controls = self._problem.control_ends
        return self.at(controls, np.arange(len(controls), dtype=float))
