"""How fast a trial goes through its learner's schedule."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array

_WINDOW = 8  # updates
_SETTLED = 3e-3  # the objective's change from one window to the next, as a share of the dissipation
_NEAR = 2e-3
_HURRY = 6


@dataclass
class Pace:
    """Once the objective has settled, most of the remaining updates are left out.

    To stop dead would leave the policy where the last wide move had thrown it. The few that are kept let the noise and
    the learning rate die down.
    """

    done: int = 0  # updates that were run
    settled: bool = False
    recent: list[float] = field(default_factory=list)

    def skip_after(self, objective: float, distance: float, dissipation: float) -> int:
        """How many updates may be left out after one that gave these means."""
        self.recent = [*self.recent[2 - 4 * _WINDOW :], objective, distance]
        if len(self.recent) == 4 * _WINDOW and not self.settled:
            objectives, distances = np.reshape(self.recent, (-1, 2)).T
            change = objectives[_WINDOW:].mean() - objectives[:_WINDOW].mean()
            level = max(abs(change), np.ptp(objectives) / 10) < _SETTLED * dissipation
            # The objective may be level for a while as the state is still being brought to the target.
            arrived = distances[_WINDOW:].max() <= _NEAR or np.ptp(distances) < 10 * _SETTLED * distance
            self.settled = bool(level and arrived)
        return _HURRY - 1 if self.settled else 0

    def checkpoint(self) -> Array:
        return np.array([self.done, self.settled, *self.recent], dtype=float)

    @classmethod
    def restored(cls, numbers: Array) -> Self:
        return cls(int(numbers[0]), bool(numbers[1]), numbers[2:].tolist())
