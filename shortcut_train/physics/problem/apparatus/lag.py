"""`response_time` = T: the system feels u, which follows a command v by T du/dt = v − u. The bounds are those of v.

Along a ramp of u, the command v = u + T du/dt is a ramp too. It is further out at that ramp's end than at its start,
so a bound at each end of a ramp holds on both sides of each knot.
"""

import math
from collections.abc import Iterator

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.apparatus.restriction import Band, Course, Freedom, Restriction
from shortcut_train.physics.problem.validation import BadKey

_STEPS_IN_A_RESPONSE = 4
_MOST_STEPS = 200  # that are chosen; a quicker response is over within a few of these


class Lag(Restriction):
    key = "response_time"
    holds_between_knots = True

    @property
    def _time(self) -> float:
        assert self.control.response_time is not None
        return self.control.response_time

    @property
    def enough_steps(self) -> int:
        """Ramps are slower than the exponential that they stand for, so ends that are barely joined need more."""
        responses = math.sqrt(self.grid.shortest * self.grid.longest) / self._time
        steps = min(math.ceil(_STEPS_IN_A_RESPONSE * responses * (1 - 1e-9)), _MOST_STEPS)
        while steps < _MOST_STEPS and self._time_to_join(steps) > self.grid.longest:
            steps = min(2 * steps, _MOST_STEPS)
        return steps

    def _time_to_join(self, steps: int) -> float:
        """With the command at its bound all along. The gap to that shrinks by 1 + h/T along each ramp of length h."""
        control = self.control
        if control.initial is None or control.final is None or control.initial == control.final:
            return 0.0
        bound = control.bounds[control.final > control.initial]
        if bound == control.final:
            return math.inf
        return self._time * steps * math.expm1(math.log((bound - control.initial) / (bound - control.final)) / steps)

    def check(self) -> None:
        control = self.control
        needed = self._time_to_join(self.grid.steps)
        if control.form is not None or needed <= self.grid.longest * (1 + 1e-12):
            return
        cause = f"is {self._time:g}, too slow to get from {control.initial:g} to {control.final:g} in time"
        if needed == math.inf:
            advice = "A lagging control only nears its command, so let the bounds reach beyond the final value."
        else:
            advice = f"That takes {needed:.6g}, with the command at its bound. Widen the bounds, or allow more time."
        if self._time_to_join(10**9) < self.grid.longest:
            advice += " More steps would do too."
        raise BadKey(self.path, f"{cause}. {advice}")

    def restrict(self, freedom: Freedom) -> Freedom:
        return freedom.within(Band(1.0, self._time, *self.control.bounds))

    def command(self, course: Course) -> tuple[Array, Array]:
        """At the start and at the end of each ramp. Rounding does not take it beyond a bound."""
        starts, ends = self._needed(course)
        bounds = self.control.bounds
        return starts.clip(*bounds), ends.clip(*bounds)

    def _needed(self, course: Course) -> tuple[Array, Array]:
        lead = self._time * (course.ends - course.starts) / np.diff(course.times)
        return course.starts + lead, course.ends + lead

    def violations(self, course: Course) -> Iterator[str]:
        yield from self._jumps(course)
        low, high = self.control.bounds
        command = np.concatenate(self._needed(course))
        excess = np.maximum(low - command, command - high)
        if excess.max() > course.rounding:
            when = np.append(course.times[:-1], course.times[1:])[excess.argmax()]
            yield (
                f"{self.name} needs the command {command[excess.argmax()]:.8g} at t = {when:g} to make up for its "
                f"response_time, outside its bounds [{low:g}, {high:g}]"
            )
