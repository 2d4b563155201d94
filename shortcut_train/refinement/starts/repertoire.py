"""What a search can try. Protocols between two ends have one repertoire, and cycles another."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program
from shortcut_train.refinement.solves import Start
from shortcut_train.refinement.subproblem import Solution

# From a minimum to some protocols (count, rows, columns) beside it, or to none. The one that scores best is solved.
Move = Callable[[Program, Array, np.random.Generator], Array]


@dataclass(frozen=True)
class Repertoire:
    openings: Callable[[Program, np.random.Generator], Iterator[Start]]  # fresh starts, without end
    follow_ups: tuple[Move, ...]  # which each leading minimum gets once
    hops: Mapping[Move, float]  # which are drawn at random, with these weights
    fresh_share: float  # of the starts after the first
    is_plain: Callable[[Program, Solution], bool]  # whether fresh starts that agree on such a best end the search
    # From the best and the number of known minima, to that of the starts without a gain after which the search ends.
    patience: Callable[[Program, Solution, int], int]
    most_patience: tuple[tuple[float, int], ...]  # for a landscape's effort up to each of these bounds
    many_minima: int  # from so many on, a best one to which a single start led is in doubt
    climbs: bool = False  # whether some rounds consist of climbed starts


def nothing_beside(protocol: Array) -> Array:
    """What a move gives where it does not apply."""
    return np.zeros((0, *protocol.shape))


def idle_cost(program: Program) -> float:
    """A cycle must cost less than this to be of any use. It is infinite between two ends."""
    return program.cost.idle - 10 * program.accuracy.negligible_cost
