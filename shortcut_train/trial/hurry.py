"""Learning under a time limit. It leaves out updates evenly, so that the noise and the learning rate still die down."""

import math
import statistics
from dataclasses import dataclass, field

_TIMED = 5  # the latest updates, whose median says how long one takes
_FEWEST_TIMED = 3  # since the first may compile a simulator or wait for the actors


@dataclass
class Hurry:
    has_skipped: bool = False
    _durations: list[float] = field(default_factory=list)
    _owed: float = 0.0  # a part of an update that is yet to be left out

    def skip_after(self, duration: float, updates_left: int, seconds_left: float) -> int:
        """How many updates to leave out after one that took this `duration`. The last is always run."""
        self._durations = [*self._durations[1 - _TIMED :], duration]
        is_timed = len(self._durations) >= _FEWEST_TIMED
        if seconds_left == math.inf or (not is_timed and seconds_left > 2 * duration):
            return 0
        affordable = max(1.0, seconds_left / max(statistics.median_low(self._durations), 1e-6))
        self._owed += max(0.0, updates_left / affordable - 1)
        skip = min(int(self._owed), updates_left - 1)
        self._owed -= int(self._owed)
        self.has_skipped |= skip > 0
        return skip
