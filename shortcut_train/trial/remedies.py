"""What would let a protocol arrive that does not. Each change to the problem is tried before it is advised."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Resolution, exact_for
from shortcut_train.physics.control.spaces.choice import space_of
from shortcut_train.physics.control.spaces.ranges import ControlRanges
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.numbers import KeyPath
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.refinement.direct import DirectSolver
from shortcut_train.refinement.running.activity import aside, begin_stage
from shortcut_train.refinement.running.clock import allowing_a_share, out_of_time
from shortcut_train.refinement.solves import FAULTS

_LONGER = (2, 8, 64)  # times the duration
_WIDER = 3  # widths by which a bound is moved out
_MOST_STEPS = 40  # on which a change is tried


@dataclass(frozen=True)
class Remedies:
    """Phrases such as "2 times the duration"."""

    helping: list[str]
    useless: list[str]
    out_of_time: bool = False  # whether some changes were not tried to the end


def find_remedies(problem: ControlledProblem, nearest: Array, tolerance: float) -> Remedies:
    """`nearest` (rows, controls) is the closest approach that was found."""
    helping: list[str] = []
    useless: list[str] = []
    for attempts in _changes(problem, nearest):
        tried: list[str] = []
        for phrase, keys in attempts:
            begin_stage(f"the result is known; trying whether it arrives with {phrase}")
            with allowing_a_share() as allowance, aside():
                arrives = not out_of_time() and _arrives(problem, keys, nearest, tolerance)
            if arrives:
                helping.append(phrase)
                break
            if allowance.ran_out:
                return Remedies(helping, useless + tried[-1:], out_of_time=True)
            if arrives is not None:
                tried.append(phrase)
        else:
            useless.extend(tried[-1:])
    return Remedies(helping, useless)


def _changes(problem: ControlledProblem, nearest: Array) -> Iterator[list[tuple[str, dict[KeyPath, Any]]]]:
    """For each kind of change, its sizes from the least on."""
    yield [problem.with_more_time(factor) for factor in _LONGER]
    lowest, highest = ControlRanges(problem).bounds
    nearest = nearest[:, : len(problem.controls)]
    widths = highest - lowest
    below = nearest.min(axis=0) < lowest + 1e-3 * widths
    above = nearest.max(axis=0) > highest - 1e-3 * widths
    bounds = np.column_stack([lowest - _WIDER * widths * below, highest + _WIDER * widths * above])
    binding = zip(problem.controls, bounds, below | above, strict=True)
    wider = {name: pair.tolist() for name, pair, binds in binding if binds}
    if wider and not problem.is_code:  # a simulator need not work beyond its bounds
        phrase = " and ".join(f"{name} in [{low:.3g}, {high:.3g}]" for name, (low, high) in wider.items())
        yield [(f"wider bounds ({phrase})", {("controls", name, "bounds"): pair for name, pair in wider.items()})]
    if any(control.max_slew for control in problem.controls.values()):
        yield [("no max_slew", {("controls", name, "max_slew"): None for name in problem.controls})]
    for key in dict.fromkeys(restriction.key for restriction in problem.restrictions):
        names = [restriction.name for restriction in problem.restrictions if restriction.key == key]
        yield [(f"no {key}", {("controls", name, key): None for name in names})]
    if 2 * problem.steps <= _MOST_STEPS:
        steps = min(4 * problem.steps, _MOST_STEPS)
        yield [(f"{steps} steps", {("steps",): steps})]


def _arrives(problem: ControlledProblem, keys: Mapping[KeyPath, Any], nearest: Array, tolerance: float) -> bool | None:
    """None if the changed problem cannot be run, as where a formula means nothing beyond the bounds."""
    with contextlib.suppress(*FAULTS):
        changed = problem.with_keys(keys)
        few = max(_MOST_STEPS, space_of(changed).limits.fewest_steps)
        changed = changed.with_keys({("steps",): few}) if changed.steps > few else changed
        rough = system_of(changed).program().at_resolution(Resolution.ROUGH)
        solver = DirectSolver(rough)
        # The closest approach sits on the bounds, where the bath may be saturated and nothing has a slope.
        attempts = map(solver.approach, (rough.space.resample(nearest), rough.space.straight))
        allowed = max(tolerance, rough.accuracy.least_tolerance)
        found = next((attempt for attempt in attempts if attempt.distance <= allowed), None)
        if found is None:
            return False
        if (exact := exact_for(rough, found.protocol)) is not rough:
            found = DirectSolver(exact).approach(found.protocol)
        return found.distance <= tolerance
    return None
