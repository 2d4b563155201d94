"""The repertoire for cycles. A constant protocol is a stationary point, and there are often many minima."""

import itertools
from collections.abc import Iterator

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program, narrowed
from shortcut_train.physics.control.spaces.free_duration import FreeDuration
from shortcut_train.refinement.solves import Start
from shortcut_train.refinement.starts.repertoire import Repertoire, idle_cost, nothing_beside
from shortcut_train.refinement.starts.screening import draw_values, scores_of, screened
from shortcut_train.refinement.subproblem import Solution

_EXTREMES = 6  # the rows of a cycle among which the fastest switching is sought
_CLEARLY_MISSED = 1e-2  # of a side condition's scale
_SWITCHES = 2  # the largest jumps of a cycle, whose times are moved
_BEFORE_RETIMING = 0.1  # the share of the objective that a moved switch may lose before the period is optimised again


def openings(program: Program, rng: np.random.Generator) -> Iterator[Start]:
    """A plain swing, and then the best of a screening, in turn with protocols that are random in each step."""
    program = narrowed(program)
    limits = program.space.limits
    yield "swing", program.space.straight
    randoms = (
        (f"random-{number}", program.space.project(rng.uniform(limits.low, limits.high, program.space.straight.shape)))
        for number in itertools.count(1)
    )
    for number, protocol in enumerate(screened(program, rng, repeating=True), 1):
        # Where nearly every cycle loses, the best scores belong to those that do next to nothing, and lead nowhere.
        if number > 2 and scores_of(program, protocol[None])[0] >= idle_cost(program):
            break
        yield f"screened-{number}", protocol
        if number > 3:
            yield next(randoms)
    yield from randoms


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


def alternating(program: Program, protocol: Array, rng: np.random.Generator) -> Array:
    return fastest_switching(program, protocol)[None]


def _repetitions(program: Program, protocol: Array) -> int:
    """How often the cycle repeats within its period, by its strongest harmonic."""
    harmonics = np.abs(np.fft.rfft(protocol / program.landscape.units, axis=0)) ** 2
    return 1 + int(harmonics[1:].sum(axis=1).argmax()) if len(protocol) > 1 else 1


def one_repetition(program: Program, protocol: Array, rng: np.random.Generator) -> Array:
    """The same cycle in a free period that holds it once, so that all steps serve to shape it."""
    times = _repetitions(program, protocol)
    if times == 1 or not isinstance(program.space, FreeDuration):
        return nothing_beside(protocol)
    once = protocol[np.arange(len(protocol)) // times]
    once[:, -1] -= np.log(times)
    return once[None]


def with_a_switch_moved(program: Program, protocol: Array, rng: np.random.Generator) -> Array:
    """One of the largest jumps comes a step earlier or later, if that gains. No slope leads from bound to bound."""
    jumps = np.linalg.norm((protocol - np.roll(protocol, 1, axis=0)) / program.landscape.units, axis=1)
    moved = [protocol]
    for row in np.argsort(-jumps)[:_SWITCHES].tolist():
        for to, source in ((row, row - 1), (row - 1, row)):
            moved.append(protocol.copy())
            moved[-1][to] = protocol[source]
    protocols = program.space.project(np.array(moved))
    scores = scores_of(program, protocols)
    # A free period has not yet followed the move, so a start may score somewhat worse and yet lead further.
    may_lose = _BEFORE_RETIMING * abs(scores[0]) if isinstance(program.space, FreeDuration) else 0.0
    return protocols[scores < scores[0] + may_lose]


def spliced(program: Program, protocol: Array, rng: np.random.Generator) -> Array:
    """Some steps are taken out, and as many are put in elsewhere, as copies or with new values."""
    rows = len(protocol)
    found = np.empty((6, *protocol.shape))
    for index, values in enumerate(draw_values(program, (len(found),), rng)):
        length = min(rows - 1, rng.geometric(0.5))
        rest = np.roll(protocol, rng.integers(rows), axis=0)
        rest = np.roll(rest[length:], rng.integers(rows) * rng.integers(2), axis=0)
        new = np.where(rng.random(len(values)) < 0.5, values, rest[0]) if rng.random() < 0.7 else rest[0]
        found[index] = np.vstack([np.tile(new, (length, 1)), rest])
    return found


def rearranged(program: Program, protocol: Array, rng: np.random.Generator) -> Array:
    """One step is taken out, and it or a copy of another is put in elsewhere."""
    rows = len(protocol)
    if rows < 3:
        return nothing_beside(protocol)
    orders = []
    for out, place, copies in rng.integers([rows, rows - 1, 2], size=(48, 3)).tolist():
        rest = [*range(out), *range(out + 1, rows)]
        orders.append([*rest[:place], rest[place] if copies else out, *rest[place:]])
    return protocol[np.array(orders)]


def repaced(program: Program, protocol: Array, rng: np.random.Generator) -> Array:
    """A stretch of the cycle is repeated some number of times, at the pace at which that fills the period."""
    rows = len(protocol)
    had = _repetitions(program, protocol)
    times = rng.choice([had - 1, had, had + 1, 2 * had, int(rng.integers(1, rows // 2 + 2))]).clip(1, max(1, rows // 2))
    count = 24
    firsts = rng.uniform(0, rows, (count, 1))
    lengths = rows / had * rng.choice([1, 1, 0.75, 1.25], (count, 1))
    phases = (np.arange(rows) * times / rows + rng.random((count, 1))) % 1
    return protocol[(firsts + lengths * phases).astype(int) % rows]


def tiled(program: Program, protocol: Array, rng: np.random.Generator) -> Array:
    """A stretch of the cycle is repeated step for step, and its last copy is cut short."""
    rows = len(protocol)
    if rows < 4:
        return nothing_beside(protocol)
    length = rng.integers(2, rows // 2 + 2)
    return protocol[(np.arange(rows)[:, None] + np.arange(rows) % length) % rows]


def shaken(program: Program, protocol: Array, rng: np.random.Generator) -> Array:
    """A stretch of the steps gets random values."""
    rows = len(protocol)
    limits = program.space.limits
    moved = np.roll(protocol, rng.integers(rows), axis=0)
    length = rng.integers(1, rows // 2 + 2)
    controls = len(limits.names)
    moved[:length, :controls] = rng.uniform(limits.low, limits.high, moved[:length].shape)[:, :controls]
    return moved[None]


def _is_plain(program: Program, best: Solution) -> bool:
    """Most starts may agree on one cycle, and a few hops still find a better. So only a closest approach is plain."""
    return bool(program.side_conditions.shortfall(best.excess) > _CLEARLY_MISSED)


def _patience(program: Program, best: Solution, minima: int) -> int:
    """Where the state only relaxes, the many minima are mostly one cycle at other paces, and the best is soon found."""
    if program.landscape.oscillates:
        return max(120, 4 * minima)
    return min(max(16, 2 * minima), max(32, minima))


# The weights follow how often each move led from a worse minimum to the best, for the time that its solves took.
CYCLES = Repertoire(
    openings,
    follow_ups=(alternating, one_repetition, with_a_switch_moved),
    hops={rearranged: 3, repaced: 2, spliced: 1.5, shaken: 1, tiled: 0.5},
    fresh_share=0.2,
    is_plain=_is_plain,
    patience=_patience,
    most_patience=((8, 152), (16, 72), (64, 32), (np.inf, 0)),
    many_minima=5,  # since even the plainest cycle has a few, at other paces
    climbs=True,
)
