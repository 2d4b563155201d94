"""Bounds and slew limits of a problem's controls, and the bounds of a free duration."""

import copy
import math
from functools import cached_property

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.ranges import ControlRanges
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.protocol import TIME_TOLERANCE, Protocol

_NEAR_THE_GUESS = math.log(20)  # the part of wide duration_bounds in which to look first


class Limits:
    """For protocols of `steps` equal steps. Their rows are the steps' values, or else the knots of ramps.

    If `narrowed`, the `search_bounds` of the `ranges` take the place of its bounds.
    """

    free_duration = False

    def __init__(
        self,
        problem: ControlledProblem,
        steps: int | None = None,
        *,
        ranges: ControlRanges | None = None,
        narrowed: bool = False,
    ) -> None:
        ranges = ranges or ControlRanges(problem)
        steps = steps or problem.steps
        controls = problem.controls.values()
        self._problem = problem
        self.names = list(problem.controls)
        self.initial = ranges.initial
        self.final = ranges.final
        self.low, self.high = ranges.search_bounds if narrowed else ranges.bounds
        self.max_slew = np.array([control.max_slew or np.inf for control in controls])
        self._steps = steps
        self.slew_per_duration = self.max_slew / steps  # the most change in a step, over the duration
        self.slew_limited = bool(np.isfinite(self.max_slew).any())
        self.cyclic = problem.cyclic
        if self.cyclic:
            # To stand still is a stationary point, so the plainest cycle swings, each control at its own phase.
            phases = 2 * np.pi * ((np.arange(steps)[:, None] + 0.3) / steps - np.arange(len(self.low)) / 4)
            swings = np.minimum(np.ptp(ranges.search_bounds, axis=0) / 4, self.max_slew * problem.duration / 8)
            self.straight = self.initial + swings * np.cos(phases)
        else:
            self._counts = counts = (np.arange(steps + 1) if problem.ramped else np.arange(1, steps + 1))[:, None]
            self.straight = self.initial + counts / (counts[0] + counts[-1]) * (self.final - self.initial)
        self._allow_for(problem.duration)

    @cached_property
    def explored(self) -> Array:
        """The width by which exploration on a sampled system is scaled. An environment may set a narrower one."""
        return self.high - self.low

    def _allow_for(self, duration: Array | float) -> None:
        """Sets what the slew limits allow in that time. Durations (..., 1) give (rows, ..., controls) as the limits."""
        self.max_change = self.max_slew * duration / self._steps
        if self.cyclic:
            self.lowest = np.tile(self.low, (self._steps, 1))
            self.highest = np.tile(self.high, (self._steps, 1))
            return
        # At each step, the values that the control can have come to and can still get to `final` from.
        changes = np.multiply.outer(np.maximum(self._counts[:, 0], 1e-300), self.max_change)  # 0 × ∞ is no limit
        self.lowest = np.maximum(self.low, np.maximum(self.initial - changes, self.final - changes[::-1]))
        self.highest = np.minimum(self.high, np.minimum(self.initial + changes, self.final + changes[::-1]))
        self.highest = np.maximum(self.highest, self.lowest)

    def for_duration_of(self, protocols: Array) -> "Limits":
        """The limits on the controls' own columns, in the time that `protocols` (..., rows, columns) take."""
        return self

    @property
    def first_guess(self) -> Array:
        """Where learning begins: at the final controls, or with the plainest cycle."""
        return self.straight if self.cyclic else self.clip(np.tile(self.final, (len(self.straight), 1)))

    @property
    def slew_applies(self) -> Array:
        """(rows, controls): where `max_slew` ties a value to that of the row before. Row 0 follows the last."""
        return np.isfinite(self.max_slew) & ((np.arange(len(self.straight)) > 0) | self.cyclic)[:, None]

    def resample(self, protocol: Array) -> Array:
        """The same on these rows. A constant step's value stands for its middle."""
        ramped = self._problem.ramped
        counts = (len(protocol), len(self.straight))
        old, new = (
            np.linspace(0, 1, rows) if ramped and not self.cyclic else (np.arange(rows) + 0.5 * (not ramped)) / rows
            for rows in counts
        )
        return np.column_stack([np.interp(new, old, column, period=self.cyclic or None) for column in protocol.T])

    def clip_step(self, values: Array, previous: Array, step: int, first: Array | None = None) -> Array:
        """The nearest allowed `values` (..., controls), given those of the step before and a cycle's `first`."""
        if self.slew_limited and (step or not self.cyclic):
            if self.cyclic:
                back = (len(self.lowest) - step) * self.max_change
                values = np.minimum(np.maximum(values, first - back), first + back)
            values = np.minimum(np.maximum(values, previous - self.max_change), previous + self.max_change)
        return np.minimum(np.maximum(values, self.lowest[step]), self.highest[step])

    def clip(self, values: Array) -> Array:
        """Allowed protocols from wished ones, (..., steps, controls)."""
        if not self.slew_limited and values.ndim < 3:
            return np.minimum(np.maximum(values, self.low), self.high)
        clipped = np.empty_like(values, dtype=float)
        previous = self.initial
        if not self.slew_limited:  # one control at a time, since NumPy broadcasts slowly along a short last axis
            for control, ends in enumerate(zip(self.low, self.high, strict=True)):
                values[..., control].clip(*ends, out=clipped[..., control])
            return clipped
        for step in range(values.shape[-2]):
            clipped[..., step, :] = previous = self.clip_step(values[..., step, :], previous, step, clipped[..., 0, :])
        return clipped

    def detour(self, sizes: Array) -> Array:
        """An allowed protocol that swings about the straight one, each control in its own way: a test for methods."""
        times = np.linspace(0, 1, len(self.straight))[:, None] if len(self.straight) > 2 else np.array([[0.3]])
        return self.clip(self.straight + sizes * np.sin(np.pi * times * np.arange(1, len(sizes) + 1)))

    def violations(self, protocol: Protocol) -> tuple[str, ...]:
        """A sentence for each limit that `protocol` breaks, at its worst."""
        found = []
        shortest, longest = self._problem.duration_range
        if not shortest * (1 - 2 * TIME_TOLERANCE) <= protocol.duration <= longest * (1 + 2 * TIME_TOLERANCE):
            found.append(f"the duration is {protocol.duration:.8g}, outside its bounds [{shortest:g}, {longest:g}]")
        lengths = protocol.durations
        # A change between unequal intervals may take their mean length.
        between = np.concatenate([lengths[:1], (lengths[1:] + lengths[:-1]) / 2, lengths[-1:]])
        if self.cyclic:
            between[[0, -1]] = (lengths[0] + lengths[-1]) / 2
        initial, final = protocol.outside(self._problem)
        ends = protocol.along(1)
        times = np.append(protocol.t_start, protocol.t_end)
        for index, name in enumerate(self.names):
            values = np.append(protocol[name], ends[:, index])
            low = self.low[index]
            high = self.high[index]
            excess = np.maximum(low - values, values - high)
            if excess.max() > 1e-12 * (high - low):
                worst = excess.argmax()
                found.append(
                    f"{name} is {values[worst]:.8g} {'from' if protocol.ends is None else 'at'} t = {times[worst]:g}, "
                    f"outside its bounds [{low:g}, {high:g}]"
                )
            jumps = np.abs(np.append(protocol[name], final[index]) - np.append(initial[index], ends[:, index]))
            slews = jumps / between if protocol.ends is None else np.abs(ends[:, index] - protocol[name]) / lengths
            limit = f"its max_slew of {self.max_slew[index]:g}"
            if slews.max() > self.max_slew[index] * (1 + 1e-9):
                when = protocol.times[slews.argmax()]
                found.append(f"{name} changes by {slews.max():.8g} per unit time at t = {when:g}, above {limit}")
            if protocol.ends is not None and jumps.max() > 1e-9 * self.max_slew[index] * protocol.times[-1]:
                when = protocol.times[jumps.argmax()]
                found.append(f"{name} jumps by {jumps.max():.8g} at t = {when:g}, which ramps may not under {limit}")
        return tuple(found)


class FreeDurationLimits(Limits):
    """The last column is the logarithm of the duration. The slew limits that it holds are those of the longest."""

    free_duration = True

    def __init__(
        self,
        problem: ControlledProblem,
        steps: int | None = None,
        *,
        ranges: ControlRanges | None = None,
        narrowed: bool = False,
    ) -> None:
        super().__init__(problem, steps, ranges=ranges, narrowed=narrowed)
        self._controls = Limits(problem, steps, ranges=ranges, narrowed=narrowed)
        rows = len(self.straight)
        slowest = 0 if self.cyclic else np.max(np.abs(self.final - self.initial) / self.max_slew)
        shortest, longest = problem.duration_range
        needed = slowest * self._steps / (self._steps + (not problem.ramped))
        low = math.log(min(max(shortest, needed), longest))
        high = math.log(longest)
        guess = min(max(math.log(problem.duration), low), high)
        if narrowed:
            low = max(low, guess - _NEAR_THE_GUESS)
            high = min(high, guess + _NEAR_THE_GUESS)
        self._allow_for(longest)
        ends = {"initial": guess, "final": guess, "low": low, "high": high, "max_slew": np.inf, "max_change": np.inf}
        for name, value in ends.items():
            setattr(self, name, np.append(getattr(self, name), value))
        for name, value in {"straight": guess, "lowest": low, "highest": high}.items():
            setattr(self, name, np.column_stack([getattr(self, name), np.full(rows, value)]))

    def for_duration_of(self, protocols: Array) -> Limits:
        limits = copy.copy(self._controls)
        if self.slew_limited:
            limits._allow_for(np.exp(protocols[..., 0, -1:]))
        return limits

    def clip(self, values: Array) -> Array:
        """The rows may wish for different durations, and get the mean."""
        clipped = np.empty_like(values)
        wished = values[..., -1:]
        mean = wished[..., :1, :] + (wished - wished[..., :1, :]).mean(axis=-2, keepdims=True)  # exact if all agree
        clipped[..., -1:] = mean.clip(self.low[-1], self.high[-1])
        clipped[..., :-1] = self.for_duration_of(clipped).clip(values[..., :-1])
        return clipped


def limits_of(
    problem: ControlledProblem, steps: int | None = None, *, ranges: ControlRanges | None = None, narrowed: bool = False
) -> Limits:
    """On all that is optimised."""
    return (FreeDurationLimits if problem.free_duration else Limits)(problem, steps, ranges=ranges, narrowed=narrowed)
