"""Where learning on sampled episodes begins, if it has conditions or a free duration. A few calls find that out.

Exploration adds a cost of its own. For the least mean cost that does no harm, as it fades when the policy narrows. But
a condition or a free duration answers to it at once: it drives the duration to its shortest, and a multiplier so high
that learning does not recover. So exploration begins with a harmless size, however wide the bounds are.

A duration that is far too short or too long lies on a plateau, where small changes show no slope through the noise.
So it is first changed in large steps.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment
from shortcut_train.physics.control.spaces.base import has_further_columns

_EPISODES = 128
_FIRST_SIZE = 0.03  # of a policy's exploration, as a share of the widths
_HARMLESS = 0.1  # the added cost, as a share of the spread of the start's costs
_MOST_TRIES = 12
_COMPARED = 1024  # episodes for each duration
_STRIDE = np.log(2)  # of the duration's logarithm


def first_duration(environment: Environment, values: Array) -> Array:
    """The `values` with the best of some durations, or with their own if none is clearly better.

    The search goes both ways from their own, for as long as the result is not clearly worse than the best so far.
    A residual keeps the duration as it is, since the values were not chosen to arrive.
    """
    limits = environment.space.limits
    if not has_further_columns(environment.space):
        return values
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


def first_shares(environment: Environment, start: Array) -> Array:
    """(columns,): the share of its usual exploration with which each column adds only a harmless cost."""
    shares = np.ones(len(environment.exploration.widths))
    with contextlib.suppress(RunError):  # a fault in the simulator is for learning to report
        costs = _costs(environment, np.tile(start, (_EPISODES, 1, 1)))
        harmless = _HARMLESS * (costs.std() or abs(costs.mean()))
        for control in range(len(environment.space.limits.names) if harmless else 0):
            shares[control] = _harmless_share(environment, start, control, float(costs.mean()), harmless)
    return shares


def _harmless_share(environment: Environment, start: Array, control: int, start_cost: float, harmless: float) -> float:
    deviations = np.zeros((_EPISODES, *start.shape))
    noise = np.random.default_rng(1).standard_normal(deviations.shape[:2])
    deviations[..., control] = _FIRST_SIZE * environment.exploration.widths[control] * noise
    share = 1.0
    for _ in range(_MOST_TRIES):
        mirrored = [_costs(environment, start + sign * share * deviations) for sign in (1, -1)]
        added = abs(float(np.mean(mirrored)) - start_cost)
        if added <= 2 * harmless:
            break
        share *= max(0.1, (harmless / added) ** 0.5)  # the added cost of a small deviation grows as its square
    return share


def _costs(environment: Environment, protocols: Array) -> Array:
    """Always on the same random numbers."""
    return environment.run(environment.space.project(protocols), np.random.default_rng(0)).cost
