"""`bandwidth` = f: the control is the straight line between its ends, plus Σ cₖ sin(kπt/τ) for k ≤ 2fτ.

In a cycle it is a Fourier series with k ≤ fτ. The shortest duration τ that is allowed sets the number of waves.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.problem.apparatus.grid import Grid
from shortcut_train.physics.problem.apparatus.restriction import Course, Freedom, Restriction
from shortcut_train.physics.problem.validation import BadKey

_STEPS_IN_A_PERIOD = 16  # of the fastest wave, whose amplitude ramps then miss by 1.3 %
_MANY_STEPS = 400  # beyond which fewer in a period will do


@dataclass(frozen=True)
class _Waves:
    count: int

    def __call__(self, grid: Grid) -> Array:
        """Those that the knots tell apart. At half their rate, a sine vanishes on them all."""
        counts = (count for count in range(self.count, 0, -1) if grid.steps_for(count) <= grid.steps)
        waves = grid.waves(next(counts, 0), grid.shares)
        return waves[:, np.abs(waves).max(axis=0) > 1e-6]


class Bandwidth(Restriction):
    key = "bandwidth"
    holds_between_knots = False

    @property
    def _frequency(self) -> float:
        assert self.control.bandwidth is not None
        return self.control.bandwidth

    def _waves_in(self, duration: float) -> int:
        return math.floor(self._frequency * duration / self.grid.periods * (1 + 1e-9))

    @property
    def _count(self) -> int:
        return self._waves_in(self.grid.shortest)

    @property
    def _periods(self) -> float:
        """Of the fastest wave, within the duration."""
        return self._count * self.grid.periods

    @property
    def enough_steps(self) -> int:
        return round(min(_STEPS_IN_A_PERIOD * self._periods, max(_MANY_STEPS, 4 * self._periods)))

    @property
    def fewest_steps(self) -> int:
        return round(_STEPS_IN_A_PERIOD / 2 * self._periods)

    def check(self) -> None:
        grid = self.grid
        duration = f"the {'shortest ' if grid.shortest < grid.longest else ''}duration of {grid.shortest:g}"
        if not self._count:
            raise BadKey(
                self.path,
                f"is {self._frequency:g}, too low for one sine in {duration}. Raise it to at least "
                f"{grid.periods / grid.shortest:.6g}, or lengthen that duration.",
            )
        if (needed := grid.steps_for(self._count)) > grid.most_steps:
            raise BadKey(
                self.path,
                f"is {self._frequency:g}, which allows {self._count:,} frequencies in {duration}. That is more than "
                f"any {grid.most_steps:,} steps can tell apart. Lower it, or remove it, since it then limits nothing.",
            )
        if grid.steps < needed:
            raise BadKey(
                "steps",
                f"is {grid.steps}, too few for {self.path}, which allows {self._count:,} frequencies in {duration}. "
                f"Give at least {needed:,}, leave `steps` out, or lower the bandwidth.",
            )

    def restrict(self, freedom: Freedom) -> Freedom:
        return replace(freedom, joined=True, modes=_Waves(self._count))

    def doubts(self, duration: float) -> Iterator[str]:
        if (allowed := self._waves_in(duration)) > self._count:
            yield Doubt.BANDWIDTH_UNUSED.note(name=self.name, used=self._count, allowed=allowed)

    def violations(self, course: Course) -> Iterator[str]:
        if jumps := list(self._jumps(course)):
            yield from jumps
            return
        shares, values = course.sampled(self.grid.steps)
        waves = self.grid.waves(min(self._waves_in(course.duration), len(shares)), shares)
        swing = values - self.grid.line(*course.outside, shares)
        rest = np.abs(swing - waves @ np.linalg.lstsq(waves, swing, rcond=1e-9)[0]).max()
        if rest > course.rounding:
            yield f"{self.name} has frequencies above its bandwidth of {self._frequency:g}, which add up to {rest:.3g}"
