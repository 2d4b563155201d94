"""The objective and the distance against the varied parameter: panel (b) of the paper's figures."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from shortcut_train.results.figures.known import Known
from shortcut_train.results.figures.labels import DISTANCE, OBJECTIVES, symbols
from shortcut_train.results.figures.markers import FLOOR, mark_failures, mark_trials
from shortcut_train.results.figures.selection import has_target, objective_of
from shortcut_train.results.figures.series import SEED, Comparison, Series, axis_grid
from shortcut_train.results.figures.sheet import Drawing, Sheet, widen
from shortcut_train.results.figures.style import DASHED, DOTTED, GREY, INK, SHADE, sample

_THEORY_POINTS = 100  # shared among the series, since each takes some milliseconds
_STRIP = 0.035  # of the panel's height


def draw_optimum(comparison: Comparison, *, named: bool) -> Drawing:
    series, title, left_out = comparison.series(named=named)
    runs, axis, places = list(comparison.runs.values()), comparison.axis, comparison.places
    labels = [OBJECTIVES[objective_of(runs[0])], *([DISTANCE] if any(map(has_target, runs)) else [])]
    sheet = Sheet(symbols([axis]), labels)
    top = sheet.panels[0]
    grid, logarithmic = axis_grid(axis, places, int(np.clip(_THEORY_POINTS / len(series), 20, 36)))
    top.set(xscale="log" if logarithmic else "linear", xlim=(grid[0], grid[-1]))
    if axis == SEED:
        top.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))

    size = float(np.clip(120 / len(places), 1.2, 3.6))
    for index, one in enumerate(series):
        # Runs often agree, and then the smaller marker of a later one leaves the earlier in sight.
        scale = 1 + 0.55 * min(3, len(series) - 1 - index) if named else 1
        mark_trials(sheet, top, one, "objective", size, scale)
        if has_target(one.run):
            mark_trials(sheet, sheet.panels[1], one, "distance", size, scale)
    if logarithmic and top.dataLim.y0 > 0 and top.dataLim.y1 > 10 * top.dataLim.y0:
        top.set_yscale("log")
    _draw_theory(sheet, [(one, known) for one in series if (known := one.known(axis, grid))], len(series), places)
    if len(labels) > 1:
        _distance_axis(sheet, sheet.panels[1], {run.options.tolerance for run in runs if has_target(run)})
    mark_failures(sheet, top, series)
    colours = [(one.label, sample(one.colour, linewidth=2.5)) for one in series if one.label]
    return sheet.finish(_caption(sheet, series, left_out), colours, title)


def _draw_theory(sheet: Sheet, theories: Sequence[tuple[Series, Known]], count: int, places: Sequence[float]) -> None:
    top, alone = sheet.panels[0], count == 1
    for one, known in theories:
        # The bound takes over where the exact curve ends, and shares that point with it.
        unknown = np.pad(np.isnan(known.exact) & ~np.isnan(known.bound), 1)
        bound = np.where(unknown[:-2] | unknown[1:-1] | unknown[2:], known.bound, np.nan)
        for name, values, style in (("exact", known.exact, DASHED), ("lower bound", bound, DOTTED)):
            if np.isfinite(values).any():
                # A curve soars near the unreachable range, and must not squeeze the trials into a corner.
                limits = top.dataLim.frozen()
                top.plot(known.x, values, color=INK if alone else one.colour, linewidth=0.8, linestyle=style, gid=name)
                if len(places) > 1 and np.isfinite(limits.y0):
                    top.dataLim.intervaly = min(limits.y0, np.nanmin(values)), limits.y1
                sheet.key[name] = sample(INK, linewidth=0.8, linestyle=style)
    top.autoscale_view(scalex=False)
    widen(top, 2e-3 * np.abs(top.get_ylim()).max())

    ranges = [known.unreachable for _, known in theories]
    tolerance = 1e-3 * np.ptp(top.get_xlim())
    if len(ranges) == count and all(_alike(other, ranges[0], tolerance) for other in ranges):
        for left, right in ranges[0]:
            for panel in sheet.panels:
                panel.axvspan(left, right, color=SHADE, linewidth=0, zorder=0, gid="unreachable")
            sheet.key["unreachable"] = Patch(color=SHADE, linewidth=0)
    elif strips := [(one, known) for one, known in theories if known.unreachable]:
        _draw_strips(sheet, top, strips)


def _alike(first: list[tuple[float, float]], second: list[tuple[float, float]], tolerance: float) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=0, atol=tolerance)


def _draw_strips(sheet: Sheet, panel: Axes, strips: Sequence[tuple[Series, Known]]) -> None:
    """Each series has its own unreachable range, shown along the top, in room made for it."""
    scale = panel.yaxis.get_transform()
    low, high = scale.transform(np.array(panel.get_ylim()))
    panel.set_ylim(*scale.inverted().transform(np.array([low, low + (high - low) / (1 - _STRIP * len(strips))])))
    for index, (one, known) in enumerate(strips):
        for left, right in known.unreachable:
            heights = 1 - _STRIP * (index + 1), 1 - _STRIP * index
            panel.axvspan(left, right, *heights, color=one.colour, alpha=0.5, linewidth=0, gid="unreachable")
    sheet.key["unreachable (top strips)"] = Patch(color=GREY, alpha=0.5, linewidth=0)


def _distance_axis(sheet: Sheet, panel: Axes, tolerances: set[float]) -> None:
    panel.set_yscale("log")
    for tolerance in tolerances:
        panel.axhline(tolerance, color=GREY, linewidth=0.5, zorder=1, gid="tolerance")
    sheet.key["tolerance"] = sample(linewidth=0.5)
    low, high = min(panel.dataLim.y0, *tolerances), max(panel.dataLim.y1, *tolerances)
    margin = max(3.0, (high / low) ** 0.1)
    panel.set_ylim(low / margin, high * margin)


def _caption(sheet: Sheet, series: Sequence[Series], left_out: int) -> str:
    caption = "What each protocol costs."
    if len(sheet.panels) > 1:
        caption = "(a) What each protocol costs. (b) How far from the target it ends"
        caption += f", with anything below {FLOOR:g} drawn there." if sheet.panels[1].dataLim.y0 <= FLOOR else "."
    if any(len(rows) > 1 for one in series for rows in one.rows.values()):
        caption += " Markers are medians over seeds, and bars span all seeds; a bar may be smaller than its marker."
    if objective_of(series[0].run) == "cost":
        caption += " Bars on the cost include one standard error."
    if {"exact", "lower bound"} & set(sheet.key):
        caption += " Theory is for continuous time and exact arrival, so a protocol that stops short can lie below it."
    if left_out:
        caption += f" Drawn are {len(series)} of {len(series) + left_out:,} series, evenly spread."
    return caption
