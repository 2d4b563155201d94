"""The features of a problem that a kind of system, a recipe or an adapter may have to refuse.

Whoever cannot do with one lists it with the reason, and asks nothing else of the problem.
"""

from collections.abc import Mapping
from enum import Enum

from shortcut_train.errors import InputError
from shortcut_train.physics.problem.apparatus.catalogue import RESTRICTIONS
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.validation import BadKey


class Feature(Enum):
    """The value is the name by which a message calls the feature."""

    RAMPS = "ramps"
    CYCLE = "a cycle"
    STATIONARY = 'target = "stationary"'
    FREE_DURATION = "a free duration"
    ENSEMBLE = "[uncertain]"
    CONDITIONS = "[[conditions]]"
    SHAPED = ", ".join(kind.key for kind in RESTRICTIONS) + " or [optimize]"
    WORST_CASE = 'robust = "worst"'


Refusals = Mapping[Feature, str]


_KEYS = {
    Feature.RAMPS: "shape",
    Feature.CYCLE: "target",
    Feature.STATIONARY: "target",
    Feature.FREE_DURATION: "duration_bounds",
    Feature.ENSEMBLE: "uncertain",
    Feature.CONDITIONS: "conditions",
    Feature.SHAPED: "controls",
    Feature.WORST_CASE: "robust",
}


def refusal(problem: ControlledProblem, refusals: Refusals) -> str | None:
    """What `refusals` says of the first of its features that the problem has; None if it has none of them."""
    return next((reason for feature, reason in refusals.items() if has(problem, feature)), None)


def refuse(problem: ControlledProblem, refusals: Refusals) -> None:
    """Raises a BadKey at the key that asks for the first of these features. Each reason reads on from that key."""
    for feature, reason in refusals.items():
        if has(problem, feature):
            raise BadKey(_KEYS[feature], reason)


def refuse_ramps(protocol: Protocol, reason: str) -> None:
    """A protocol that is given to be scored may have ramps, although its problem has none."""
    if protocol.ramped:
        raise InputError(f"The protocol has ramps. {reason}")


def has(problem: ControlledProblem, feature: Feature) -> bool:
    """For whoever chooses a method by a feature, once."""
    present = {
        Feature.RAMPS: problem.ramped,
        Feature.CYCLE: problem.cyclic and not problem.stationary,
        Feature.STATIONARY: problem.stationary,
        Feature.FREE_DURATION: problem.free_duration,
        Feature.ENSEMBLE: bool(problem.uncertain),
        Feature.CONDITIONS: bool(problem.conditions),
        Feature.SHAPED: problem.shaped,
        Feature.WORST_CASE: problem.worst_case,
    }
    return present[feature]
