"""The time that a trial has taken, and how its time limit is shared among its stages."""

import math
import time

from shortcut_train.options import Options

# The share of the limit by which learning ends. The rest is for refinement, or else for scoring.
_BEFORE_REFINEMENT = 0.3
_BEFORE_SCORING = 0.7
# Refinement leaves this share for the check of its result, or these seconds if they are fewer.
_FOR_THE_CHECK = 0.2
_SECONDS_FOR_THE_CHECK = 20.0


class Timer:
    def __init__(self, options: Options, seconds_before: float) -> None:
        """Earlier attempts at the trial have taken `seconds_before`."""
        self._began = time.perf_counter() - seconds_before
        self._limit = options.time_limit or math.inf
        self._for_learning = _BEFORE_REFINEMENT if options.refine else _BEFORE_SCORING

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def left(self) -> float:
        return self._limit - self.seconds

    @property
    def left_for_learning(self) -> float:
        return self._for_learning * self._limit - self.seconds

    @property
    def left_for_refinement(self) -> float:
        return self.left - min(_FOR_THE_CHECK * self._limit, _SECONDS_FOR_THE_CHECK)
