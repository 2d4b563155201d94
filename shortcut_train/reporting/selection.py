"""A run's rows grouped by point, and the choice of a few points where all would be too many to draw."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from shortcut_train.results.run import Run

Row = dict[str, Any]
Item = TypeVar("Item")


@dataclass(frozen=True)
class Point:
    """One combination of the varied values, with a row for each seed that has ended."""

    values: dict[str, float]
    rows: list[Row]
    sign: int = 1  # −1 where the objective is maximised

    @property
    def answered(self) -> list[Row]:
        """A failed trial's numbers, if it has any, are not to be trusted, and are never drawn."""
        return [row for row in self.rows if row["status"] != "failed"]

    @property
    def best(self) -> Row:
        """The cheapest seed that arrives, or else the one that comes closest."""
        if reached := [row for row in self.rows if row["status"] == "reached"]:
            return min(reached, key=lambda row: self.sign * row["objective"])
        return min(self.answered or self.rows, key=lambda row: row["distance"] or 0.0)


def points_of(run: Run) -> list[Point]:
    """In rising order of the parameters."""
    names = run.parameters
    groups = defaultdict(list)
    for row in run.table.to_pylist():
        groups[tuple(row[name] for name in names)].append(row)
    sign = -1 if run.problem.maximised else 1
    return [Point(dict(zip(names, values, strict=True)), rows, sign) for values, rows in sorted(groups.items())]


def planned_values(run: Run, name: str) -> list[float]:
    return sorted({trial.parameters.get(name, 0.0) for trial in run.trials})


def varied(run: Run) -> list[str]:
    return [name for name in run.parameters if len(planned_values(run, name)) > 1]


def has_target(run: Run) -> bool:
    return not run.columns.free_target and run.table["distance"].null_count < len(run.table)


def evenly(items: Sequence[Item], limit: int) -> list[Item]:
    """At most `limit` items, the first and the last among them."""
    return [items[round(index)] for index in np.linspace(0, len(items) - 1, min(limit, len(items)))]


def coarser(grid: Sequence[tuple[float, ...]], limit: int) -> list[tuple[float, ...]]:
    """At most `limit` nodes of a grid. Each axis is thinned by itself, since every n-th node could be a single row."""
    if len(grid) <= limit:
        return list(grid)
    axes = [sorted(set(values)) for values in zip(*grid, strict=True)]
    counts = [len(axis) for axis in axes]
    while math.prod(counts) > limit and max(counts) > 2:
        counts[max(reversed(range(len(counts))), key=counts.__getitem__)] -= 1
    kept = [set(evenly(axis, count)) for axis, count in zip(axes, counts, strict=True)]
    nodes = [node for node in grid if all(value in axis for value, axis in zip(node, kept, strict=True))]
    return evenly(nodes or grid, limit)


def run_names(runs: Sequence[Run]) -> list[str]:
    """The shortest names that tell the runs apart."""
    for names in (
        [run.problem.name for run in runs],
        [f"{run.problem.name}, {run.options.recipe} recipe" for run in runs],
        [run.path.resolve().name for run in runs],
    ):
        if len(set(names)) == len(runs):
            return names
    return [f"{number}: {name}" for number, name in enumerate(names, 1)]
