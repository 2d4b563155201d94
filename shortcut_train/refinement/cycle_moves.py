"""Variations of a cycle, from which the search sets out again."""

import itertools

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program
from shortcut_train.refinement.screening import draw_values, scores_of

_EXTREMES = 6  # the rows of a cycle among which the fastest switching is sought
_SWITCHES = 2  # the largest jumps of a cycle, whose times are moved


def switches_at_every_step(program: Program, protocol: Array) -> bool:
    """An odd number of steps leaves one over."""
    changes = (np.roll(protocol, -1, axis=0) - protocol) / program.landscape.units
    reversals = (changes * np.roll(changes, 1, axis=0) < -1e-4).sum(axis=0)
    return len(protocol) > 1 and bool(reversals.max() >= max(2, len(protocol) - 2 * (len(protocol) % 2)))


def fastest_switching(program: Program, protocol: Array) -> Array:
    """Between two rows of `protocol` at each of the program's steps: the best pair of those that lie far apart."""
    apart = np.linalg.norm((protocol[:, None] - protocol) / program.landscape.units, axis=-1)
    rows = list(np.unravel_index(apart.argmax(), apart.shape))
    while len(rows) < _EXTREMES and (nearest := apart[rows].min(axis=0)).max() > 0.1 * apart.max():
        rows.append(nearest.argmax())
    shape = program.space.straight.shape
    pairs = program.space.project(
        np.array([np.resize(protocol[list(pair)], shape) for pair in itertools.combinations(rows, 2)])
    )
    return pairs[scores_of(program, pairs).argmin()]


def other_pair(program: Program, protocol: Array, rng: np.random.Generator) -> Array:
    """A neighbour of a cycle that switches between two rows: one control gets a new value in one or both of them."""
    pair = fastest_switching(program, protocol)[:2]
    control = rng.integers(protocol.shape[1])
    pair[rng.choice([[0, 0], [1, 1], [0, 1]]), control] = draw_values(program, (), rng)[control]
    return np.resize(pair, protocol.shape)


def repetitions(program: Program, protocol: Array) -> int:
    """How often the cycle repeats within its period, by its strongest harmonic."""
    harmonics = np.abs(np.fft.rfft(protocol / program.landscape.units, axis=0)) ** 2
    return 1 + int(harmonics[1:].sum(axis=1).argmax()) if len(protocol) > 1 else 1


def one_repetition(program: Program, protocol: Array) -> Array:
    """The same cycle in a free period that holds it once, so that all steps serve to shape it."""
    times = repetitions(program, protocol)
    once = protocol[np.arange(len(protocol)) // times]
    once[:, -1] -= np.log(times)
    return once


def with_a_switch_moved(program: Program, protocol: Array) -> Array:
    """Protocols in which one of the largest jumps comes a step earlier or later."""
    jumps = np.linalg.norm((protocol - np.roll(protocol, 1, axis=0)) / program.landscape.units, axis=1)
    moved = []
    for row in np.argsort(-jumps)[:_SWITCHES].tolist():
        for to, source in ((row, row - 1), (row - 1, row)):
            moved.append(protocol.copy())
            moved[-1][to] = protocol[source]
    return program.space.project(np.array(moved))


def rearranged(program: Program, protocol: Array) -> Array:
    """Protocols in which one step is taken out, and it or a copy of another is put in elsewhere."""
    rows = np.arange(len(protocol))
    orders = []
    for out in rows.tolist():
        rest = np.delete(rows, out)
        orders += [np.insert(rest, place, row) for place, there in enumerate(rest) for row in (out, there)]
    return program.space.project(protocol[np.unique(orders, axis=0)])
