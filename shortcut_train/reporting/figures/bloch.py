"""A qubit's path in the Bloch disc."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, Rectangle

from shortcut_train.reporting.drawing.sheet import Drawing, Sheet
from shortcut_train.reporting.drawing.style import GREY, INK, sample
from shortcut_train.reporting.drawing.traces import Traces, column, exact_line
from shortcut_train.reporting.figures.states import SAMPLED, mark_target, target_of

_PLANE = ("sigma_x", "sigma_z")
_SMALL = 1.0  # paths that fit in a box this wide get a closer view as well


def draw_bloch(traces: Traces) -> Drawing:
    paths = [[column(result, name) for name in _PLANE] for trace in traces.drawn for result in trace.results]
    targets = np.array([[target_of(trace, name) for trace in traces.drawn] for name in _PLANE], dtype=float)
    visited = np.hstack([*paths, targets])
    low = np.nanmin(visited, axis=1)
    high = np.nanmax(visited, axis=1)
    side = max(0.02, 1.2 * (high - low).max())
    sheet = Sheet("⟨$σ_x$⟩", ["⟨$σ_z$⟩"] * (2 if side < _SMALL else 1), panel_height=2.4, share_x=False)
    disc, *closer = sheet.panels
    for panel in sheet.panels:
        _draw_paths(sheet, panel, traces)
    disc.set(xlim=(-1.05, 1.05), ylim=(-1.05, 1.05), aspect="equal")
    caption = "The Bloch vector's path, projected on the x–z plane. Pure states in that plane lie on the circle."
    for panel in closer:
        left, bottom = (low + high - side) / 2
        panel.set(xlim=(left, left + side), ylim=(bottom, bottom + side), aspect="equal")
        disc.add_patch(Rectangle((left, bottom), side, side, fill=False, edgecolor=GREY, linewidth=0.5))
        caption += " Panel (b) enlarges the box in (a)."
    return traces.finish(sheet, caption + SAMPLED)


def _draw_paths(sheet: Sheet, panel: Axes, traces: Traces) -> None:
    panel.add_patch(Circle((0, 0), 1, facecolor="#f6f6f6", edgecolor=GREY, linewidth=0.6, zorder=0))
    for ends in (([-1, 1], [0, 0]), ([0, 0], [-1, 1])):
        panel.plot(*ends, color="#cccccc", linewidth=0.5, zorder=0.5)
    for trace in traces.drawn:
        (x, z), *others = [[column(result, name) for name in _PLANE] for result in trace.results]
        traces.line(sheet, panel, trace, x, z)
        for path in others:
            panel.plot(*path, color=trace.colour, linewidth=0.5, alpha=0.4, zorder=1.5)
            sheet.key["other seeds"] = sample(linewidth=0.5, alpha=0.4)
        if trace.exact is not None:
            exact_line(sheet, panel, trace, trace.exact.bloch[:, 0], trace.exact.bloch[:, 2])
        panel.plot(x[0], z[0], "o", color=INK, markersize=3.5, zorder=4)
        sheet.key["start"] = sample(INK, marker="o", markersize=3.5)
        target_x, target_z = (target_of(trace, name) for name in _PLANE)
        if target_x is not None and target_z is not None:
            mark_target(sheet, panel, trace, target_x, target_z)
