"""How fast a trial goes through its learner's schedule."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array

_WINDOW = 8  # updates
_SETTLED = 3e-3  # the objective's change from one window to the next, as a share of the dissipation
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

    def skip_after(self, objective: float, dissipation: float) -> int:
        """How many updates may be left out after one that gave these means."""
        self.recent = [*self.recent[1 - 2 * _WINDOW :], objective]
        if len(self.recent) == 2 * _WINDOW and not self.settled:
            before, now = np.reshape(self.recent, (2, -1)).mean(axis=1)
            self.settled = (
                abs(now - before) < _SETTLED * dissipation and np.ptp(self.recent) < 10 * _SETTLED * dissipation
            )
        return _HURRY - 1 if self.settled else 0

    def checkpoint(self) -> Array:
        return np.array([self.done, self.settled, *self.recent], dtype=float)

    @classmethod
    def restored(cls, numbers: Array) -> Self:
        return cls(int(numbers[0]), bool(numbers[1]), numbers[2:].tolist())
