"""What a trial reports as it runs, and its learning curve, whose size does not grow with the number of episodes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from shortcut_train.physics.arrays import Array
from shortcut_train.results.columns import as_table

METRICS = ("reward", "objective", "entropy_production", "distance", "noise", "multiplier")
_MAX_POINTS = 500


@dataclass(frozen=True)
class Snapshot:
    """What a trial reports while it learns."""

    trial: str
    fraction: float  # of its episodes
    points: dict[str, Array]  # the curve's new points: `episodes` and each of METRICS
    episodes_per_second: float
    checkpoint: bytes
    seconds: float = 0.0  # that the trial has taken
    best_so_far: bytes | None = None  # the policy's protocol, as a file; a feedback rule has none


@dataclass(frozen=True)
class RefinementSnapshot:
    """What a trial reports while it refines. A file that has not changed is None."""

    line: str  # for the user; empty while refinement has been quick
    seconds: float  # that the trial has taken
    starts: int  # that are solved
    fraction: float  # of those that are planned
    objective: float | None  # of the best protocol so far
    miss: float | None  # likewise, as the tolerance measures it
    best_so_far: bytes | None
    checkpoint: bytes | None


class LearningCurve:
    """Each point is the mean over a window of successive updates."""

    def __init__(self, updates: int, batch: int) -> None:
        self.batch = batch
        points = min(updates, _MAX_POINTS)
        self.ends = np.arange(1, points + 1) * updates // max(1, points)
        self.sums = np.zeros((points, len(METRICS)))

    def expect(self, updates: int, done: int) -> None:
        """Only about so many `updates` will be run. The windows that are still to come shrink to cover twice that."""
        first = int(self.ends.searchsorted(done, side="right"))  # the window that is open
        count = len(self.ends) - 1 - first  # the last keeps its end, in case more are run after all
        last = min(2 * updates, int(self.ends[-1]) - 1)
        if 0 < count < self.ends[-1] - done:
            self.ends[first:-1] = done + np.arange(1, count + 1) * max(count, last - done) // count

    def add(self, update: int, metrics: Sequence[float]) -> None:
        self.sums[self.ends.searchsorted(update, side="right")] += metrics

    def completed(self, first: int, last: int) -> dict[str, Array]:
        """The points whose windows ended while the count of updates went from `first` to `last`."""
        new = (self.ends > first) & (self.ends <= last)
        means = self.sums[new] / np.diff(self.ends, prepend=0)[new, None]
        return {"episodes": self.ends[new] * self.batch, **dict(zip(METRICS, means.T, strict=True))}

    def table(self, updates: int) -> pa.Table:
        return as_table(self.completed(0, updates))
