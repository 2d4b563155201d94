"""Variables or subsystems: the distribution of one, and the mean at each index of those that have a count."""

import numpy as np
from matplotlib import colormaps
from matplotlib.lines import Line2D

from shortcut_train.physics.arrays import Array
from shortcut_train.reporting.drawing.labels import axis_label, literal, time_label
from shortcut_train.reporting.drawing.sheet import Drawing, Sheet, tidy
from shortcut_train.reporting.drawing.style import sample
from shortcut_train.reporting.drawing.traces import Trace, Traces, column
from shortcut_train.reporting.selection import evenly

_SNAPSHOTS = 5
_MOST_TIMES = 400
_FEW_VALUES = 33  # which each get a marker


def has_column(trace: Trace, name: str) -> bool:
    """An ensemble has none that its members would have in different lengths."""
    return trace.best.trajectory is not None and name in trace.best.trajectory.column_names


def draw_distribution(traces: Traces, trace: Trace, name: str) -> Drawing:
    sheet = Sheet(axis_label(traces.problem, name), [time_label(traces.problem, 1.1), "probability"])
    values = column(trace.best, f"{name}_values")[0]
    colours = _over_time(sheet, trace, values, column(trace.best, f"{name}_distribution").clip(0), "probability")
    sheet.panels[0].set_title(traces.name_of(trace), loc="right")
    caption = (
        "(a) The distribution under the delivered protocol. Of a variable with more than 128 values, neighbours are "
        "drawn as one. (b) The same at some times."
    )
    return sheet.finish(caption, colours, time_label(traces.problem))


def draw_by_index(traces: Traces, trace: Trace, name: str) -> Drawing:
    label = f"mean of {literal(f'{name}[i]', 1.1)}"
    sheet = Sheet("index $i$", [time_label(traces.problem, 1.1), label])
    means = column(trace.best, f"{name}_by_index")
    colours = _over_time(sheet, trace, np.arange(means.shape[1]), means, label)
    sheet.panels[0].set_title(traces.name_of(trace), loc="right")
    sheet.panels[1].xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    caption = f"(a) The mean of each {name}[i] under the delivered protocol. (b) The same at some times."
    return sheet.finish(caption, colours, time_label(traces.problem))


def _over_time(sheet: Sheet, trace: Trace, across: Array, values: Array, label: str) -> list[tuple[str, Line2D]]:
    """Draws the `values` (times, across) as colours and as some lines. Returns the key to those."""
    shown = evenly(range(len(values)), _MOST_TIMES)
    times = column(trace.best, "t")[shown]
    values = values[shown]
    above, below = sheet.panels
    mesh = above.pcolormesh(across, times, values, cmap="magma_r", shading="nearest", rasterized=True, gid=label)
    above.set(ylim=(0, times[-1]))
    tidy(sheet.figure.colorbar(mesh, ax=above, label=label, use_gridspec=False).ax.yaxis)
    rows = evenly(range(len(times)), _SNAPSHOTS)
    marker = "." if len(across) <= _FEW_VALUES else ""
    colours = []
    for row, colour in zip(rows, colormaps["viridis"](np.linspace(0, 0.85, len(rows))), strict=True):
        below.plot(across, values[row], color=colour, linewidth=0.9, marker=marker, gid=f"{label} {row}")
        colours.append((f"{times[row]:.3g}", sample(colour, linewidth=2.5)))
    return colours
