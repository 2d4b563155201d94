"""One trial's protocol and state in the user's own Matplotlib style, to look at and to go on drawing in."""

import numpy as np
import pyarrow as pa
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.results.columns import as_array, most_changing

_MOST_CONTROLS = 6
_MOST_POPULATIONS = 8
_MOST_VARIABLES = 4


def sketch(problem: ControlledProblem, protocol: Protocol, trajectory: pa.Table, title: str) -> Figure:
    """A panel for each control, and one for the state."""
    names = protocol.controls[:_MOST_CONTROLS]
    size = (6, 2.2 + 1.4 * len(names))
    figure, panels = pyplot.subplots(len(names) + 1, sharex=True, figsize=size, layout="constrained")
    if len(names) < len(protocol.controls):
        title += f" (the first {len(names)} of {len(protocol.controls)} controls)"
    figure.suptitle(title, parse_math=False, usetex=False)
    for number, (name, panel) in enumerate(zip(names, panels, strict=False)):
        if problem.stationary:  # the means are constant, so one record is drawn
            panel.step(trajectory["t"].to_numpy(), as_array(trajectory[f"sample_control_{number}"])[:, 0], where="post")
        else:
            panel.plot(*protocol.corners(name, problem))
        panel.set_ylabel(_label(problem, name, name), parse_math=False, usetex=False)
    _draw_state(figure, panels[-1], problem, trajectory)
    panels[-1].set_xlabel(_label(problem, "t", "time"), parse_math=False, usetex=False)
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)  # a notebook shows what is returned, and would then show an open figure again
    return figure


def _label(problem: ControlledProblem, name: str, usual: str) -> str:
    label, unit = problem.naming(name)
    return f"{label or usual} ({unit})" if unit else label or usual


def _draw_state(figure: Figure, panel: Axes, problem: ControlledProblem, trajectory: pa.Table) -> None:
    system = system_of(problem)
    times = trajectory["t"].to_numpy()
    columns = system.columns
    if columns.density:
        x, density = (as_array(trajectory[name]) for name in ("x", "density"))
        mesh = panel.pcolormesh(times, x[0], density.T, cmap="magma_r", vmin=0, shading="nearest", rasterized=True)
        figure.colorbar(mesh, ax=panel, label="density")
        panel.set_ylabel("position")
    elif columns.populations:
        lines = {name: trajectory[name].to_numpy() for name in columns.bloch or columns.populations}
        target = columns.target()
        for name in most_changing({name: np.ptp(values) for name, values in lines.items()}, _MOST_POPULATIONS):
            (line,) = panel.plot(times, lines[name], label=name)
            if target:
                panel.plot(times[-1], target[name], "*", color=line.get_color(), markersize=9)
        panel.set_ylabel("Bloch vector" if columns.bloch else "population")
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
    elif columns.variables:
        for name in columns.variables[:_MOST_VARIABLES]:
            mean, spread = (trajectory[f"{name}_{moment}"].to_numpy() for moment in ("mean", "spread"))
            (line,) = panel.plot(times, mean, label=name)
            panel.fill_between(times, mean - spread, mean + spread, color=line.get_color(), alpha=0.2, linewidth=0)
        panel.set_ylabel("mean ± spread")
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")
    else:
        has_means = "cost" in trajectory.column_names
        panel.plot(
            times, as_array(trajectory["cost"]) if has_means else as_array(trajectory["sample_cost"]).mean(axis=1)
        )
        panel.set_ylabel("mean cost so far")
