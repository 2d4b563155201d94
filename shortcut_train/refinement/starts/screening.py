"""Starts for problems with many minima: the best of thousands of protocols that are made of plateaus and kicks."""

from collections.abc import Iterator

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program
from shortcut_train.refinement.running.activity import keep_reporting
from shortcut_train.refinement.running.clock import out_of_time

_PARTS = 8  # in which the protocols are scored, so that a time limit can end that
_MOST_PLATEAUS = 5
_AT_A_SPECIAL_VALUE = 0.6  # the share of values that are drawn there


def screened(program: Program, rng: np.random.Generator, *, repeating: bool = False) -> Iterator[Array]:
    """The best first, less any that ties with the one before, as those that stand still do."""
    count = max(256, 16_384 // max(4, program.landscape.effort))
    protocols = program.space.project(_candidates(program, count, rng, repeating))
    parts: list[Array] = []
    for part in np.array_split(protocols, _PARTS):
        if parts and out_of_time():
            break
        parts.append(scores_of(program, part))
        keep_reporting()
    scores = np.concatenate(parts)
    order = np.argsort(scores)
    distinct = np.diff(scores[order], prepend=-np.inf) > 1e-9 * np.abs(scores[order]) + program.accuracy.negligible_cost
    yield from protocols[order[distinct]]


def scores_of(program: Program, protocols: Array) -> Array:
    """The cost, and a price on the distance and on violated side conditions."""
    outcome = program.estimate(protocols)
    violation = np.abs(program.side_conditions.violation(outcome.excess)).sum(axis=-1)
    return outcome.cost + 10 * program.arrival.distance(outcome.residual) / program.arrival.unit + 10 * violation


def draw_values(program: Program, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """(..., controls): at a bound or a resonance, or else anywhere."""
    limits = program.space.limits
    values = rng.uniform(limits.low, limits.high, (*shape, len(limits.low)))
    for control, resonances in enumerate(program.landscape.resonances):
        special = rng.choice([limits.low[control], limits.high[control], *resonances], shape)
        values[..., control] = np.where(rng.random(shape) < _AT_A_SPECIAL_VALUE, special, values[..., control])
    return values


def _candidates(program: Program, count: int, rng: np.random.Generator, repeating: bool) -> Array:
    """Each has a motif of some plateaus, perhaps with a kick after one. If `repeating`, it may come several times."""
    rows = program.space.steps.rows
    repeats = np.ones((count, 1), dtype=int)
    if repeating:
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
    values = draw_values(program, (count, _MOST_PLATEAUS + 1), rng)
    return np.take_along_axis(values, np.where(kicked, _MOST_PLATEAUS, plateaus)[..., None], axis=1)
