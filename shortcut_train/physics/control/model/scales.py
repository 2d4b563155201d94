"""The scale of each condition on the final state, so that neither its units nor its size decide whether it is met."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array

# Near an extreme of the observable, as for a small probability, the scale is this many times the distance from it.
# A particle's default tolerance then means 1 % of that probability, which its grids resolve at a moderate cost.
_NEAR_AN_EXTREME = 10.0
_FINEST = 1e-4  # of the observable's size: times the default tolerance, this is the accuracy of the replay
_ROUNDING = 1e-14


@dataclass(frozen=True)
class ConditionScales:
    """Each field is (conditions,). A condition is met if its mean misses `wanted` by at most tolerance × `scale`."""

    wanted: Array
    size: Array  # a typical change of the observable, by which the solvers divide its miss
    extreme: Array  # the least or the greatest value of the observable, whichever is nearer to `wanted`

    @classmethod
    def of_spectra(cls, wanted: Array, spectra: Array) -> Self:
        """For operators with the eigenvalues `spectra` (conditions, levels). The size is their range."""
        return cls._of(wanted, spectra, np.zeros(len(wanted)))

    @classmethod
    def of_distributions(cls, wanted: Array, values: Array, distributions: Array) -> Self:
        """For observables with these `values` (conditions, points), most of which may be far out in the tails.

        The size is the largest standard deviation in the `distributions` (states, points), or the distance from the
        mean in the first of those to the wanted one, if that is more.
        """
        means = distributions @ values.T
        spreads = np.sqrt(np.vecdot((values - means[..., None]) ** 2, distributions[:, None])).max(axis=0)
        return cls._of(wanted, values, np.maximum(spreads, np.abs(wanted - means[0])))

    @classmethod
    def _of(cls, wanted: Array, values: Array, size: Array) -> Self:
        low = values.min(axis=1)
        high = values.max(axis=1)
        size = np.where(size > 1e-12 * (high - low), size, high - low)
        size = np.where(size > 0, size, np.where(wanted == 0, 1, np.abs(wanted)))  # a constant observable
        return cls(wanted, size, np.where(wanted - low < high - wanted, low, high))

    @property
    def _from_extreme(self) -> Array:
        """0 if the extreme itself is wanted."""
        apart = np.abs(self.wanted - self.extreme)
        return np.where(apart > _ROUNDING * (self.size + np.abs(self.wanted)), apart, 0)

    @property
    def scale(self) -> Array:
        """The extreme itself can only be approached, so it is judged on the observable's size."""
        near = np.clip(_NEAR_AN_EXTREME * self._from_extreme, _FINEST * self.size, self.size)
        return np.where(self._from_extreme > 0, near, self.size)

    def miss(self, means: Array) -> float:
        """The largest, each on its own scale."""
        return float(np.max(np.abs(means - self.wanted) / self.scale, initial=0))

    def far_off(self, means: Array) -> Array:
        """Which of these means are over twice or under half as far from the extreme as was wanted."""
        wanted = self._from_extreme
        delivered = np.abs(means - self.extreme)
        return (np.abs(means - self.wanted) > 1e-10 * self.size) & ((delivered > 2 * wanted) | (delivered < wanted / 2))
