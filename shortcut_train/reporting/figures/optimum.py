"""The objective and the distance against the varied parameter: panel (b) of the paper's figures."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from shortcut_train.reporting.drawing.labels import DISTANCE, axis_label, objective_label
from shortcut_train.reporting.drawing.markers import FLOOR, mark_failures, mark_trials
from shortcut_train.reporting.drawing.series import SEED, Comparison, Series, axis_grid
from shortcut_train.reporting.drawing.sheet import Drawing, Sheet
from shortcut_train.reporting.drawing.style import GREY, sample
from shortcut_train.reporting.drawing.theory_lines import draw_theory
from shortcut_train.reporting.figures.regimes import regime_of
from shortcut_train.reporting.selection import has_target

_THEORY_POINTS = 100  # shared among the series, since each takes some milliseconds


def draw_optimum(comparison: Comparison, *, named: bool) -> Drawing:
    series, title, left_out = comparison.series(named=named)
    runs = list(comparison.runs.values())
    axis = comparison.axis
    places = comparison.places
    labels = [
        objective_label(runs[0].problem, runs[0].columns.objective),
        *([DISTANCE] if any(map(has_target, runs)) else []),
    ]
    sheet = Sheet(axis_label(runs[0].problem, axis), labels)
    top = sheet.panels[0]
    grid, logarithmic = axis_grid(axis, places, int(np.clip(_THEORY_POINTS / len(series), 20, 36)))
    if logarithmic:
        top.set_xscale("log")
    top.set_xlim(grid[0], grid[-1])
    if axis == SEED:
        top.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))

    smallest = float(np.clip(120 / len(places), 1.2, 3.6 if len(runs) == 1 else 2.6))
    # Runs often agree, and then the smaller marker of a later one leaves the earlier in sight.
    sizes = [smallest * (1 + 0.55 * min(3, later) * (len(runs) > 1)) for later in reversed(range(len(series)))]
    for line, size in zip(series, sizes, strict=True):
        mark_trials(sheet, top, line, "objective", size, sizes[0])
        if has_target(line.run):
            mark_trials(sheet, sheet.panels[1], line, "distance", size, sizes[0])
    low, high = top.dataLim.intervaly
    if (logarithmic or len(series) > len(runs)) and 0 < 20 * low < high < 1e6 * low:
        top.set_yscale("log")
    draw_theory(sheet, series, axis, grid)
    if len(labels) > 1:
        _distance_axis(sheet, sheet.panels[1], [line for line in series if has_target(line.run)])
    mark_failures(sheet, top, series)
    colours = [(line.label, sample(line.colour, linewidth=2.5)) for line in series if line.label]
    return sheet.finish(_caption(sheet, series, left_out), colours, title)


def _distance_axis(sheet: Sheet, panel: Axes, series: Sequence[Series]) -> None:
    panel.set_yscale("log")
    tolerances = {line.run.options.tolerance: line.colour for line in series}
    for tolerance, colour in tolerances.items():
        panel.axhline(tolerance, color=colour if len(tolerances) > 1 else GREY, lw=0.5, zorder=1, gid="tolerance")
    sheet.key["tolerance"] = sample(linewidth=0.5)
    low = min(panel.dataLim.y0, *tolerances)
    high = max(panel.dataLim.y1, *tolerances)
    margin = max(3.0, (high / low) ** 0.1)
    panel.set_ylim(low / margin, high * margin)


def _caption(sheet: Sheet, series: Sequence[Series], left_out: int) -> str:
    columns = series[0].run.columns
    best = f"The best {regime_of(columns).noun}'s objective."
    caption = best if columns.objective == "objective" else "What each protocol costs."
    if len(sheet.panels) > 1:
        caption = f"(a) {caption} (b) How far from the target it ends"
        caption += ", with anything below 10⁻¹⁶ drawn there." if sheet.panels[1].dataLim.y0 <= FLOOR else "."
    if any(len(rows) > 1 for line in series for rows in line.rows.values()):
        caption += " Markers are medians over seeds, and bars span all seeds; a bar may be smaller than its marker."
    if columns.running_total == "cost":
        caption += " Bars on the cost include one standard error."
    if {"exact", "lower bound"} & set(sheet.key):
        caption += " Theory is for continuous time and exact arrival, so a protocol that stops short can lie below it."
    if left_out:
        caption += f" Drawn are {len(series)} of {len(series) + left_out:,} series, evenly spread."
    return caption
