"""Choosing the time step of sampled trajectories, by halving it on common random numbers."""

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.systems.langevin.sampled.paths import BlowUp

_BIAS = 0.003  # of a value's spread over the episodes: the standard error of a mean over 10⁵ of them
MOST_DRAWS = 2**16  # in one episode
_FOR_A_FEATURE = 2**13  # the draws that may be spent before any comparison asks for them
_IN_VAIN = 2**9  # those that are spent if a feature needs more

# From a time step, the values (episodes, k) of some episodes with it, and with half of it.
Comparison = Callable[[float], tuple[Array, Array]]


def agree(coarse: Array, fine: Array, allowed: Array) -> bool:
    """Whether no mean changes by more than is `allowed`, or than chance explains."""
    changes = fine - coarse
    # A few wild episodes in one of the runs must not pass for chance.
    scatter = np.minimum(changes.std(axis=0), 2 * np.minimum(coarse.std(axis=0), fine.std(axis=0)))
    chance = math.sqrt(2 * math.log(50 * changes.shape[1]) / len(changes)) * scatter
    return bool(np.all(np.abs(changes.mean(axis=0)) <= allowed + chance + 1e-12 * np.abs(fine).max(axis=0)))


def choose_time_step(comparisons: Sequence[Comparison], longest: float, draws: float, resolving: float) -> float:
    """The longest of `longest`/2ⁿ that suits all `comparisons`. With `longest`, an episode takes so many `draws`.

    One that no affordable step suits is left out, since learning need not come to that protocol. The search begins at
    the step that is `resolving` the thinnest feature. The scoring checks both again on the delivered protocol.
    """
    halvings = math.ceil(math.log2(longest / resolving)) if resolving < longest else 0
    most = max(0, math.floor(math.log2(MOST_DRAWS / draws)))
    if halvings and draws * 2**halvings > _FOR_A_FEATURE:
        return longest / 2 ** max(0, math.floor(math.log2(_IN_VAIN / draws)))
    for index, compare in enumerate(comparisons):
        for tried in range(halvings, most + 1):
            with contextlib.suppress(BlowUp):
                coarse, fine = compare(longest / 2**tried)
                if agree(coarse, fine, _BIAS * fine.std(axis=0)):
                    halvings = tried
                    break
        else:
            halvings = halvings if index else most
    return longest / 2**halvings
