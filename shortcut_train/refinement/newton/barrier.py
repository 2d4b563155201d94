"""Bounds, slew limits and inequalities as slacks, which an interior-point method keeps above 0."""

from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.base import Variables
from shortcut_train.physics.control.spaces.variables import KnotVariables, Slacks

_SNAP = 1e-6


class Curvature(NamedTuple):
    """What is added to a Hessian. Each has an entry for each variable, and None stands for zeros."""

    diagonal: Array
    beside: Array | None  # between a value and its control's one before
    across: Array | None  # between a value and the free duration


class Barrier:
    """The `variables` are followed by one more for each inequality, which is its slack."""

    def __init__(self, variables: KnotVariables, inequalities: int) -> None:
        self._variables = variables
        self._size = variables.count + inequalities
        of_inequalities = Slacks.of(np.arange(variables.count, self._size), -1, 1.0, 0.0)
        slew_slacks = variables.slew_slacks()
        self._slacks = Slacks.join([*variables.bound_slacks(), *slew_slacks, of_inequalities])
        self._slewed = bool(slew_slacks)
        self._timed = bool(self._slacks.rate.any())
        self.free = np.append(variables.free, np.ones(inequalities, dtype=bool))
        self.count = max(1, len(self._slacks.sign))

    def slacks(self, x: Array) -> Array:
        slacks = self._slacks.offset + self._slacks.linear_part(x)
        return slacks + self._slacks.rate * self._variables.duration(x) if self._timed else slacks

    def _by_duration(self, x: Array) -> Array:
        return self._slacks.rate * (self._variables.duration(x) * self._variables.units[-1])

    def changes(self, x: Array, step: Array) -> Array:
        """Of the slacks, to first order."""
        changes = self._slacks.linear_part(step)
        return changes + self._by_duration(x) * step[self._variables.banded] if self._timed else changes

    def _summed(self, of_later: Array, of_earlier: Array) -> Array:
        total = np.bincount(self._slacks.later, of_later, self._size)
        return total + np.bincount(self._slacks.earlier + 1, of_earlier, self._size + 1)[1:] if self._slewed else total

    def gradient(self, x: Array, by_slack: Array) -> Array:
        """By x, of what has the gradient `by_slack`."""
        signed = by_slack * self._slacks.sign
        gradient = self._summed(signed, -signed)
        if self._timed:
            gradient[self._variables.banded] += by_slack @ self._by_duration(x)
        return gradient

    def hessian(self, x: Array, duals: Array, slacks: Array) -> Curvature:
        """The primal-dual one."""
        weights = duals / slacks
        diagonal = self._summed(weights, weights)
        if not self._slewed:
            return Curvature(diagonal, None, None)
        beside = -np.bincount(self._slacks.later, weights * (self._slacks.earlier >= 0), self._size)
        if not self._timed:
            return Curvature(diagonal, beside, None)
        slopes = self._by_duration(x)
        diagonal[self._variables.banded] += weights @ slopes**2 - duals @ slopes * self._variables.units[-1]
        signed = weights * slopes * self._slacks.sign
        return Curvature(diagonal, beside, self._summed(signed, -signed))


def snapped(variables: Variables, x: Array) -> Array:
    """The protocol, with the variables that only the barrier keeps from a bound on it."""
    x = x[: variables.count]
    low = variables.low
    high = variables.high
    return variables.values(np.where(x < low + _SNAP, low, np.where(x > high - _SNAP, high, x)))


def longest_step(values: Array, changes: Array) -> float:
    """The share of `changes`, at most 1, that leaves a little of each of the positive `values`."""
    return 0.995 / max(0.995, -float((changes / values).min(initial=0)))
