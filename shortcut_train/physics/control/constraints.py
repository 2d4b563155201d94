"""What a protocol must meet, in the two forms that learning and refinement know.

The *residual* must vanish, and says whether the protocol arrives. The *excess* has an entry for each bound of a side
condition, which must be 0 for an equality and at most 0 for an inequality. Both are of order 1.
"""

from dataclasses import dataclass, field

import numpy as np

from shortcut_train.physics.arrays import Array


class Arrival:
    """How far residuals (..., k) are from 0. Unless a subclass knows better, that is their length."""

    unit = 1.0  # a distance that is far from arrival
    constrained = True  # False if it is known that there is no residual
    conserved = 0  # how many directions of the residual are known never to move

    def distance(self, residual: Array) -> Array:
        """Δd, in the problem's own units."""
        return np.linalg.norm(residual, axis=-1)

    def miss(self, residual: Array) -> Array:
        """What the tolerance applies to. It is Δd, unless that depends on the units of what must vanish."""
        return self.distance(residual)

    def one_sided(self, size: int) -> Array:
        """(size,): which entries may be below 0. The residual of sampled episodes holds the side conditions too."""
        return np.zeros(size, dtype=bool)


@dataclass(frozen=True, eq=False)
class SideConditions:
    """How an excess (..., m) is judged. The default is to have none."""

    inequalities: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))  # (m,): which may be below 0
    strictness: Array = field(default_factory=lambda: np.zeros(0))  # (m,): from an excess to a miss on its own scale

    @property
    def count(self) -> int:
        return len(self.inequalities)

    def for_members(self, count: int) -> "SideConditions":
        """For the excesses of so many members of an ensemble, each in turn."""
        return SideConditions(np.tile(self.inequalities, count), np.tile(self.strictness, count))

    def violation(self, excess: Array) -> Array:
        """The part of the excess that is not allowed."""
        return np.where(self.inequalities, np.maximum(excess, 0), excess)

    def shortfalls(self, excess: Array) -> Array:
        """(..., m): by how much each bound is missed, on its own scale."""
        return np.abs(self.violation(excess)) * self.strictness

    def shortfall(self, excess: Array) -> Array:
        """(...): the worst miss, to which the tolerance applies."""
        return self.shortfalls(excess).max(axis=-1, initial=0)
