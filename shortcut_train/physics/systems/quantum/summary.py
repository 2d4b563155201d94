"""What a trajectory keeps of each subsystem: its n, z, m or level, all of which follow from the populations.

A name with a `count` stands for the average over its subsystems, such as the magnetisation per spin.
"""

from dataclasses import replace

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.columns import Columns
from shortcut_train.physics.systems.quantum.statement.subsystems import Space

MOST_POPULATIONS = 64  # levels up to which a trajectory has the whole state too


def highest_level_column(name: str) -> str:
    """It has the population of an oscillator's highest level, and with a count the largest of those."""
    return f"{name}_highest_level"


def with_subsystems(columns: Columns, space: Space) -> Columns:
    families = space.families.values()
    has_labels = space.dims and space.levels <= MOST_POPULATIONS
    return replace(
        columns,
        variables=tuple(space.families),
        distributed=_distributed(space),
        indexed=tuple(family.name for family in families if len(family.sites) > 1),
        population_labels=space.labels() if has_labels else (),
    )


def _distributed(space: Space) -> tuple[str, ...]:
    """The subsystem whose whole distribution is kept: the single one with the most levels, unless that is a qubit."""
    singles = [family for family in space.families.values() if len(family.sites) == 1 and 2 < family.levels <= 512]
    return tuple(family.name for family in sorted(singles, key=lambda family: -family.levels)[:1])


def subsystem_columns(space: Space, populations: Array) -> dict[str, Array]:
    """From the `populations` of the product states, (times, levels)."""
    columns = {}
    for name, family in space.families.items():
        values = space.values_at(family)
        average = values.mean(axis=0)
        means = columns[f"{name}_mean"] = populations @ average
        columns[f"{name}_spread"] = np.sqrt(np.vecdot(populations, (average - means[:, None]) ** 2).clip(0))
        if len(family.sites) > 1:
            columns[f"{name}_by_index"] = populations @ values.T
        if family.type == "oscillator":
            columns[highest_level_column(name)] = (populations @ (family.levels - 1 == values.T)).max(axis=1)
        if name in _distributed(space):
            rising = np.sort(family.values)
            columns[f"{name}_values"] = np.tile(rising, (len(populations), 1))
            columns[f"{name}_distribution"] = populations @ (rising == values.T)
    return columns
