"""Starts for a cycle that have been improved by trial and error, in steps that no slope could take.

The best cycle of a coherent system often switches from bound to bound in a pattern of its own. Few random starts lie in
its basin, but scoring a protocol costs a thousandth of a solve.
"""

import zlib

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program, narrowed
from shortcut_train.refinement.running.clock import out_of_time
from shortcut_train.refinement.starts.screening import draw_values, scores_of

_RIVALS = 4  # protocols that climb side by side, of which the best is kept
_CHANGES = 4  # that each tries in a generation
_GENERATIONS = 1.5  # for each row
_TWICE = 0.3  # the share of the changes that are followed by a second before they are scored
_NUDGE = 0.15  # of the bounds' width
_COPY = 0
_COPY_AND_DRAW = 1
_CHANCES = np.array([0.2, 0.2, 0.3, 0.1, 0.2])  # of those two changes, and that a value is drawn, spread or nudged


def foothold(program: Program, rng: np.random.Generator) -> Array:
    """Where a climb begins: each value is at a bound or a resonance, or else anywhere."""
    program = narrowed(program)
    return program.space.project(draw_values(program, (program.space.steps.rows,), rng))


def climbed(program: Program, start: Array) -> Array:
    """Its random numbers follow from the `start`, so any worker finds the same."""
    program = narrowed(program)
    rng = np.random.default_rng(zlib.crc32(start.astype(np.float32).tobytes()))
    rivals = np.array([start, *(foothold(program, rng) for _ in range(_RIVALS - 1))])
    scores = scores_of(program, rivals)
    each = np.arange(_RIVALS)
    for _ in range(round(_GENERATIONS * len(start))):
        if out_of_time():
            break
        tried = _changed(program, rivals.repeat(_CHANGES, axis=0), rng)
        tried = np.where(rng.random((len(tried), 1, 1)) < _TWICE, _changed(program, tried, rng), tried)
        tried = program.space.project(tried)
        new_scores = scores_of(program, tried).reshape(_RIVALS, _CHANGES)
        best = new_scores.argmin(axis=1)
        gains = new_scores[each, best] < scores
        rivals[gains] = tried[each * _CHANGES + best][gains]
        scores[gains] = new_scores[each, best][gains]
    return rivals[scores.argmin()]


def _changed(program: Program, protocols: Array, rng: np.random.Generator) -> Array:
    """In each, one row makes way for a copy of another, or one value changes, or both."""
    count, rows, _ = protocols.shape
    limits = program.space.limits
    each = np.arange(count)
    row = np.asarray(rng.integers(rows, size=count))
    control = rng.integers(len(limits.names), size=count)
    change = _CHANCES.cumsum().searchsorted(rng.random(count), side="right")

    copies = (change == _COPY) | (change == _COPY_AND_DRAW)
    shifted = (np.arange(rows) + rng.integers(rows, size=(count, 1))) % rows
    with_a_copy = np.where(np.arange(rows) > row[:, None], np.roll(shifted, 1, axis=1), shifted)
    changed = protocols[each[:, None], np.where(copies[:, None], with_a_copy, shifted)]

    value = changed[each, row, control]
    beside = changed[each, (row + rng.choice([-1, 1], count)) % rows, control]
    nudged = value + _NUDGE * (limits.high - limits.low)[control] * rng.normal(size=count)
    drawn = draw_values(program, (count,), rng)[each, control]
    changed[each, row, control] = change.choose([value, drawn, drawn, beside, nudged])
    return changed
