"""`form`: a formula of the time and the parameters, which the control follows at the knots."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.problem.apparatus.grid import ClosedGrid
from shortcut_train.physics.problem.apparatus.restriction import Course, Freedom, Restriction
from shortcut_train.physics.problem.formula import Formula
from shortcut_train.physics.problem.scope import Expression, Scope
from shortcut_train.physics.problem.validation import BadKey

_STEPS = (32, 64, 128, 256, 512)  # among which the fewest that follow the formula are chosen
_FOLLOWED = 5e-3  # the share of its swing by which ramps may then be off
BADLY_FOLLOWED = 0.1  # the share from which the ramps no longer stand for the formula
_STEPS_FOR_A_JUMP = 128
_TRIED = 16  # values of each optimised parameter, at which the formula is looked at
_NUDGE = 1e-3  # the share of the way to those, which shows the shape of a form whose amplitude is 0
_LEAST_JUMP = 1e-3  # of its swing
_BISECTIONS = 28  # which place a jump to 2e-13 of the duration
_LOOKED_AT = np.linspace(0, 1, 2**14 + 1)  # shares of the duration
_ZOOM = 64  # a jump is sought by narrowing a parameter's range by this factor, to where the form changes most
_ZOOMS = 7
_ROUNDING = 1e-14  # of its size


@dataclass(frozen=True)
class Curve:
    """A form at one set of values. Its times are shares of the duration."""

    unbroken: Array  # at the shares that are looked at, with its jumps taken out
    swing: float
    jump_times: Array
    jump_sizes: Array

    def missed_by(self, knots: Array) -> float:
        """The share of its swing by which ramps miss it. One ramp may stand for a jump, but not for two."""
        ramps = np.interp(_LOOKED_AT, knots, np.interp(knots, _LOOKED_AT, self.unbroken))
        times = self.jump_times
        crowded = knots.searchsorted(times[:-1] + 1e-9) >= knots.searchsorted(times[1:] - 1e-9)
        sizes = np.abs(self.jump_sizes)
        lost = np.minimum(sizes[:-1], sizes[1:])[crowded].max(initial=0)
        return float(max(np.abs(ramps - self.unbroken).max(), lost) / self.swing)

    def missed_on(self, steps: int) -> float:
        return self.missed_by(np.linspace(0, 1, steps + 1))

    def steps_that_miss(self, share: float) -> int:
        steps = next((steps for steps in _STEPS if self.missed_on(steps) <= share), _STEPS[-1])
        return max(steps, _STEPS_FOR_A_JUMP) if len(self.jump_times) else steps


class Form(Restriction):
    key = "form"
    holds_between_knots = False

    @cached_property
    def formula(self) -> Formula:
        """Its `t` is the time, unless a parameter has that name."""
        clock = () if "t" in self.values else ("t",)
        expression = Expression(self.path, str(self.control.form), Scope((), self.values, clock))
        expression.check_names()
        return expression.formula

    def at(self, shares: Array, changed: Mapping[str, Array | float] | None = None) -> Array:
        """(..., shares): at these shares of the duration, where some of the `values` are `changed` to others (...)."""
        further = {name: np.asarray(value)[..., None] for name, value in (changed or {}).items()}
        values: dict[str, Array | float] = {"pi": math.pi, **self.values, **further}
        curve = self.formula({"t": shares * values["duration"], **values})
        return curve + np.zeros(np.broadcast_shapes(shares.shape, *(value.shape for value in further.values())))

    def ends(self, changed: Mapping[str, float] | None = None) -> Array:
        """(2,): its first value and its last, without the rounding error that sin(2π) has."""
        curve = self.at(_LOOKED_AT[::256], changed)
        ends = curve[[0, -1]]
        for exact in (0.0, *self.control.bounds):
            ends = np.where(np.abs(ends - exact) <= _ROUNDING * np.nanmax(np.abs(curve), initial=0), exact, ends)
        return ends

    def curve(self, changed: Mapping[str, float]) -> Curve:
        """Where some of the `values` are `changed` to others."""
        values = np.nan_to_num(self.at(_LOOKED_AT, changed), posinf=0, neginf=0)
        swing = float(max(np.ptp(values), 1e-9 * np.abs(values).max(), 1e-300))
        cells, times, sizes = self._jumps_among(values, changed, _LEAST_JUMP * swing)
        unbroken = values - np.bincount(cells + 1, sizes, len(values)).cumsum()
        if isinstance(self.grid, ClosedGrid) and abs(values[0] - values[-1]) > _LEAST_JUMP * swing:
            times, sizes = np.append(times, 1.0), np.append(sizes, values[0] - values[-1])
        return Curve(unbroken, swing, times, sizes)

    def _jumps_among(self, values: Array, changed: Mapping[str, float], least: float) -> tuple[Array, Array, Array]:
        """For each jump: the index of the value before it, its time and its size. It outlasts every bisection."""
        cells = np.flatnonzero((np.abs(np.diff(values)) > least) & (not self.formula.is_smooth_in(["t"])))
        low, high = _LOOKED_AT[cells], _LOOKED_AT[cells + 1]
        before, after = values[cells], values[cells + 1]
        for _ in range(_BISECTIONS if len(cells) else 0):
            middle = (low + high) / 2
            value = np.nan_to_num(self.at(middle, changed), posinf=0, neginf=0)
            early = np.abs(value - before) > np.abs(after - value)
            low, before = np.where(early, (low, before), (middle, value))
            high, after = np.where(early, (middle, value), (high, after))
        jumps = np.abs(after - before) > least
        return cells[jumps], high[jumps].round(12), (after - before)[jumps]

    @property
    def _optimised(self) -> list[str]:
        return [name for name in self.ranges if name in self.formula.names and name in self.values]

    @cached_property
    def tried(self) -> list[dict[str, float]]:
        """The stated duration alone, and then values that are spread over all that a search may change."""
        ranges = {name: self.ranges[name] for name in self._optimised}
        if self.grid.shortest < self.grid.longest:
            ranges["duration"] = self.grid.shortest, self.grid.longest
        rng = np.random.default_rng(0)
        shares = {name: (rng.permutation(_TRIED) + rng.uniform(0.4, 0.6, _TRIED)) / _TRIED for name in ranges}
        spread = {name: low + shares[name] * (high - low) for name, (low, high) in ranges.items()}
        stated = {"duration": self.values["duration"]}
        others = zip(*spread.values(), strict=True)
        return [stated, *(stated | dict(zip(spread, values, strict=True)) for values in others)]

    @cached_property
    def curves(self) -> list[Curve]:
        """At each of the values that are `tried`."""
        return [self.curve(changed) for changed in self.tried]

    def missed_by(self, knots: Array, duration: float) -> float:
        """As for a `Curve`. One that is flat only at these very parameters is judged by its shape beside them."""
        curve = self.curve({"duration": duration})
        if np.ptp(curve.unbroken) or len(curve.jump_times):
            return curve.missed_by(knots)
        nudged = {name: (1 - _NUDGE) * self.values[name] + _NUDGE * self.tried[1][name] for name in self._optimised}
        return self.curve(nudged | {"duration": duration}).missed_by(knots)

    @property
    def enough_steps(self) -> int:
        return max(curve.steps_that_miss(_FOLLOWED) for curve in self.curves)

    @property
    def fewest_steps(self) -> int:
        return max(curve.steps_that_miss(4 * _FOLLOWED) for curve in self.curves)

    def jumps_with(self, parameter: str, bounds: tuple[float, float]) -> bool:
        """Whether the value at some knot jumps as that parameter goes from one bound to the other."""
        if self.formula.is_smooth_in([parameter]):
            return False
        for _ in range(_ZOOMS):
            tried = np.linspace(*bounds, _ZOOM + 1)
            curves = np.nan_to_num(self.at(self.grid.shares, {parameter: tried}))
            changes = np.abs(np.diff(curves, axis=0)).max(axis=1)
            bounds = tried[changes.argmax()], tried[changes.argmax() + 1]
        return bool(changes.max() > _FOLLOWED * np.abs(curves).max())

    def check(self) -> None:
        curve = self.at(self.grid.shares)
        if not np.isfinite(curve).all():
            raise self.fault(self.grid.shares, curve, int(np.isfinite(curve).argmin()))

    def fault(self, shares: Array, curve: Array, index: int) -> BadKey:
        """For the value with this `index`, which is no number or lies outside the bounds."""
        low, high = self.control.bounds
        where = f"is {curve[index]:.6g} at t = {shares[index] * self.values['duration']:.6g}"
        if not np.isfinite(curve[index]):
            return BadKey(self.path, f"{where}. It must be finite: mend the formula.")
        advice = "Widen the bounds, or change the formula or its parameters."
        return BadKey(self.path, f"{where}, outside the bounds [{low:g}, {high:g}]. {advice}")

    def restrict(self, freedom: Freedom) -> Freedom:
        """It leaves none, and the other keys' bands restrict its parameters instead."""
        return freedom

    def doubts(self, duration: float) -> Iterator[str]:
        if len(times := self.curve({"duration": duration}).jump_times):
            yield Doubt.FORM_JUMPS.note(name=self.name, time=times[0] * duration, step=duration / self.grid.steps)
        missed = max((curve.missed_on(self.grid.steps) for curve in self.curves[1:]), default=0)
        if missed > BADLY_FOLLOWED:
            yield Doubt.FORM_UNRESOLVED_ELSEWHERE.note(name=self.name, percent=100 * missed)

    def violations(self, course: Course) -> Iterator[str]:
        shares, values = course.sampled(min(self.grid.steps, _STEPS[0]))
        wanted = self._wanted(shares, values, course.duration)
        if (off := np.abs(values - wanted)).max() > course.rounding:
            worst = off.argmax()
            when = shares[worst] * course.duration
            found = f"{self.name} is {values[worst]:.8g} at t = {when:g}, where its form gives {wanted[worst]:.8g}"
            names = " and ".join(self._optimised)
            yield f"{found}. Give the optimised {names} of this protocol with --set" if names else found

    def _wanted(self, shares: Array, values: Array, duration: float) -> Array:
        """Times are rounded, so a knot that lies on a switch of the formula may have the value of either side."""
        phases = np.where(shares <= self.grid.shares[-1] + 1e-9, shares, shares % 1)  # a cycle ends as it began
        sides = np.array([self.at((phases + by).clip(0, 1), {"duration": duration}) for by in (0, -1e-12, 1e-12)])
        return sides[np.nan_to_num(np.abs(sides - values), nan=np.inf).argmin(axis=0), np.arange(len(shares))]
