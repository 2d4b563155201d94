"""A system's geodesic, as a length and as a protocol."""

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.geometry.geodesic import Geodesic, find_geodesic
from shortcut_train.physics.control.geometry.response import LinearResponse
from shortcut_train.physics.control.spaces.choice import space_of
from shortcut_train.physics.control.spaces.ranges import ControlRanges
from shortcut_train.physics.control.system import System
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.features import Feature, refusal
from shortcut_train.physics.problem.protocol import Protocol

_LOOKED_AT = 33
_WITHOUT_A_GEODESIC = {Feature.CYCLE: "A geodesic joins the initial controls to the final ones, and a cycle has none."}


def response_of(system: System) -> LinearResponse:
    """For paths between the problem's ends."""
    if reason := refusal(system.problem, _WITHOUT_A_GEODESIC):
        raise InputError(reason)

    ranges = ControlRanges(system.problem)
    return system.method.linear_response(np.linspace(ranges.initial, ranges.final, _LOOKED_AT))


def geodesic_of(system: System) -> Geodesic:
    return find_geodesic(response_of(system), ControlRanges(system.problem))


def fingerprint(system: System) -> Array:
    """Numbers in which two problems agree only if they have the same geodesic."""
    ranges = ControlRanges(system.problem)
    response = response_of(system)
    rng = np.random.default_rng(0)
    along_the_ramp = np.linspace(ranges.initial, ranges.final, 4)
    places = along_the_ramp + response.units * rng.uniform(-1, 1, along_the_ramp.shape)
    frictions = np.nan_to_num(response.friction(places.clip(*ranges.bounds)), nan=0, posinf=0, neginf=0)
    return np.concatenate([ranges.initial, ranges.final, *ranges.bounds, frictions.ravel()])


def as_protocol(geodesic: Geodesic, problem: ControlledProblem, duration: float) -> Protocol:
    """At constant speed, on the `problem`'s steps."""
    steps = space_of(problem).steps
    return steps.protocol(tuple(problem.controls), geodesic.at(steps.places(steps.rows)), duration)
