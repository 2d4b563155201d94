"""A search integrates all its protocols in the same parts, and so loses a short pulse that moves between them."""

from collections.abc import Iterator

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.ranges import ControlRanges
from shortcut_train.physics.control.system import System
from shortcut_train.physics.notes import Doubt, Note
from shortcut_train.physics.problem.protocol import Protocol

_MOVED = 0.1  # of the controls and of a free duration
_LOST = 30.0  # times a pulse's width, from which the pieces of a part may miss it


def doubts_about_moving_pulses(system: System, protocol: Protocol) -> Iterator[Note]:
    """Constant steps hold the time, and have a check of their own."""
    find_cuts = system.method.cuts_in_time
    if find_cuts is None or protocol.as_flat_ramps() or system.method.follows_fixed_times():
        return

    def cuts_with(controls: Array, stretch: float) -> Array:
        """In the protocol's own time. The controls are held along each ramp, so that only features in t are found."""
        return find_cuts(Protocol(protocol.controls, stretch * protocol.times, controls, controls)).times / stretch

    controls = protocol.along(0.5)
    low, high = ControlRanges(system.problem).bounds
    inwards = np.where(controls > (low + high) / 2, -1, 1)
    moved = (controls + inwards * _MOVED * np.abs(controls)).clip(low, high)
    shortest, longest = system.problem.duration_range
    cuts = cuts_with(controls, 1.0)
    edges = np.union1d(cuts_with(moved, max(1 - _MOVED, shortest / longest)), protocol.times)
    lengths = np.diff(cuts)
    covering = np.diff(edges)[edges.searchsorted(cuts[:-1] + lengths / 2) - 1]
    if np.any(is_lost := covering > _LOST * lengths):
        yield Doubt.PULSE_MOVES.note(time=cuts[is_lost.argmax()])
