"""The objective over a grid of two parameters."""

import numpy as np
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.patches import Patch

from shortcut_train.reporting.drawing.labels import axis_label, numbers, objective_label
from shortcut_train.reporting.drawing.markers import FAILED
from shortcut_train.reporting.drawing.sheet import Drawing, Sheet, tidy
from shortcut_train.reporting.drawing.style import ALARM, INK, SHADE, sample
from shortcut_train.reporting.selection import planned_values, points_of, varied
from shortcut_train.results.run import Run


def draw_map(run: Run) -> Drawing:
    names = sorted(varied(run), key=lambda name: -len(planned_values(run, name)))
    across, up = (planned_values(run, name) for name in names)
    objective = np.full((len(up), len(across)), np.nan)
    status = np.full((len(up), len(across)), "", dtype=object)
    for point in points_of(run):
        cell = (up.index(point.values[names[1]]), across.index(point.values[names[0]]))
        best = point.best
        status[cell] = best["status"]
        objective[cell] = best["objective"] if best["status"] == "reached" else np.nan

    sheet = Sheet(axis_label(run.problem, names[0], 2), [axis_label(run.problem, names[1], 1.7)], panel_height=2.3)
    (panel,) = sheet.panels
    # Cells are equal whatever the spacing of the values, which may be uneven or span decades.
    edges = np.arange(len(across) + 1) - 0.5, np.arange(len(up) + 1) - 0.5
    if (unreachable := status == "unreachable").any():
        panel.pcolormesh(*edges, np.where(unreachable, 1, np.nan), cmap=ListedColormap([SHADE]), gid="unreachable")
        sheet.key["unreachable"] = Patch(color=SHADE, linewidth=0)
    if np.isfinite(objective).any():
        low = np.nanmin(objective)
        high = np.nanmax(objective)
        norm = LogNorm() if low > 1e-9 * high > 0 and high > 30 * low else Normalize()
        mesh = panel.pcolormesh(*edges, objective, cmap="viridis", norm=norm, gid="objective")
        tidy(
            sheet.figure.colorbar(
                mesh, ax=panel, label=objective_label(run.problem, run.columns.objective), use_gridspec=False
            ).ax.yaxis
        )
    missed = {"marker": "^", "markersize": 4.5}
    for name, label, colour, look in (("not_reached", "not reached", INK, missed), ("failed", "failed", ALARM, FAILED)):
        rows, columns = np.nonzero(status == name)
        if len(rows):
            fitted = look | {"markersize": min(5, 120 / len(across))}
            panel.plot(columns, rows, color=colour, linestyle="none", gid=name, **fitted)
            sheet.key[label] = sample(colour, **look)
    for axis, values, room in ((panel.xaxis, across, 34), (panel.yaxis, up, None)):
        most = room // (2 + max(len(numbers([value])) for value in values)) if room else 10
        ticks = range(0, len(values), -(-len(values) // max(2, most)))
        axis.set_ticks(ticks, [numbers([values[tick]], ([values[other]] for other in ticks)) for tick in ticks])
        axis.set_tick_params(direction="out")
    panel.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    best_of = "largest objective" if run.problem.maximised else "least cost of arriving"
    caption = f"The {best_of} at each point of the grid, over its seeds. All cells have the same size."
    return sheet.finish(caption + (" Empty cells have not ended." if (status == "").any() else ""))
