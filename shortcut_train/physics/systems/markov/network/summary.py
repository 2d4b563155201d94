"""What a trajectory keeps of a network's state: a few numbers for each variable, however many states there are.

A name with a `count` stands for the average of its variables, such as the magnetisation per spin.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import coo_array

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.systems.markov.network.lumping import Lumps

_MOST_BINS = 128
_NEGLIGIBLE = 1e-9  # the probability in the tail beyond the bins, at any time


class Summary:
    """`states` are the probabilities of the lumps, (times, lumps)."""

    def __init__(self, lumps: Lumps) -> None:
        self._lumps = lumps
        self._states = lumps.model.states
        self._families = self._states.sites.families

    @cached_property
    def _averages(self) -> dict[str, Array]:
        """Of each name, in each state."""
        averages = {name: np.zeros(self._states.count) for name in self._families}
        for name, family in self._families.items():
            for site in range(len(family.sites)):
                averages[name] += self._states.values_of(name, site)
            averages[name] /= len(family.sites)
        return averages

    @property
    def distributed(self) -> tuple[str, ...]:
        """The variable whose whole distribution is kept: the first whose average is not conserved."""
        varying = (name for name, values in self._averages.items() if np.ptp(values) > 1e-12 * np.abs(values).max())
        return tuple(varying)[:1]

    @property
    def indexed(self) -> tuple[str, ...]:
        """The names with several variables, whose single means are kept too."""
        return tuple(name for name, family in self._families.items() if len(family.sites) > 1)

    def moments(self, states: Array) -> dict[str, Array]:
        columns = {}
        for name, values in self._averages.items():
            within = self._lumps.means(values)
            variances = self._lumps.means((values - within[self._lumps.labels.of_row]) ** 2)
            means = columns[f"{name}_mean"] = states @ within
            squares = [state @ (variances + (within - mean) ** 2) for state, mean in zip(states, means, strict=True)]
            columns[f"{name}_spread"] = np.sqrt(np.maximum(squares, 0))
        return columns

    def columns(self, states: Array) -> dict[str, Array]:
        columns = self.moments(states)
        for name in self.indexed:
            sites = range(len(self._families[name].sites))
            each = [states @ self._lumps.means(self._states.values_of(name, site)) for site in sites]
            columns[f"{name}_by_index"] = np.transpose(each)
        for name in self.distributed:
            values, probabilities = self._distribution(self._averages[name], states)
            columns[f"{name}_values"] = np.tile(values, (len(states), 1))
            columns[f"{name}_distribution"] = probabilities
        return columns

    def _distribution(self, values: Array, states: Array) -> tuple[Array, Array]:
        """Of too many values, the tails are dropped, and then neighbours share a bin."""
        lumps = self._lumps
        lump_of = lumps.labels.of_row
        grain = 1e-12 * np.abs(values).max()
        _, firsts, place = np.unique(np.round(values / grain), return_index=True, return_inverse=True)
        distinct = values[firsts]
        probabilities = states @ coo_array((1 / lumps.sizes[lump_of], (lump_of, place))).tocsr()
        if len(distinct) <= _MOST_BINS:
            return distinct, probabilities
        below = probabilities.cumsum(axis=1).max(axis=0)
        above = probabilities[:, ::-1].cumsum(axis=1).max(axis=0)[::-1]
        kept = np.flatnonzero(np.minimum(below, above) > _NEGLIGIBLE)
        begins = np.arange(0, len(kept), -(-len(kept) // _MOST_BINS))
        middles = np.add.reduceat(distinct[kept], begins) / np.diff(begins, append=len(kept))
        return middles, np.add.reduceat(probabilities[:, kept], begins, axis=1)

    @cached_property
    def averages(self) -> Array:
        """(names, lumps)."""
        return np.array([self._lumps.means(values) for values in self._averages.values()])

    @cached_property
    def features(self) -> Array:
        """(lumps, 2 × names): each average and its square, on a scale from 0 to 1. A policy sees their means."""
        scaled = [(values - values.min()) / (np.ptp(values) or 1) for values in self._averages.values()]
        return np.transpose([self._lumps.means(values**power) for values in scaled for power in (1, 2)])
