"""The optimum beside the straight ramp and the geodesic: their excess work, and their paths over the friction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, LogNorm

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.geometry.response import LinearResponse
from shortcut_train.physics.problem.validation import Naming
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.reporting.drawing.labels import axis_label, with_unit
from shortcut_train.reporting.drawing.sheet import Drawing, Sheet, tidy
from shortcut_train.reporting.drawing.style import DASH_DOTTED, DASHED, DISTINCT, DOTTED, GREY, INK, sample
from shortcut_train.reporting.drawing.traces import Traces
from shortcut_train.reporting.selection import Row, points_of, varied
from shortcut_train.results.run import Run, compared

_CURVES = (("ramp", "ramp_", "s"), ("geodesic", "geodesic_", "^"), ("optimum", "", "o"))
_MAP_EFFORT = 2e9
_FINEST_MAP = 64
_COARSEST_MAP = 12
_DECADES = 8  # that the colours span at most


def rows_against_the_duration(run: Run) -> list[Row]:
    """Each point's best row with its duration and its comparisons. There are none if that figure would say nothing."""
    if not (varied(run) == ["duration"] or (run.options.geodesic and not varied(run))):
        return []
    rows = []
    for point in points_of(run):
        duration = point.best.get("duration") or run.problem.with_parameters(**point.values).duration
        own = {"duration": duration, "reached": point.best["status"] == "reached"}
        rows += [compared(run, point.best) | own] if point.answered else []
    return [row for row in rows if row["excess_work"] is not None]


def draw_excess_work(run: Run, rows: list[Row]) -> Drawing:
    unit = run.problem.naming("objective").unit if run.columns.objective == "work" else None
    label = with_unit(Naming(None, unit), "excess work $W$ − Δ$F$")
    sheet = Sheet(axis_label(run.problem, "duration"), [label])
    (panel,) = sheet.panels
    for (name, prefix, marker), colour in zip(_CURVES, (DISTINCT[1], DISTINCT[2], DISTINCT[0]), strict=True):
        known = [row for row in rows if row[f"{prefix}excess_work"] is not None]
        if not known:
            continue
        durations, works, arrives = np.transpose(
            [(row["duration"], row[f"{prefix}excess_work"], row[f"{prefix}reached"]) for row in known]
        )
        panel.plot(durations, works, color=colour, linewidth=1.0, gid=name)
        look: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 4, "linestyle": "none"}
        panel.plot(durations[arrives == 1], works[arrives == 1], **look)
        panel.plot(durations[arrives == 0], works[arrives == 0], markerfacecolor="white", **look)
        sheet.key[name] = sample(colour, marker=marker, markersize=4)
        if not arrives.all():
            sheet.key["misses a target, a condition or a limit"] = sample(marker="o", markersize=4, mfc="white")
    caption = "The work beyond the change of the free energy, for three protocols on the same steps."
    lengths = [(row["duration"], row["thermodynamic_length"]) for row in rows if row["thermodynamic_length"]]
    if lengths:
        durations, length = np.transpose(lengths * 2 if len(lengths) == 1 else lengths)
        durations = durations * ([0.5, 2] if len(lengths) == 1 else 1)
        panel.plot(durations, length**2 / durations, color=INK, linewidth=0.7, linestyle=DASHED, gid="slow driving")
        sheet.key["$L^2/τ$"] = sample(INK, linewidth=0.7, linestyle=DASHED)
        caption += " With the thermodynamic length L, slow driving along the geodesic wastes L²/τ."
    else:
        caption = caption.replace("three", "two")
    if panel.dataLim.y0 > 0:
        panel.set(xscale="log", yscale="log")
    return sheet.finish(caption)


def plane_of(traces: Traces) -> LinearResponse | None:
    """The friction, if the trials share one geodesic of two controls."""
    geodesics = [trace.best.geodesic_protocol for trace in traces.drawn]
    lengths = {trace.best.comparisons.get("thermodynamic_length") for trace in traces.drawn}
    if None in geodesics or len(lengths) > 1 or geodesics[0] is None:
        return None
    response = system_of(traces.drawn[0].problem).method.linear_response(geodesics[0].values)
    return response if response.moves_the_energy.sum() == 2 else None


def draw_plane(traces: Traces, response: LinearResponse) -> Drawing:
    first = traces.drawn[0]
    problem = first.problem
    geodesic = first.best.geodesic_protocol
    assert geodesic
    moving = np.flatnonzero(response.moves_the_energy)
    across, up = (list(problem.controls)[index] for index in moving)
    sheet = Sheet(axis_label(problem, across, 2), [axis_label(problem, up, 1.7)], panel_height=2.5)
    (panel,) = sheet.panels
    for trace in traces.drawn:
        assert trace.best.protocol
        traces.line(
            sheet, panel, trace, *(trace.best.protocol.corners(name, trace.problem)[1] for name in (across, up))
        )
    along = (geodesic.corners(name, problem)[1] for name in (across, up))
    panel.plot(*along, color=INK, linewidth=0.9, linestyle=DASH_DOTTED, zorder=4, gid="geodesic")
    ends = problem.control_ends[:, moving].T
    panel.plot(*ends, color=INK, linewidth=0.9, linestyle=DOTTED, marker="o", markersize=3.5, zorder=4, gid="ramp")
    sheet.key["geodesic"] = sample(INK, linewidth=0.9, linestyle=DASH_DOTTED)
    sheet.key["ramp"] = sample(INK, linewidth=0.9, linestyle=DOTTED)
    if 0 < 8 * panel.dataLim.y0 < panel.dataLim.y1:
        panel.set_yscale("log")
    (left, right), (bottom, top) = [
        np.clip(view, *problem.controls[name].bounds)
        for view, name in ((panel.get_xlim(), across), (panel.get_ylim(), up))
    ]
    panel.set(xlim=panel.get_xlim(), ylim=panel.get_ylim())
    count = int(np.clip(np.sqrt(_MAP_EFFORT / response.effort), _COARSEST_MAP, _FINEST_MAP))
    x = np.linspace(left, right, count)
    y = (np.geomspace if panel.get_yscale() == "log" else np.linspace)(bottom, top, count)
    sizes = _sizes(response, geodesic.values[0], moving, np.meshgrid(x, y))
    if np.isfinite(sizes).any():
        high = np.nanmax(sizes)
        norm = LogNorm(min(max(np.nanmin(sizes), high * 10.0**-_DECADES), high / 2), high)
        colours = LinearSegmentedColormap.from_list("friction", ["white", GREY])
        mesh = panel.pcolormesh(
            x, y, sizes, cmap=colours, norm=norm, shading="gouraud", rasterized=True, gid="friction"
        )
        tidy(sheet.figure.colorbar(mesh, ax=panel, label="√det ζ", use_gridspec=False).ax.yaxis)

    return traces.finish(
        sheet, "The paths of the two controls, over the geometric mean of the friction tensor's two eigenvalues."
    )


def _sizes(response: LinearResponse, held: Array, moving: Array, grid: Sequence[Array]) -> Array:
    """√det ζ, or NaN where that is not above 0."""
    controls = np.tile(held, (grid[0].size, 1))
    controls[:, moving] = np.reshape(grid, (2, -1)).T
    tensors = response.friction(controls)[:, moving][..., moving]
    determinants = tensors[:, 0, 0] * tensors[:, 1, 1] - tensors[:, 0, 1] ** 2
    return np.sqrt(np.where(determinants > 0, determinants, np.nan)).reshape(grid[0].shape)
