"""The controls against time: panel (d) of the paper's figures."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.protocol import command_for
from shortcut_train.reporting.drawing.labels import axis_label, time_label
from shortcut_train.reporting.drawing.sheet import Drawing, Sheet, widen
from shortcut_train.reporting.drawing.style import DASH_DOTTED, DASHED, DISTINCT, GREY, INK, sample
from shortcut_train.reporting.drawing.traces import Trace, Traces, exact_line
from shortcut_train.reporting.figures.regimes import regime_of
from shortcut_train.results.result import Result


def draw_protocols(traces: Traces, controls: Sequence[str], note: str = "") -> Drawing:
    sheet = Sheet(traces.time_label, [axis_label(traces.problem, name, 1.1) for name in controls])
    for panel, name in zip(sheet.panels, controls, strict=True):
        traces.against_time(sheet, panel, partial(_corners, name))
        for trace in traces.drawn:
            control = (trace.best.problem or trace.problem).controls[name]  # its ends may have been optimised
            _draw_command(sheet, panel, traces, trace, name)
            ends = traces.time(trace, np.array([0, trace.duration]))
            if control.initial is not None and control.final is not None:
                panel.plot(ends, [control.initial, control.final], "o", color=trace.colour, markersize=3.5, zorder=4)
                sheet.key["end values"] = sample(marker="o", markersize=3.5)
            if trace.exact is not None:
                values = trace.exact.controls[:, list(trace.problem.controls).index(name)]
                exact_line(sheet, panel, trace, traces.time(trace, trace.exact.times), values)
        _draw_geodesics(sheet, panel, traces, name)
        bounds = {bound for trace in traces.drawn for bound in trace.problem.controls[name].bounds}
        widen(panel, 0.01 * (max(bounds) - min(bounds)))
        _mark_bounds(sheet, panel, bounds)
    ways = sorted({trace.problem.shape for trace in traces.drawn})
    caption = f"Each control is {' or '.join(ways)} within a step. "
    caption += regime_of(traces.columns).about_the_ends
    if "command" in sheet.key:
        caption += " The system feels the solid line, which lags behind the command. The bounds are the command's."
    if "exact" in sheet.key:
        caption += " The exact optimum is for continuous time, and has the same two jumps."
    return traces.finish(sheet, caption + note)


def _draw_command(sheet: Sheet, panel: Axes, traces: Traces, trace: Trace, name: str) -> None:
    """Of a control that lags behind it."""
    assert trace.best.protocol is not None  # only a failed trial lacks it
    command = command_for(trace.best.protocol, trace.problem)
    if command is None or trace.problem.controls[name].response_time is None:
        return
    times, values = command.corners(name, trace.problem)
    panel.plot(traces.time(trace, times), values, color=trace.colour, linewidth=0.6, linestyle=DASHED, gid="command")
    sheet.key["command"] = sample(linewidth=0.6, linestyle=DASHED)


def draw_uncertainty(traces: Traces, trace: Trace, controls: Sequence[str]) -> Drawing:
    """Of a protocol that was learned from noisy episodes, with several seeds."""
    sheet = Sheet(time_label(trace.problem), [axis_label(trace.problem, name, 1.1) for name in controls])
    for panel, name in zip(sheet.panels, controls, strict=True):
        times = _corners(name, trace.best)[0]
        seeds = np.array([_corners(name, result)[1] for result in trace.results])
        mean = seeds.mean(axis=0)
        spread = seeds.std(axis=0, ddof=1)
        panel.fill_between(times, mean - spread, mean + spread, color=DISTINCT[0], alpha=0.3, linewidth=0, gid="spread")
        panel.plot(times, seeds.T, color=GREY, linewidth=0.3, gid="seed")
        panel.plot(times, mean, color=DISTINCT[0], gid="mean")
    sheet.key["a seed"] = sample(linewidth=0.3)
    sheet.key["mean"] = sample(DISTINCT[0])
    sheet.key["± standard deviation"] = Patch(color=DISTINCT[0], alpha=0.3, linewidth=0)
    sheet.panels[0].set_title(traces.name_of(trace), loc="right")
    return sheet.finish(
        f"The protocols of {len(trace.results)} seeds. Where they differ, the episodes do not determine the control: "
        "the objective hardly depends on it there, or there are several optima. Features within the band are noise."
    )


def _draw_geodesics(sheet: Sheet, panel: Axes, traces: Traces, name: str) -> None:
    """One that all trials share is drawn once."""
    with_one = [(trace, trace.best.geodesic_protocol) for trace in traces.drawn if trace.best.geodesic_protocol]
    is_shared = len({geodesic.values.tobytes() for _, geodesic in with_one}) == 1
    for trace, geodesic in with_one[: 1 if is_shared else None]:
        times, values = geodesic.corners(name, trace.problem)
        colour = INK if is_shared else trace.colour
        panel.plot(traces.time(trace, times), values, color=colour, lw=0.8, ls=DASH_DOTTED, zorder=3, gid="geodesic")
        sheet.key["geodesic"] = sample(INK, linewidth=0.8, linestyle=DASH_DOTTED)


def _corners(name: str, result: Result) -> tuple[Array, Array]:
    assert result.protocol is not None and result.problem is not None  # only a failed trial lacks them
    return result.protocol.corners(name, result.problem)


def _mark_bounds(sheet: Sheet, panel: Axes, bounds: set[float]) -> None:
    """Only those in view: far bounds would squeeze the protocol flat."""
    low, high = panel.get_ylim()
    for bound in bounds:
        if low < bound < high:
            panel.axhline(bound, color=GREY, linewidth=0.4, zorder=1)
            sheet.key["control's bound"] = sample(linewidth=0.4)
