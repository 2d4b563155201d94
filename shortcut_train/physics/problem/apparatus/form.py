"""`form`: a formula of the time and the parameters, which the control follows at the knots."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.problem.apparatus.restriction import Course, Freedom, Restriction
from shortcut_train.physics.problem.formula import Formula
from shortcut_train.physics.problem.scope import Expression, Scope
from shortcut_train.physics.problem.validation import BadKey

_STEPS = (32, 64, 128, 256, 512)  # among which the fewest that follow the formula are chosen
_FOLLOWED = 5e-3  # the share of its swing by which ramps may then be off
_BADLY_FOLLOWED = 0.1  # the share from which a result says so
_LOOKED_AT = np.linspace(0, 1, 2**14 + 1)  # shares of the duration
_ZOOM = 64  # a jump is sought by narrowing a parameter's range by this factor, to where the form changes most
_ZOOMS = 7
_ROUNDING = 1e-14  # of its size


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

    def _missed_on(self, steps: int, duration: float) -> float:
        """The share of its swing by which the ramps between so many knots miss the formula."""
        knots = np.linspace(0, 1, steps + 1)
        changed = {"duration": duration}
        curve = np.nan_to_num(self.at(_LOOKED_AT, changed))
        ramps = np.interp(_LOOKED_AT, knots, np.nan_to_num(self.at(knots, changed)))
        return float(np.abs(ramps - curve).max() / max(np.ptp(curve), 1e-9 * np.abs(curve).max(), 1e-300))

    @property
    def enough_steps(self) -> int:
        return self._steps_that_miss(_FOLLOWED)

    @property
    def fewest_steps(self) -> int:
        return self._steps_that_miss(4 * _FOLLOWED)

    def _steps_that_miss(self, share: float) -> int:
        """No ramps follow a jump, and a middling number serves for that."""
        missed = {steps: self._missed_on(steps, self.values["duration"]) for steps in _STEPS}
        hardly_falls = missed[_STEPS[-1]] > missed[_STEPS[0]] / 4
        jumps = hardly_falls and not self.formula.is_smooth_in(["t"])
        return next((steps for steps in _STEPS if missed[steps] <= share), _STEPS[2 if jumps else -1])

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
        if (missed := self._missed_on(self.grid.steps, duration)) > _BADLY_FOLLOWED:
            yield Doubt.FORM_UNRESOLVED.note(name=self.name, percent=100 * missed)

    def violations(self, course: Course) -> Iterator[str]:
        shares, values = course.sampled(min(self.grid.steps, _STEPS[0]))
        wanted = self._wanted(shares, values, course.duration)
        if (off := np.abs(values - wanted)).max() > course.rounding:
            worst = off.argmax()
            when = shares[worst] * course.duration
            yield f"{self.name} is {values[worst]:.8g} at t = {when:g}, where its form gives {wanted[worst]:.8g}"

    def _wanted(self, shares: Array, values: Array, duration: float) -> Array:
        """Times are rounded, so a knot that lies on a switch of the formula may have the value of either side."""
        phases = np.where(shares <= self.grid.shares[-1] + 1e-9, shares, shares % 1)  # a cycle ends as it began
        sides = np.array([self.at((phases + by).clip(0, 1), {"duration": duration}) for by in (0, -1e-12, 1e-12)])
        return sides[np.nan_to_num(np.abs(sides - values), nan=np.inf).argmin(axis=0), np.arange(len(shares))]
