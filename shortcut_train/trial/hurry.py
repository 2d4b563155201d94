"""Learning under a time limit. It leaves out updates evenly, so that the noise and the learning rate still die down."""

import math
from dataclasses import dataclass

_RETUNED = 1.5  # the factor by which the number of updates must change for the learner's rates to follow
_TIMED_SHARE = 0.03  # of the time, during which the pace is only measured


@dataclass
class Hurry:
    has_skipped: bool = False
    _left_at_first: float | None = None  # the seconds after the first update, which may have compiled a simulator
    _timed: int = 0  # the updates since then
    _affordable: float = math.inf  # updates in the time that is left
    _tuned_for: float = math.inf  # updates in all
    _owed: float = 0.0  # a part of an update that is yet to be left out

    def skip_after_update(self, updates_left: int, seconds_left: float) -> int:
        """How many of the updates that are left to leave out now. The last is always run."""
        if seconds_left == math.inf:
            return 0
        if self._left_at_first is None:
            self._left_at_first = seconds_left
        else:
            self._timed += 1
        elapsed = self._left_at_first - seconds_left
        if seconds_left <= 0:
            self._affordable = 1
        elif elapsed > _TIMED_SHARE * self._left_at_first:
            self._affordable = max(1.0, seconds_left * self._timed / elapsed)
        self._owed += max(0.0, updates_left / self._affordable - 1)
        skip = min(int(self._owed), updates_left - 1)
        self._owed -= int(self._owed)
        self.has_skipped |= skip > 0
        return skip

    def new_plan(self, updates_done: int) -> int | None:
        """How many updates there will be in all, if that is not about the number for which the rates were tuned."""
        expected = updates_done + self._affordable
        if not self.has_skipped or expected == math.inf or 1 / _RETUNED < expected / self._tuned_for < _RETUNED:
            return None
        self._tuned_for = expected
        return round(expected)
