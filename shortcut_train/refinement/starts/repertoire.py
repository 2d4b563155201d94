"""What a search can try. Protocols between two ends have one repertoire, and cycles another."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program
from shortcut_train.refinement.running.solves import Start

# From a minimum to some protocols (count, rows, columns) beside it, or to none. The one that scores best is solved.
Move = Callable[[Program, Array, np.random.Generator], Array]


@dataclass(frozen=True)
class Repertoire:
    openings: Callable[[Program, np.random.Generator], Iterator[Start]]  # fresh starts, without end
    follow_ups: tuple[Move, ...]  # which each leading minimum gets once
    hops: Mapping[Move, float]  # which are drawn at random, with these weights
    fresh_share: float  # of the starts after the first
    # Whether a best protocol like this one is a sign of further minima, although the fresh starts agree on it.
    may_hide_better: Callable[[Program, Array], bool]
    patience: int  # the starts without a gain after which the search of a small system ends


def nothing_beside(protocol: Array) -> Array:
    """What a move gives where it does not apply."""
    return np.zeros((0, *protocol.shape))
