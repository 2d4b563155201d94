"""The one place where a problem's keys choose its space of protocols."""

import numpy as np

from shortcut_train.physics.control.spaces.base import ControlSpace
from shortcut_train.physics.control.spaces.free_duration import FreeDuration
from shortcut_train.physics.control.spaces.knots import ClosedKnots, OpenKnots
from shortcut_train.physics.control.spaces.ranges import ControlRanges
from shortcut_train.physics.control.spaces.shaped.space import ShapedSpace
from shortcut_train.physics.control.spaces.steps import ClosedRamps, Ramps, Steps
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.protocol import Protocol


def space_of(
    problem: ControlledProblem,
    ranges: ControlRanges | None = None,
    *,
    timed: bool = False,
    like: Protocol | None = None,
) -> ControlSpace:
    """With the steps and the shape of the protocol `like`, or else the problem's own.

    A known model has `ranges` that say where to look first. It is `timed` if its formulas have the time.
    """
    knots = ClosedKnots if problem.cyclic else OpenKnots
    controls = knots(problem, ranges or ControlRanges(problem), _steps_of(problem, timed, like))
    space = FreeDuration(controls) if problem.free_duration else controls
    # A protocol that is given to be scored need not have the ramps that a restriction implies.
    has_its_shape = like is None or like.ramped == problem.ramped
    return ShapedSpace(problem, space) if (problem.restrictions or problem.first_guesses) and has_its_shape else space


def _steps_of(problem: ControlledProblem, timed: bool, like: Protocol | None) -> Steps:
    durations = like.durations if like else np.full(problem.steps, problem.duration / problem.steps)
    shape = Steps
    if (like or problem).ramped:
        shape = ClosedRamps if problem.cyclic else Ramps
    return shape(durations, timed=timed, free_duration=problem.free_duration, repeated=problem.cyclic)
