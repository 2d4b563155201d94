"""The trials whose own files are read and drawn, a colour for each point, and how their seeds are shown."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.theory import ExactPath
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.reporting.drawing.labels import legend_title, literal, numbers, time_label
from shortcut_train.reporting.drawing.sheet import Drawing, Sheet
from shortcut_train.reporting.drawing.style import DASHED, DISTINCT, DOTTED, GREY, INK, PALE, palette, sample
from shortcut_train.reporting.selection import Point, coarser, evenly, points_of, run_names, varied
from shortcut_train.results.columns import as_array
from shortcut_train.results.drawn import worth_drawing
from shortcut_train.results.result import Result
from shortcut_train.results.run import Run

MAX_POINTS = 10
MAX_SEEDS = 10
Curve = Callable[[Result], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Trace:
    """One point's seeds, the best first."""

    label: str
    colour: str
    problem: ControlledProblem
    results: list[Result]

    @property
    def best(self) -> Result:
        return self.results[0]

    @property
    def duration(self) -> float:
        return self.best.quantities.get("duration", self.problem.duration)

    @cached_property
    def exact(self) -> ExactPath | None:
        return None if self.best.exact is None else system_of(self.problem).theory().path

    @cached_property
    def target(self) -> dict[str, Array]:
        return system_of(self.problem).columns.target()


class Traces:
    """Of one run, or of a few runs of like problems. `warn` hears of each trial whose files are damaged."""

    def __init__(self, runs: Sequence[Run], warn: Callable[[str], None]) -> None:
        self.runs = runs
        self.drawn = list[Trace]()
        self.columns = worth_drawing(runs[0].problem, runs[0].columns)
        self.problem = runs[0].problem
        self.title = legend_title(self.problem, varied(runs[0])) if len(runs) == 1 else ""
        chosen: list[tuple[Run, Point, str]] = []
        answered = 0
        for run, run_name in zip(runs, run_names(runs), strict=True):
            names = varied(run)
            points = {tuple(p.values[name] for name in names): p for p in points_of(run) if p.answered}
            answered += sum(len(point.answered) for point in points.values())
            nodes = coarser(list(points), MAX_POINTS if len(names) == 1 else len(DISTINCT))
            for node in nodes:
                label = numbers(node, nodes)
                if len(runs) > 1:
                    label = literal(f"{run_name}: {', '.join(names)} = {label}" if names else run_name)
                chosen.append((run, points[node], label))
        colours = palette(len(chosen), ordered=len(runs) == 1 and len(varied(runs[0])) == 1)
        if len(chosen) == 1 and chosen[0][1].best["exact"] is not None:
            colours = [PALE]
        for (run, point, label), colour in zip(chosen, colours, strict=True):
            if results := _read(run, point, warn):
                self.drawn.append(Trace(label, colour, run.problem.with_parameters(**point.values), results))
        count = sum(len(trace.results) for trace in self.drawn)
        self._selection = f" Drawn are {count} of {answered:,} trials, evenly spread." if count < answered else ""
        self._same_duration = len({trace.duration for trace in self.drawn}) == 1

    @property
    def time_label(self) -> str:
        return time_label(self.problem) if self._same_duration else "time $t/τ$"

    def time(self, trace: Trace, times: Array) -> Array:
        return times if self._same_duration else times / trace.duration

    def line(self, sheet: Sheet, panel: Axes, trace: Trace, x: Array, y: Array) -> None:
        """The best seed's delivered protocol, or what follows from it."""
        arrives = trace.best.status == "reached"
        # Earlier points on top: theirs tend to be the shorter jumps and paths, which the longer would cover.
        style = "-" if arrives else DOTTED
        layer = 2 + 0.5 * arrives - 0.01 * self.drawn.index(trace)
        width = 0.7 if trace.problem.steps > 200 else None
        panel.plot(x, y, color=trace.colour, linestyle=style, linewidth=width, zorder=layer, gid=trace.best.trial)
        if arrives:
            refined = {run.options.refine for run in self.runs}
            name = "delivered" if len(refined) > 1 else "refined" if refined.pop() else "policy alone"
            name = "mean over episodes" if all(run.options.recipe == "feedback" for run in self.runs) else name
            sheet.key[name] = sample(trace.colour if len(self.drawn) == 1 else GREY)
        else:
            sheet.key["target missed"] = sample(trace.colour if len(self.drawn) == 1 else GREY, linestyle=DOTTED)

    def against_time(self, sheet: Sheet, panel: Axes, curve: Curve) -> None:
        for trace in self.drawn:
            times, values = curve(trace.best)
            self.line(sheet, panel, trace, self.time(trace, times), values)
            band(sheet, panel, trace, self.time(trace, times), [curve(result)[1] for result in trace.results])

    def name_of(self, trace: Trace) -> str:
        """For a figure that has this point alone."""
        return " = ".join(filter(None, [self.title, trace.label]))

    def finish(self, sheet: Sheet, caption: str) -> Drawing:
        if any(len(trace.results) > 1 for trace in self.drawn):
            caption += " Lines are for the best seed."
        if "target missed" in sheet.key and sum(trace.best.status == "unreachable" for trace in self.drawn) > 1:
            caption += " The lines for unreachable targets may coincide."
        colours = [(trace.label, sample(trace.colour, linewidth=2.5)) for trace in self.drawn if trace.label]
        return sheet.finish(caption + self._selection, colours, self.title)


def band(sheet: Sheet, panel: Axes, trace: Trace, x: Array, seeds: Sequence[Array]) -> None:
    if len(seeds) > 1:
        low = np.min(seeds, axis=0)
        high = np.max(seeds, axis=0)
        panel.fill_between(x, low, high, color=trace.colour, alpha=0.25, linewidth=0, gid=f"seeds {trace.best.trial}")
        sheet.key["range of seeds"] = Patch(color=GREY, alpha=0.25, linewidth=0)


def exact_line(sheet: Sheet, panel: Axes, trace: Trace, x: Array, y: Array) -> None:
    """A protocol that arrives lies right under this line, and would hide one of its own colour."""
    colour, width = (INK, 0.6) if trace.best.status == "reached" else (trace.colour, 0.8)
    panel.plot(x, y, color=colour, linewidth=width, linestyle=DASHED, zorder=3, gid="exact")
    sheet.key["exact"] = sample(INK, linewidth=0.6, linestyle=DASHED)


def column(result: Result, name: str) -> Array:
    assert result.trajectory is not None  # `_read` leaves out a trial without one
    return as_array(result.trajectory[name])


def _read(run: Run, point: Point, warn: Callable[[str], None]) -> list[Result]:
    best = point.best
    results = []
    for row in [best, *evenly([row for row in point.answered if row is not best], MAX_SEEDS - 1)]:
        try:
            result = run[row["trial"]]
            if result.trajectory is None:
                raise InputError(f"{result.path} has no trajectory.parquet. Delete that folder and resume the run.")
            results.append(result)
        except InputError as error:
            warn(f"A trial is left out of the figures: {error}")
    return results
