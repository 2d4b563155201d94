"""The means and spreads of variables or subsystems, sampled trajectories, and the distribution of the work."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.patches import Patch

from shortcut_train.reporting.drawing.labels import OBJECTIVES, axis_label, time_label
from shortcut_train.reporting.drawing.sheet import Drawing, Sheet, widen
from shortcut_train.reporting.drawing.style import DISTINCT, DOTTED, GREY, sample
from shortcut_train.reporting.drawing.traces import Trace, Traces, column
from shortcut_train.reporting.figures.states import (
    SAMPLED,
    about_the_start,
    history,
    mark_target,
    state_label,
    target_of,
)
from shortcut_train.results.drawn import least_range

_TRAJECTORIES = 6


def draw_moments(traces: Traces, variables: Sequence[str], note: str = "") -> Drawing:
    names = [f"{name}_{moment}" for name in variables for moment in ("mean", "spread")]
    sheet = Sheet(traces.time_label, [state_label(traces.problem, name) for name in names])
    for index, (panel, name) in enumerate(zip(sheet.panels, names, strict=True)):
        traces.against_time(sheet, panel, partial(history, name))
        for trace in traces.drawn:
            if (target := target_of(trace, name)) is not None:
                mark_target(sheet, panel, trace, float(traces.time(trace, np.array(trace.duration))), target)
        mean, spread = (f"{variables[index // 2]}_{moment}" for moment in ("mean", "spread"))
        widen(panel, max(least_range(column(each.best, mean), column(each.best, spread)) for each in traces.drawn))
    caption = "Means and standard deviations under the delivered protocol."
    return traces.finish(sheet, caption + about_the_start(traces) + SAMPLED + note)


def draw_trajectories(traces: Traces, trace: Trace, variables: Sequence[str]) -> Drawing:
    sheet = Sheet(time_label(trace.problem), [axis_label(trace.problem, name, 1.1) for name in variables])
    times = column(trace.best, "t")
    for panel, name in zip(sheet.panels, variables, strict=True):
        mean, spread = (column(trace.best, f"{name}_{moment}") for moment in ("mean", "spread"))
        panel.fill_between(times, mean - spread, mean + spread, color=GREY, alpha=0.2, linewidth=0, gid="spread")
        for values, colour in zip(column(trace.best, f"{name}_samples").T[:_TRAJECTORIES], DISTINCT, strict=False):
            panel.plot(times, values, color=colour, linewidth=0.7, gid="trajectory")
    sheet.key["mean ± standard deviation"] = Patch(color=GREY, alpha=0.2, linewidth=0)
    sheet.panels[0].set_title(traces.name_of(trace), loc="right")
    return sheet.finish(f"The first trajectories of the scoring, a colour for each.{SAMPLED}")


def has_histogram(trace: Trace) -> bool:
    return trace.best.trajectory is not None and "work_bins" in trace.best.trajectory.column_names


def draw_work(traces: Traces) -> Drawing:
    sheet = Sheet(axis_label(traces.problem, "work", usual=OBJECTIVES["work"]), ["probability density"])
    for trace in filter(has_histogram, traces.drawn):
        density, edges = (column(trace.best, name)[-1] for name in ("work_density", "work_bins"))
        sheet.panels[0].stairs(density, edges, color=trace.colour, linewidth=1.0, gid="histogram")
        sheet.panels[0].axvline(trace.best.work or 0, color=trace.colour, linestyle=DOTTED, gid="mean")
    sheet.key["mean"] = sample(linestyle=DOTTED)
    return traces.finish(sheet, "The work over the episodes of the scoring, without the outermost thousandth of them.")
