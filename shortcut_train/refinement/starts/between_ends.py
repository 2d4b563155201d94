"""The repertoire for protocols between two ends. Their many minima differ in *kicks*: brief, strong pulses."""

import itertools
from collections.abc import Iterator

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program, narrowed
from shortcut_train.refinement.solves import Start
from shortcut_train.refinement.starts.repertoire import Repertoire, nothing_beside
from shortcut_train.refinement.starts.screening import draw_values, scores_of, screened
from shortcut_train.refinement.subproblem import Solution


def openings(program: Program, rng: np.random.Generator) -> Iterator[Start]:
    limits = program.space.limits
    rows = program.space.steps.rows
    yield from _at_narrow_features(program)
    plateaus = screened(narrowed(program), rng)
    is_idle = program.landscape.driven and np.array_equal(limits.initial, limits.final)
    if not is_idle or (limits.shaping and limits.shaping.has_first_guess):
        yield "ramp", program.space.straight
    if program.landscape.driven:  # its resonances may lie far from any detour
        yield from zip(("screened-1", "screened-2"), plateaus, strict=False)
    else:
        yield "final", np.tile(limits.final, (rows, 1))
    for number in itertools.count(1):
        if number > 6 and number % 3 == 1 and (start := next(plateaus, None)) is not None:
            screened_before = 2 if program.landscape.driven else 0
            yield f"screened-{screened_before + number // 3 - 1}", start
        # Narrow detours first, then wider ones: a rotation of the state often needs a strong field.
        width = 0.5 if number <= 3 else rng.choice([1.0, 2.0, 4.0])
        detour = program.space.resample(rng.normal(size=(rng.integers(2, 7), len(program.landscape.units))))
        base = program.space.straight if number % 2 == 0 else _best_plateau(program, rng)
        yield f"random-{number}", base + width * program.landscape.units * detour


def _at_narrow_features(program: Program) -> Iterator[Start]:
    """For each control that has any, it is held where they change the outcome most, as at the top of a resonance."""
    for control, values in enumerate(program.landscape.find_narrow_values()):
        if len(values):
            held = np.tile(program.space.straight, (len(values), 1, 1))
            held[..., control] = values[:, None]
            outcome = program.estimate(held)
            table = np.column_stack([outcome.cost, outcome.residual])
            changes = np.nan_to_num(np.abs(table - np.median(table, axis=0))).sum(axis=1)
            yield f"resonance-{control + 1}", held[changes.argmax()]


def _best_plateau(program: Program, rng: np.random.Generator) -> Array:
    """The best of some protocols that hold one value between the ends.

    At low temperature a ramp leaves most steps where the bath is saturated, and nothing there has a slope.
    """
    limits = program.space.limits
    values = limits.initial + rng.random((32, 1, 1)) * (limits.final - limits.initial)
    plateaus = program.space.project(values.repeat(program.space.steps.rows, axis=1))
    return plateaus[np.argmin(scores_of(program, plateaus))]


def retimed(program: Program, protocol: Array, rng: np.random.Generator) -> Array:
    """A few steps are taken out, and as many others are doubled."""
    rows = len(protocol)
    order = np.arange(rows)
    for _ in range(rng.integers(1, 4)):
        order = np.sort(np.append(np.delete(order, rng.integers(rows)), _some_row(rows, rng)))
    return protocol[None, order]


def with_a_longer_kick(program: Program, protocol: Array, rng: np.random.Generator) -> Array:
    """The strongest gets a step more."""
    if len(protocol) == 1:
        return nothing_beside(protocol)
    strongest = (np.abs(protocol - np.median(protocol, axis=0)) / program.landscape.units).sum(axis=1).argmax()
    longer = np.insert(protocol, strongest, protocol[strongest], axis=0)
    return np.delete(longer, rng.integers(len(longer)), axis=0)[None]


def kicked(program: Program, protocol: Array, rng: np.random.Generator) -> Array:
    landscape = program.landscape
    strength = np.where(np.isfinite(landscape.precession_units), landscape.precession_units, 4 * landscape.units)
    first = _some_row(len(protocol), rng)
    moved = protocol.copy()
    moved[first : first + rng.integers(1, 3)] += strength * rng.normal(size=protocol.shape[1])
    return moved[None]


def mirrored(program: Program, protocol: Array, rng: np.random.Generator) -> Array:
    """A rotation one way often has a twin that goes the other."""
    moved = kicked(program, protocol, rng)
    control = rng.integers(protocol.shape[1])
    moved[..., control] = 2 * program.space.straight[:, control] - moved[..., control]
    return moved


def with_a_plateau(program: Program, protocol: Array, rng: np.random.Generator) -> Array:
    """One control is held at a new value for a stretch of the steps."""
    moved = np.tile(protocol, (8, 1, 1))
    for variation, values in zip(moved, draw_values(narrowed(program), (len(moved),), rng), strict=True):
        length = int(rng.integers(max(1, len(protocol) // 8), len(protocol) // 2 + 2))
        first = rng.integers(max(1, len(protocol) - length + 1))
        control = rng.integers(protocol.shape[1])
        variation[first : first + length, control] = values[control]
    return moved


def _some_row(rows: int, rng: np.random.Generator) -> int:
    """Most kicks are at an end."""
    return int(rng.choice([0, rows - 1, int(rng.integers(rows))]))


def has_kicks(program: Program, protocol: Array) -> bool:
    """Whether the controls rotate the state with sudden moves."""
    bends = np.abs(np.diff(protocol, n=2, axis=0))
    limits = program.space.limits
    if limits.shaping:  # a control that may not jump at an end rises quickly there instead, which is no kick
        is_joined = limits.lowest[0] == limits.highest[0]
        at_the_ends = np.maximum(_bends_of_a_rise(protocol), _bends_of_a_rise(protocol[::-1])[::-1])
        bends -= np.where(is_joined, at_the_ends, 0)
    sudden = bends > program.landscape.units
    return bool(np.any(sudden & np.isfinite(program.landscape.precession_units)))


def _bends_of_a_rise(protocol: Array) -> Array:
    """For each row but the first and the last, the second difference that the rise from the first row explains.

    A rise lasts until the control turns. It overshoots to make up for the time that it takes, and so bends once more.
    """
    ways = np.sign(np.diff(protocol, axis=0))
    is_rising = np.logical_and.accumulate(ways == ways[:1])[:-1]
    was_rising = np.roll(is_rising, 1, axis=0)
    height = np.abs(protocol[1:-1] - protocol[0]).max(axis=0, where=is_rising, initial=0)
    return np.where(is_rising, np.inf, was_rising * height / 2)


def _patience(program: Program, best: Solution, minima: int) -> int:
    """Nearly all starts may agree on one kick, while a few lead to a much better one."""
    return max(72 if has_kicks(program, best.protocol) else 16, 4 * minima)


BETWEEN_ENDS = Repertoire(
    openings,
    follow_ups=(),
    hops={retimed: 2, with_a_longer_kick: 1, kicked: 1, mirrored: 2, with_a_plateau: 1},
    fresh_share=0.4,
    is_plain=lambda program, best: not has_kicks(program, best.protocol),
    patience=_patience,
    most_patience=((4, 96), (16, 48), (64, 32), (np.inf, 5)),
    many_minima=2,
)
