"""Starts for problems with many minima: the best of thousands of protocols that are made of plateaus and kicks."""

from collections.abc import Iterator

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Refinable

_MOST_PLATEAUS = 5
_AT_A_SPECIAL_VALUE = 0.6  # the share of values that are drawn there


def screened(environment: Refinable, rng: np.random.Generator) -> Iterator[Array]:
    """The best first, less any that ties with the one before, as those that stand still do."""
    protocols = environment.limits.clip(
        _candidates(environment, max(256, 16_384 // max(4, environment.state_size)), rng)
    )
    scores = scores_of(environment, protocols)
    order = np.argsort(scores)
    distinct = (
        np.diff(scores[order], prepend=-np.inf) > 1e-9 * np.abs(scores[order]) + environment.accuracy.negligible_cost
    )
    yield from protocols[order[distinct]]


def scores_of(environment: Refinable, protocols: Array) -> Array:
    """The cost, and a price on the distance and on violated side conditions."""
    outcome = environment.run(protocols, np.random.default_rng(0))
    violation = np.abs(environment.violation(outcome.excess)).sum(axis=-1)
    return outcome.cost + 10 * environment.distance(outcome.residual) / environment.distance_unit + 10 * violation


def draw_values(environment: Refinable, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """(..., controls): at a bound or a resonance, or else anywhere."""
    limits = environment.limits
    values = rng.uniform(limits.low, limits.high, (*shape, len(limits.low)))
    for control, resonances in enumerate(environment.resonances):
        special = rng.choice([limits.low[control], limits.high[control], *resonances], shape)
        values[..., control] = np.where(rng.random(shape) < _AT_A_SPECIAL_VALUE, special, values[..., control])
    return values


def _candidates(environment: Refinable, count: int, rng: np.random.Generator) -> Array:
    """Each has a motif of some plateaus, perhaps with a kick after one. A cycle may repeat it within its period."""
    rows = environment.steps
    repeats = np.ones((count, 1), dtype=int)
    if environment.limits.cyclic:
        often = np.exp(rng.uniform(0, np.log(rows // 2 + 1), (count, 1))).astype(int)
        repeats = np.where(rng.random((count, 1)) < 0.5, 1, often)
    phases = (np.arange(rows) * repeats % rows + 0.5 * repeats) / rows
    switches = np.sort(rng.random((count, _MOST_PLATEAUS - 1)), axis=1)
    unused = np.arange(_MOST_PLATEAUS - 1) >= rng.integers(1, _MOST_PLATEAUS, (count, 1))
    switches = np.where(rng.permuted(unused, axis=1), 2, switches)
    plateaus = (phases[..., None] > switches[:, None]).sum(axis=-1)
    kicked = (plateaus == rng.integers(2 * _MOST_PLATEAUS, size=(count, 1))) & (
        plateaus != np.roll(plateaus, 1, axis=1)
    )
    values = draw_values(environment, (count, _MOST_PLATEAUS + 1), rng)
    return np.take_along_axis(values, np.where(kicked, _MOST_PLATEAUS, plateaus)[..., None], axis=1)


def neighbours(environment: Refinable, protocol: Array, count: int, rng: np.random.Generator) -> Array:
    """A cycle's: some steps are taken out, and as many are put in elsewhere, as copies or with new values."""
    rows = len(protocol)
    found = np.empty((count, *protocol.shape))
    for index, values in enumerate(draw_values(environment, (count,), rng)):
        length = min(rows - 1, rng.geometric(0.5))
        rest = np.roll(protocol, rng.integers(rows), axis=0)
        rest = np.roll(rest[length:], rng.integers(rows) * rng.integers(2), axis=0)
        new = np.where(rng.random(len(values)) < 0.5, values, rest[0]) if rng.random() < 0.7 else rest[0]
        found[index] = np.vstack([np.tile(new, (length, 1)), rest])
    return environment.limits.clip(found)
