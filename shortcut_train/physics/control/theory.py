"""What is known of a problem without training."""

from dataclasses import dataclass, field
from typing import Literal

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.protocol import Protocol

# The search for `lambda_f_limit` takes most of the time, so it is made only when asked for.
FindLimit = Literal["never", "if unreachable", "always"]


@dataclass(frozen=True)
class ExactPath:
    """The continuous-time optimum between its two end jumps."""

    times: Array  # (points,)
    controls: Array  # (points, controls)
    bloch: Array  # (points, 3)


@dataclass(frozen=True, kw_only=True)
class Theory:
    """`exact` and `lower_bound` are of the objective, for protocols that arrive. None means unknown."""

    exact: float | None = None
    lower_bound: float | None = None
    reachable: bool | None = None
    lambda_f_limit: float | None = None  # the λ_f beyond which every target is ruled out
    shortest_duration: float | None = None  # the least that is not ruled out; None too if all are
    message: str = ""  # why the target is out of reach
    path: ExactPath | None = field(default=None, repr=False, compare=False)
    # These two are found only when they are asked for. The geodesic is run at constant speed, on the problem's steps.
    thermodynamic_length: float | None = field(default=None, repr=False)
    geodesic: Protocol | None = field(default=None, repr=False, compare=False)
    # How near a protocol may come to a target that is out of reach, where the proof says so.
    least_distance: float | None = field(default=None, repr=False)
