"""Searching a free duration by itself, before learning and after. Its logarithm is the last column of the values.

A duration that is far too short or too long lies on a plateau, where small changes show no slope through the noise.
So it is first changed in large steps.

Learning then moves the duration and the conditions' multipliers against one another, and may end while they swing.
The duration is one number, so it can be found directly: the same episodes are run with a few durations, and parabolas
through their means show where the cost is least and the conditions hold. An error of the shape counts only to second
order. That does not hold where the simulator has a residual of its own, which would need the shape to follow.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.constraints import Arrival
from shortcut_train.physics.control.environment import Environment
from shortcut_train.physics.control.spaces.base import ControlSpace

_COMPARED = 1024  # episodes for each first duration
_STRIDE = np.log(2)  # from one of those to the next
_TRIED = np.linspace(-0.2, 0.2, 5)  # changes of the duration's logarithm
_MOST_ROUNDS = 6


def first_duration(environment: Environment, values: Array) -> Array:
    """The `values` with the best of some durations, or with their own if none is clearly better.

    The search goes both ways from their own, for as long as the result is not clearly worse than the best so far.
    A residual keeps the duration as it is, since the values were not chosen to arrive.
    """
    limits = environment.space.limits
    with contextlib.suppress(RunError):  # a fault in the simulator is for learning to report
        best = _Tried.of(environment, values)
        for stride in (_STRIDE, -_STRIDE) if not best.has_residual else ():
            tried = best
            while not best.beats(tried) and (limits.high if stride > 0 else limits.low)[-1] != tried.values[0, -1]:
                moved = values.copy()
                moved[:, -1] = tried.values[0, -1] + stride
                tried = _Tried.of(environment, environment.space.project(moved))
                best = tried if tried.beats(best) else best
        return best.values
    return values


class _Tried(NamedTuple):
    values: Array
    costs: Array  # (episodes,)
    violations: Array  # (episodes,): each one's part in the sum of the conditions' misses
    has_residual: bool

    @classmethod
    def of(cls, environment: Environment, values: Array) -> "_Tried":
        end = environment.run(np.tile(values, (_COMPARED, 1, 1)), np.random.default_rng(0))
        costs, residual = environment.linearised(end.cost[:, None], end.residual, end.readings)
        signs = np.sign(residual.mean(axis=0))
        signs = np.where(environment.arrival.one_sided(len(signs)), signs.clip(0), signs)
        return cls(values, costs[:, 0], residual @ signs, bool(end.residual.size))

    def beats(self, other: "_Tried") -> bool:
        """Whether it clearly comes nearer to the conditions; or meets them, and clearly costs less."""
        if self.violations.any() or other.violations.any():
            return _clearly_less(self.violations, other.violations)
        return _clearly_less(self.costs, other.costs)


def _clearly_less(values: Array, others: Array) -> bool:
    gains = others - values
    return bool(gains.mean() > 3 * gains.std() / np.sqrt(len(gains)))


def settled_duration(environment: Environment, values: Array, run: Callable[[Array], tuple[Array, Array]]) -> Array:
    """`run` gives each episode's part in the cost and in the conditions, always on the same random numbers."""
    space = environment.space

    for _ in range(_MOST_ROUNDS):
        logarithms = np.unique(np.clip(values[0, -1] + _TRIED, space.limits.low[-1], space.limits.high[-1]))
        means = []
        for logarithm in logarithms:
            costs, residual = run(_lasting(space, values, logarithm))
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
