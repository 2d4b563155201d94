"""One trial's protocol and state in the user's own Matplotlib style, to look at and to go on drawing in."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from shortcut_train.physics.control.columns import Columns
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.results.columns import as_array, most_changing
from shortcut_train.results.drawn import least_range, worth_drawing

_MOST_CONTROLS = 6
_MOST_POPULATIONS = 8
_MOST_PRODUCT_STATES = 4
_MOST_VARIABLES = 6
_MOST_INDEXED = 2
_TOTALS = {"cost": "mean cost so far", "work": "work so far", "entropy_production": "entropy produced"}

StatePanel = Callable[[Axes, ControlledProblem, pa.Table], None]


def sketch(problem: ControlledProblem, protocol: Protocol, trajectory: pa.Table, title: str) -> Figure:
    """A panel for each control, and some for the state."""
    names = protocol.controls[:_MOST_CONTROLS]
    of_the_state = _state_panels(worth_drawing(problem, system_of(problem).columns), trajectory)
    count = len(names) + len(of_the_state)
    size = (6, 0.8 + 1.4 * count)
    figure, grid = pyplot.subplots(count, sharex=True, squeeze=False, figsize=size, layout="constrained")
    panels = grid[:, 0]
    if len(names) < len(protocol.controls):
        title += f" (the first {len(names)} of {len(protocol.controls)} controls)"
    figure.suptitle(title, parse_math=False, usetex=False)
    for number, (name, panel) in enumerate(zip(names, panels, strict=False)):
        if problem.stationary:  # the means are constant, so one record is drawn
            panel.step(trajectory["t"].to_numpy(), as_array(trajectory[f"sample_control_{number}"])[:, 0], where="post")
        else:
            panel.plot(*protocol.corners(name, problem))
        panel.set_ylabel(_label(problem, name, name), parse_math=False, usetex=False)
    for draw, panel in zip(of_the_state, panels[len(names) :], strict=True):
        draw(panel, problem, trajectory)
    panels[-1].set_xlabel(_label(problem, "t", "time"), parse_math=False, usetex=False)
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)  # a notebook shows what is returned, and would then show an open figure again
    return figure


def _label(problem: ControlledProblem, name: str, usual: str) -> str:
    label, unit = problem.naming(name)
    return f"{label or usual} ({unit})" if unit else label or usual


def _state_panels(columns: Columns, trajectory: pa.Table) -> list[StatePanel]:
    if columns.density:
        return [_draw_density]
    indexed = [name for name in columns.indexed if f"{name}_by_index" in trajectory.column_names]
    by_index = [partial(_draw_by_index, name) for name in indexed[:_MOST_INDEXED]]
    if columns.product_states:
        return [_draw_means, *by_index, _draw_populations]
    if columns.populations:
        return [_draw_populations]
    if columns.variables:
        return [_draw_means, *by_index]
    return [partial(_draw_total, columns.running_total)] if columns.running_total else []


def _draw_density(panel: Axes, problem: ControlledProblem, trajectory: pa.Table) -> None:
    times, x, density = (as_array(trajectory[name]) for name in ("t", "x", "density"))
    mesh = panel.pcolormesh(times, x[0], density.T, cmap="magma_r", vmin=0, shading="nearest", rasterized=True)
    panel.figure.colorbar(mesh, ax=panel, label="density")
    panel.set_ylabel("position")


def _draw_populations(panel: Axes, problem: ControlledProblem, trajectory: pa.Table) -> None:
    columns = system_of(problem).columns
    times = trajectory["t"].to_numpy()
    lines = {name: trajectory[name].to_numpy() for name in columns.bloch or columns.populations}
    products = columns.product_states
    most = _MOST_PRODUCT_STATES if products else _MOST_POPULATIONS
    target = columns.target()
    drawn = []
    for name in most_changing({name: np.ptp(values) for name, values in lines.items()}, most):
        (line,) = panel.plot(times, lines[name], label=products.get(name, name))
        drawn.append(line)
        if target:
            panel.plot(times[-1], target[name], "*", color=line.get_color(), markersize=9)
    panel.set_ylabel("Bloch vector" if columns.bloch else "population")
    _add_legend(panel, drawn, len(lines))


def _draw_means(panel: Axes, problem: ControlledProblem, trajectory: pa.Table) -> None:
    names = system_of(problem).columns.variables
    times = trajectory["t"].to_numpy()
    drawn = []
    least = 0.0
    for name in names[:_MOST_VARIABLES]:
        mean, spread = (trajectory[f"{name}_{moment}"].to_numpy() for moment in ("mean", "spread"))
        (line,) = panel.plot(times, mean, label=_label(problem, name, name))
        drawn.append(line)
        panel.fill_between(times, mean - spread, mean + spread, color=line.get_color(), alpha=0.2, linewidth=0)
        least = max(least, least_range(mean, spread))
    low, high = panel.get_ylim()
    if high - low < least:
        panel.set_ylim(low - least / 2, high + least / 2)
    panel.set_ylabel("mean ± spread")
    _add_legend(panel, drawn, len(names))


def _draw_by_index(name: str, panel: Axes, problem: ControlledProblem, trajectory: pa.Table) -> None:
    times, means = (as_array(trajectory[column]) for column in ("t", f"{name}_by_index"))
    indices = np.arange(means.shape[1])
    mesh = panel.pcolormesh(times, indices, means.T, cmap="magma_r", shading="nearest", rasterized=True)
    scale = panel.figure.colorbar(mesh, cax=panel.inset_axes((1.02, 0, 0.03, 1)))
    scale.set_label(f"mean of {name}[i]", parse_math=False, usetex=False)
    panel.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    panel.set_ylabel("index i")


def _draw_total(name: str, panel: Axes, problem: ControlledProblem, trajectory: pa.Table) -> None:
    """For a system whose trajectory keeps nothing of its state."""
    panel.plot(trajectory["t"].to_numpy(), trajectory[name].to_numpy())
    panel.set_ylabel(_TOTALS[name])


def _add_legend(panel: Axes, lines: list[Line2D], among: int) -> None:
    """The labels stay text, even with a $ or a leading _."""
    legend = panel.legend(
        lines,
        ["" for _ in lines],
        title=f"{len(lines)} of {among}" if len(lines) < among else None,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize="small",
        title_fontsize="small",
    )
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False, usetex=False)
