"""A duration that is optimised with the controls. Its logarithm is the last column, and the same in every row."""

import math
from functools import cached_property
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.base import ControlSpace, Limits
from shortcut_train.physics.control.spaces.knots import Knots
from shortcut_train.physics.control.spaces.variables import (
    KnotVariables,
    Slacks,
    movable_values,
    off_the_bounds,
    values_inside,
)
from shortcut_train.physics.problem.protocol import Protocol

_NEAR_THE_GUESS = math.log(20)  # the part of wide duration_bounds in which to look first


class FreeDuration(ControlSpace):
    """`controls` is the space of the other columns. The slew limits in `limits` are those of the longest duration."""

    def __init__(self, controls: Knots, *, narrow: bool = False) -> None:
        self.controls = controls
        self.steps = controls.steps
        problem = controls.problem
        shortest, longest = problem.duration_range
        low = math.log(min(max(shortest, controls.shortest_duration), longest))
        high = math.log(longest)
        guess = min(max(math.log(problem.duration), low), high)
        if narrow:
            low = max(low, guess - _NEAR_THE_GUESS)
            high = min(high, guess + _NEAR_THE_GUESS)
        self.straight = _with_column(controls.straight, guess)
        widest = controls.in_duration(longest).limits
        self.limits = Limits(
            names=widest.names,
            low=np.append(widest.low, low),
            high=np.append(widest.high, high),
            initial=np.append(widest.initial, guess),
            final=np.append(widest.final, guess),
            max_change=np.append(widest.max_change, np.inf),
            lowest=_with_column(widest.lowest, low),
            highest=_with_column(widest.highest, high),
        )

    def controls_at(self, values: Array) -> Knots:
        """The space of the controls in the time that `values` (..., rows, columns) take."""
        return self.controls.in_duration(np.exp(values[..., 0, -1:]))

    @property
    def first_guess(self) -> Array:
        return _with_column(self.controls_at(self.straight).first_guess, self.straight[0, -1])

    def project(self, values: Array) -> Array:
        """The rows may wish for different durations, and get the mean."""
        allowed = np.empty_like(values)
        wished = values[..., -1:]
        first = wished[..., :1, :]
        mean = first + (wished - first).mean(axis=-2, keepdims=True)  # in this form it is exact if all agree
        allowed[..., -1:] = mean.clip(self.limits.low[-1], self.limits.high[-1])
        allowed[..., :-1] = self.controls_at(allowed).project(values[..., :-1])
        return allowed

    def resample(self, values: Array) -> Array:
        return self.controls.resample(values)

    def fit(self, protocol: Protocol) -> Array:
        return _with_column(self.controls.fit(protocol), np.log(protocol.duration))

    def protocol(self, values: Array) -> Protocol:
        duration = math.exp(values[0, -1])
        for bound in self.controls.problem.duration_range:
            if abs(duration / bound - 1) < 1e-14:  # the logarithm's rounding error must not break a bound
                duration = bound
        return self.steps.protocol(self.limits.names, values[:, :-1], duration)

    def violations(self, protocol: Protocol) -> tuple[str, ...]:
        return self.controls.violations(protocol)

    def variables(self, units: Array) -> KnotVariables:
        return _WithDuration(self, units, self.controls.follows)

    def on_steps(self, steps: int) -> Self:
        return type(self)(self.controls.on_steps(steps))

    def narrowed(self) -> Self:
        return self._narrowed

    @cached_property
    def _narrowed(self) -> Self:
        narrow = type(self)(self.controls.narrowed(), narrow=True)
        same = np.array_equal([narrow.limits.low, narrow.limits.high], [self.limits.low, self.limits.high])
        return self if same else narrow


class _WithDuration(KnotVariables):
    """The duration follows the banded variables as one more."""

    _space: FreeDuration

    def of(self, values: Array) -> Array:
        scaled = values / self.units
        return np.append(scaled[:, :-1], scaled[0, -1])

    def values(self, x: Array) -> Array:
        return _with_column(x[: self.banded].reshape(self.shape), x[self.banded]) * self.units

    def gather(self, by_value: Array) -> Array:
        return np.vstack([super().gather(by_value), by_value[:, -1].sum(axis=0)])

    def duration(self, x: Array) -> float:
        return float(np.exp(x[self.banded] * self.units[-1]))

    def slew_slacks(self) -> list[Slacks]:
        """What a control may change by grows with the duration, so the limits at the two ends are no bounds."""
        limits = self._space.limits
        if not limits.slew_limited:
            return []
        units = self.units[:-1]
        rates = self._space.controls.max_slew / self._space.steps.intervals / units
        later, earlier, tied = self._neighbours()
        tied = tied & (self.free[later] | self.free[earlier])
        each_rate = np.tile(rates, (self.shape[0], 1))[tied]
        slacks = [Slacks.of(later[tied], earlier[tied], sign, 0.0, each_rate) for sign in (1.0, -1.0)]
        for row, end in zip((0, -1), self._space.controls.problem.control_ends, strict=False):
            at = np.isfinite(rates) & self.free[later[row]]
            value = end / units
            slacks += [Slacks.of(later[row, at], -1, sign, -sign * value[at], rates[at]) for sign in (1.0, -1.0)]
        return slacks

    def movable(self, values: Array) -> Array:
        duration = self.of(values)[-1]
        controls = movable_values(self._space.controls_at(values), values[:, :-1])
        return np.append(controls, self.low[-1] < duration < self.high[-1])

    def inside(self, values: Array) -> Array:
        space = self._space
        logarithm = off_the_bounds(values[0, -1], space.limits.low[-1], space.limits.high[-1])
        values = space.project(_with_column(values[:, :-1], float(logarithm)))
        values[:, :-1] = values_inside(space.controls_at(values), values[:, :-1], self.units[:-1])
        return self.of(values)


def _with_column(values: Array, value: float) -> Array:
    return np.column_stack([values, np.full(len(values), value)])
