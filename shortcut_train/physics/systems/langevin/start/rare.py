"""Starts in a chosen well, however rare it is, with the weights that the initial state gives them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.systems.langevin.start.wells import Wells

_FEWEST_HELD = 8  # of the usual positions, for a well to show the normalisation


class Visit(NamedTuple):
    """The mean of `weights` × anything is the part of its mean that comes from starts in this well."""

    group: list[int]
    centre: Array  # (group,)
    states: Array  # (variables, count)
    weights: Array  # (count,)


@np.errstate(all="ignore")
def _drawn(wells: Wells, count: int, rng: np.random.Generator) -> list[tuple[Array, Array]]:
    """Positions in each well, and the logarithms of their weights but for a common constant."""
    drawn = []
    for well in wells.wells:
        normal = rng.standard_normal((len(well.centre), count))
        positions = well.centre[:, None] + well.root @ normal
        logarithms = well.log_volume + np.sum(normal**2, axis=0) / 2 - wells.energy(positions)[0]
        counts = wells.holds(well, positions) & np.isfinite(logarithms)
        drawn.append((np.where(counts, positions, well.centre[:, None]), np.where(counts, logarithms, -np.inf)))
    return drawn


def visits_to(wells: Wells, group: list[int], usual: Array, rng: np.random.Generator) -> Iterator[Visit]:
    """The `wells` of that `group` have the initial energy, and `usual` (variables, count) is a sample of the start."""
    count = usual.shape[1]
    held = np.array([wells.holds(well, usual[group]).sum() for well in wells.wells])
    if held.max(initial=0) < _FEWEST_HELD:
        return
    drawn = _drawn(wells, count, rng)
    normalisation = np.logaddexp.reduce(drawn[held.argmax()][1]) - np.log(held.max())
    for well, (positions, logarithms) in zip(wells.wells, drawn, strict=True):
        states = usual.copy()
        states[group] = positions
        yield Visit(group, well.centre, states, np.exp((logarithms - normalisation).clip(max=np.log(count))))
