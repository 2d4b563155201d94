"""Looking for a pole of the objective beside a result. Newton's method ends on one, but other searches miss it."""

import contextlib

from shortcut_train.errors import InputError, RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.poles import may_have_poles, poles_on_the_way
from shortcut_train.physics.control.sampled.episodes import Scoring
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.spaces.base import ControlSpace
from shortcut_train.physics.control.system import System
from shortcut_train.physics.notes import Note


def poles_nearby(
    system: System, space: ControlSpace, values: Array, scored: Evaluation, scoring: Scoring
) -> list[Note]:
    """A note if the search for these `values` has stepped over a pole, or has stopped short of one.

    Two more protocols are scored: the straight ramp, and one that is twice as far from it as the result is.
    """
    problem = system.problem
    # A target or a condition may rule out all that lies in between, and each member has poles of its own.
    is_free = problem.free_target and not (problem.conditions or scored.residual or problem.uncertain)
    if not (is_free and may_have_poles(system.goals)):
        return []
    for other in (space.straight, space.project(2 * values - space.straight)):
        with contextlib.suppress(InputError, RunError):  # the objective may mean nothing there
            readings = system.estimate(space.protocol(other), scored, scoring).readings
            if notes := list(poles_on_the_way(system.goals, readings, scored.readings)):
                return notes
    return []
