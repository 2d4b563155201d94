"""A particle's density over time, and the potential that moves it."""

import numpy as np
from matplotlib import colormaps

from shortcut_train.reporting.drawing.labels import time_label
from shortcut_train.reporting.drawing.sheet import Drawing, Sheet, tidy
from shortcut_train.reporting.drawing.style import sample
from shortcut_train.reporting.drawing.traces import Trace, Traces, column
from shortcut_train.reporting.selection import evenly

_SNAPSHOTS = 5
_MOST_TIMES = 400
_VISIBLE = 1e-4  # of the highest density


def draw_density(traces: Traces, trace: Trace) -> Drawing:
    shown = evenly(range(len(column(trace.best, "t"))), _MOST_TIMES)
    times = column(trace.best, "t")[shown]
    x, density, potential = (column(trace.best, name)[shown] for name in ("x", "density", "potential"))
    occupied = np.flatnonzero((density > _VISIBLE * density.max(axis=1, keepdims=True)).any(axis=0))
    part = slice(max(0, occupied[0] - 2), occupied[-1] + 3)
    x = x[0, part]
    density = density[:, part].clip(0)
    potential = potential[:, part]

    sheet = Sheet("position $x$", [time_label(traces.problem, 1.1), "density", "potential $V$"])
    over_time, densities, potentials = sheet.panels
    mesh = over_time.pcolormesh(
        x, times, density, cmap="magma_r", vmin=0, shading="nearest", rasterized=True, gid="density"
    )
    over_time.set(xlim=(x[0], x[-1]), ylim=(0, times[-1]))
    tidy(sheet.figure.colorbar(mesh, ax=over_time, label="density", use_gridspec=False).ax.yaxis)
    rows = evenly(range(len(times)), _SNAPSHOTS)
    colours = []
    for row, colour in zip(rows, colormaps["viridis"](np.linspace(0, 0.85, len(rows))), strict=True):
        densities.plot(x, density[row], color=colour, linewidth=0.9, gid=f"density {row}")
        potentials.plot(x, potential[row], color=colour, linewidth=0.9, gid=f"potential {row}")
        colours.append((f"{times[row]:.3g}", sample(colour, linewidth=2.5)))
    # Far from the particle the walls would dwarf the wells.
    felt = potential[rows][density[rows] > 10 * _VISIBLE * density[rows].max(axis=1, keepdims=True)]
    low = potential[rows].min()
    high = felt.max()
    if high > low:
        potentials.set_ylim(low - 0.05 * (high - low), high + 0.2 * (high - low))
    over_time.set_title(traces.name_of(trace), loc="right")
    caption = (
        "(a) The particle's density under the delivered protocol, where it is not negligible. (b) The same at some "
        "times. (c) The potential just before each of those times."
    )
    return sheet.finish(caption, colours, time_label(traces.problem))
