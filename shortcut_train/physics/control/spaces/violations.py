"""Saying where any protocol breaks the limits of a problem, which may have other steps and another shape."""

from collections.abc import Iterator

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.protocol import TIME_TOLERANCE, Protocol, course_of


def violations_of(protocol: Protocol, problem: ControlledProblem, time_for_jumps: Array) -> tuple[str, ...]:
    """A sentence for each limit that is broken, at its worst. `time_for_jumps` is what each jump may take."""
    found = []
    shortest, longest = problem.duration_range
    if not shortest * (1 - 2 * TIME_TOLERANCE) <= protocol.duration <= longest * (1 + 2 * TIME_TOLERANCE):
        found.append(f"the duration is {protocol.duration:.8g}, outside its bounds [{shortest:g}, {longest:g}]")
    for name, control in problem.controls.items():
        corners = protocol.corners(name, problem)[1]
        found += _beyond_bounds(protocol, name, corners, control.bounds)
        if control.max_slew:
            found += _too_fast(protocol, name, corners, control.max_slew, time_for_jumps)
    optimised = {name: float(protocol[name][0]) for name in problem.first_guesses}
    for restriction in problem.restrictions_on(problem.steps, optimised):
        found += restriction.violations(course_of(protocol, restriction.name, problem))
    return tuple(found)


def _beyond_bounds(protocol: Protocol, name: str, corners: Array, bounds: tuple[float, float]) -> Iterator[str]:
    low, high = bounds
    values = np.append(corners[1:-1:2], corners[2:-1:2])
    times = np.append(protocol.t_start, protocol.t_end)
    excess = np.maximum(low - values, values - high)
    if excess.max() > 1e-12 * (high - low):
        worst = excess.argmax()
        when = f"{'at' if protocol.ramped else 'from'} t = {times[worst]:g}"
        yield f"{name} is {values[worst]:.8g} {when}, outside its bounds [{low:g}, {high:g}]"


def _too_fast(protocol: Protocol, name: str, corners: Array, max_slew: float, time_for_jumps: Array) -> Iterator[str]:
    changes = np.abs(np.diff(corners))
    jumps = changes[::2]
    slews = changes[1::2] / protocol.durations if protocol.ramped else jumps / time_for_jumps
    limit = f"its max_slew of {max_slew:g}"
    if slews.max() > max_slew * (1 + 1e-9):
        when = protocol.times[slews.argmax()]
        yield f"{name} changes by {slews.max():.8g} per unit time at t = {when:g}, above {limit}"
    if protocol.ramped and jumps.max() > 1e-9 * max_slew * protocol.times[-1]:
        when = protocol.times[jumps.argmax()]
        yield f"{name} jumps by {jumps.max():.8g} at t = {when:g}, which ramps may not under {limit}"
