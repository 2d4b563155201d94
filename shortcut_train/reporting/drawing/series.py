"""Which runs share an axis, and how their trials are split into the series of one figure."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.theory import Theory
from shortcut_train.reporting.drawing.known import Known, known_along
from shortcut_train.reporting.drawing.labels import legend_title, literal, numbers
from shortcut_train.reporting.drawing.style import palette
from shortcut_train.reporting.selection import Row, coarser, planned_values, points_of, varied
from shortcut_train.results.run import Run

SEED = "seed"  # the axis where nothing is varied; no parameter can have this name
MAX_SERIES = 6


@dataclass(frozen=True)
class Series:
    """Trials that differ only along the axis, and in their seeds."""

    run: Run
    label: str
    colour: str
    fixed: dict[str, float]
    rows: dict[float, list[Row]]  # by their place on the axis

    def known(self, axis: str, grid: Array) -> Known | None:
        problem = self.run.problem.with_parameters(**self.fixed)
        recorded = {
            x: Theory(exact=row["exact"], lower_bound=row["lower_bound"], reachable=row["status"] != "unreachable")
            for x, rows in self.rows.items()
            for row in rows
            if row["status"] != "failed"
        }
        if not any(theory.lower_bound is not None or not theory.reachable for theory in recorded.values()):
            return None
        if axis == SEED:  # theory is the same all along it
            recorded = dict.fromkeys(grid.tolist(), next(iter(recorded.values())))
        return known_along(problem, axis, grid, recorded)


@dataclass(frozen=True)
class Comparison:
    """Runs with one objective, against one parameter or else against the seed."""

    axis: str
    runs: dict[str, Run]  # by their names

    @property
    def places(self) -> list[float]:
        """Where trials were planned, so that an unfinished run shows what is missing."""
        return sorted(
            {self._place(run, {SEED: t.seed, **t.parameters}) for run in self.runs.values() for t in run.trials}
        )

    def series(self, *, named: bool) -> tuple[list[Series], str, int]:
        """The series, the title of their legend, and how many more were left out. `named` puts the run in a label."""
        parts: list[Series] = []
        title = ""
        left_out = 0
        ordered = False
        for run_name, run in self.runs.items():
            others = [name for name in varied(run) if name != self.axis]
            groups: dict[tuple[float, ...], dict[float, list[Row]]] = defaultdict(lambda: defaultdict(list))
            for point in points_of(run):
                for row in point.rows:
                    groups[tuple(point.values[name] for name in others)][self._place(run, row)].append(row)
            nodes = coarser(sorted(groups), max(2, MAX_SERIES // len(self.runs)))
            left_out += len(groups) - len(nodes)
            if not named:
                title = legend_title(run.problem, others)
                ordered = len(others) == 1
            for node in nodes:
                label = numbers(node, nodes)
                if named:
                    label = literal(f"{run_name}: {', '.join(others)} = {label}" if others else run_name)
                first = next(iter(groups[node].values()))[0]
                fixed = {name: first[name] for name in run.parameters if name != self.axis}
                parts.append(Series(run, label, "", fixed, dict(groups[node])))
        colours = palette(len(parts), ordered=ordered)
        return [replace(part, colour=colour) for part, colour in zip(parts, colours, strict=True)], title, left_out

    def _place(self, run: Run, values: Row) -> float:
        return values[self.axis] if self.axis in values else run.problem.parameters[self.axis]


def comparisons(runs: dict[str, Run]) -> list[Comparison]:
    """A run's axis is the parameter with most values. A run that varies nothing joins another's axis if it can."""
    groups: dict[tuple[str, str], dict[str, Run]] = defaultdict(dict)
    single = {name: run for name, run in runs.items() if not varied(run)}
    for name, run in runs.items():
        if name not in single:
            names = varied(run)
            shared = [axis for objective, axis in groups if objective == run.columns.objective and axis in names]
            axis = shared[0] if shared else max(names, key=lambda name: len(planned_values(run, name)))
            groups[run.columns.objective, axis][name] = run
    for name, run in single.items():
        objective = run.columns.objective
        shared = [axis for other, axis in groups if other == objective and axis in (*run.problem.parameters, SEED)]
        usual_axis = run.parameters[0] if run.parameters and run.options.seeds == 1 else SEED
        groups[objective, shared[0] if shared else usual_axis][name] = run
    return [Comparison(axis, members) for (_, axis), members in groups.items()]


def axis_grid(axis: str, places: Sequence[float], count: int) -> tuple[Array, bool]:
    """`count` values across the whole axis, margins included, and whether it is logarithmic."""
    low = places[0]
    high = places[-1]
    if axis != SEED and low > 0 and high >= 15 * low and np.median(places) < high / 4:
        margin = (high / low) ** 0.06
        return np.geomspace(low / margin, high * margin, count), True
    # A single trial is shown with the theory around it.
    margin = max(0.6, 0.06 * (high - low)) if axis == SEED else 0.06 * (high - low) or 0.6 * abs(low) or 1.0
    return np.linspace(low - margin, high + margin, count), False
