"""The side conditions at an end (..., width). Each has an excess, which must be 0 or at most 0."""

from functools import partial

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.objective import WORST
from shortcut_train.physics.control.exact.readout import Readout
from shortcut_train.physics.control.goals.goals import excess_of, excesses_of
from shortcut_train.physics.numerics.jets import Jet
from shortcut_train.physics.numerics.tangents import Tangents


class Excesses:
    def __init__(self, readout: Readout) -> None:
        self._readout = readout
        self._goals = readout.goals

    def at(self, ends: Array) -> Array:
        """(..., requirements)."""
        excesses = np.stack(np.broadcast_arrays(*excesses_of(self._goals, self._readout.values(ends))), axis=-1)
        return np.where(np.isfinite(excesses), excesses, WORST)

    def _jets(self, end: Array) -> list[Jet]:
        excesses = (partial(excess_of, self._goals, requirement) for requirement in self._goals.requirements)
        return [self._readout.expanded(excess, end) for excess in excesses]

    def gradients(self, end: Array) -> Array:
        """(width, requirements)."""
        return np.transpose([self._readout.gradient(jet, end) for jet in self._jets(end)])

    def hessian(self, along: Tangents, multipliers: Array) -> Array:
        jets = self._jets(along.path[-1])
        hessian = np.tensordot(multipliers, [jet.hessian for jet in jets], axes=1)
        return self._readout.hessian(multipliers @ [jet.gradient for jet in jets], hessian, along)
