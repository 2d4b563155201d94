"""The repertoire for a quantum device of many levels.

Its best protocols often switch at every step, and no slope leads to them from a smooth one. So most of its starts are
white noise across the range that is searched. It is strong for bounds that bind, and weak for a gentle drive.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program, narrowed
from shortcut_train.refinement.solves import Start
from shortcut_train.refinement.starts.between_ends import BETWEEN_ENDS, mirrored, openings, retimed, with_a_plateau

_STRENGTHS = (1.0, 1.0, 0.3)  # of the noise, in turn, as a share of the way from the straight protocol to the bounds


def _noise(program: Program, strength: float, rng: np.random.Generator) -> Array:
    space = narrowed(program).space
    anywhere = rng.uniform(space.limits.low, space.limits.high, space.straight.shape)
    return space.straight + strength * (anywhere - space.straight)


def _openings(program: Program, rng: np.random.Generator) -> Iterator[Start]:
    """The first few are the usual ones, and after those every fourth."""
    usual = openings(program, rng)
    yield from itertools.islice(usual, 3)
    for number, strength in enumerate(itertools.cycle(_STRENGTHS), 1):
        yield f"noise-{number}", _noise(program, strength, rng)
        if number % len(_STRENGTHS) == 0:
            yield next(usual)


def partly_redrawn(program: Program, protocol: Array, rng: np.random.Generator) -> Array:
    """A stretch of the steps gets new noise. Several are offered, so that the one that does least harm is solved."""
    rows = len(protocol)
    moved = np.tile(protocol, (4, 1, 1))
    length = int(rng.integers(max(1, rows // 4), rows // 2 + 2))
    for variation in moved:
        first = rng.integers(max(1, rows - length + 1))
        variation[first : first + length] = _noise(program, 1.0, rng)[first : first + length]
    return moved


RUGGED = replace(
    BETWEEN_ENDS,
    openings=_openings,
    hops={partly_redrawn: 2, retimed: 2, mirrored: 1, with_a_plateau: 1},
    fresh_share=0.6,
    is_plain=lambda program, best: True,
)
