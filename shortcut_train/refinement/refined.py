"""What refinement delivers."""

from dataclasses import dataclass

from shortcut_train.physics.arrays import Array

LOOSE_TOLERANCE = 1e-3  # the distance with which exact arrival is compared
COSTLY_ARRIVAL = 2.0  # how many times as much exact arrival must dissipate for that to be remarked on
ROUNDING = 1e-11  # of a cost


@dataclass(frozen=True)
class BestConstant:
    """How the best cycle compares with the best constant controls."""

    gain: float  # the cost that the cycle saves, or 0 if that is within rounding errors
    controls: Array
    idle: bool  # whether those controls do no better than to let nothing flow
    beaten_on_more_steps: bool = False  # whether a cycle on twice the steps is known to beat standing still


@dataclass(frozen=True)
class Refined:
    protocol: Array
    start: str  # the name of the one that won, such as policy, ramp or random-N
    immovable: float = 0.0  # the part of the distance that lies where no control acts
    finer_gain: float | None = None  # by how much twice the steps improve the objective; below 0 if they worsen it
    lost_on_finer_steps: bool = False  # whether nothing was found to arrive on twice the steps
    arrival_costs: tuple[float, float] | None = None  # the dissipation on arriving exactly, and within LOOSE_TOLERANCE
    rounding: float = 0.0  # a change of the objective that is no more than its rounding error
    unconfirmed: bool = False  # whether there are many minima, and one start alone led to this one
    constant: BestConstant | None = None  # for a cycle
    switches_every_step: bool = False  # likewise
    best_for: int | None = None  # the one condition that is missed, if this protocol comes as near to it as any
    left_to_gain: float | None = None  # of the objective at most, if the search ended because that is negligible
    unconverged: bool = False  # whether its solve was still gaining when it had to end
    starts: int = 0  # how many were solved
    out_of_time: bool = False  # whether the time limit ended the search
    too_few_starts: bool = False  # whether the number that the user set ended it while better minima were likely
