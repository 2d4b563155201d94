"""Settling a free duration once the shape of the protocol is learned.

Learning moves the duration and the conditions' multipliers against one another, and may end while they still swing.
The duration is one number, so it can be found directly: the same episodes are run with a few durations, and parabolas
through their means show where the cost is least and the conditions hold. An error of the shape counts only to second
order. That does not hold where the simulator has a residual of its own, which would need the shape to follow.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import polynomial

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.constraints import Arrival
from shortcut_train.physics.control.environment import Environment
from shortcut_train.physics.control.sampled.episodes import Samples, goals_of
from shortcut_train.physics.control.spaces.base import ControlSpace

_TRIED = np.linspace(-0.2, 0.2, 5)  # changes of the duration's logarithm
_MOST_ROUNDS = 6


def settled_duration(environment: Environment, values: Array, run: Callable[[Array], list[Samples]]) -> Array:
    """`run` gives the episodes of any values, always on the same random numbers."""
    space = environment.space

    for _ in range(_MOST_ROUNDS):
        logarithms = np.unique(np.clip(values[0, -1] + _TRIED, space.limits.low[-1], space.limits.high[-1]))
        means = []
        for logarithm in logarithms:
            costs, residual = goals_of(environment, run(_lasting(space, values, logarithm)))
            means.append(np.append(costs.mean(), residual.mean(axis=0)))
        best = _best(logarithms, np.array(means), environment.arrival)
        change = abs(best - values[0, -1])
        values = _lasting(space, values, best)
        if change <= _TRIED[-1] / 2:
            break
    return values


def _lasting(space: ControlSpace, values: Array, logarithm: float) -> Array:
    return space.project(np.column_stack([values[:, :-1], np.full(len(values), logarithm)]))


def _best(logarithms: Array, means: Array, arrival: Arrival) -> float:
    """The cheapest of those that come nearest to the conditions. `means` has the cost and the residual at each."""
    centre = logarithms.mean()
    coefficients = polynomial.polyfit(logarithms - centre, means, min(2, len(logarithms) - 1))
    between = np.linspace(logarithms[0], logarithms[-1], 2001)
    fitted = polynomial.polyval(between - centre, coefficients).T
    distances = arrival.distance(fitted[:, 1:])
    return float(between[np.lexsort([fitted[:, 0], distances])[0]])
