"""What a replay has found along a protocol."""

from typing import NamedTuple

from shortcut_train.physics.arrays import Array


class Followed(NamedTuple):
    states: Array  # (steps + 1, levels, levels), or the populations alone
    final_kets: Array  # (levels, rank)
    totals: dict[str, float]  # the quantities that depend on more than the final state
    heats: Array  # (baths,)
    unsettled: float = 0.0  # how far a state that should be steady moves in the duration
