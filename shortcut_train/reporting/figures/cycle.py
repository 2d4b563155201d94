"""A cycle: each bath's heat, the loop that control and state make, and power against efficiency."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from shortcut_train.reporting.drawing.labels import axis_label, literal
from shortcut_train.reporting.drawing.sheet import Drawing, Sheet
from shortcut_train.reporting.drawing.traces import Traces, column
from shortcut_train.reporting.figures.states import SAMPLED, history, state_label
from shortcut_train.reporting.figures.trade_off import draw_curves
from shortcut_train.reporting.selection import Row, planned_values, points_of, varied
from shortcut_train.results.run import Run


def draw_heats(traces: Traces, names: Sequence[str]) -> Drawing:
    sheet = Sheet(traces.time_label, [literal(f"heat from {name.removeprefix('heat_')}", room=1.1) for name in names])
    for panel, name in zip(sheet.panels, names, strict=True):
        traces.against_time(sheet, panel, partial(history, name))
    return traces.finish(sheet, "The heat that has come from each bath into the system, over one period." + SAMPLED)


def draw_loop(traces: Traces, controls: Sequence[str]) -> Drawing:
    columns = traces.columns

    def swing(name: str) -> float:
        values = column(traces.drawn[0].best, name)
        return float(np.ptp(np.sqrt(values) if name == "variance" else values))

    # Positions and momenta have different units, so only the first variable's two moments are compared.
    moments = [f"{name}_{moment}" for name in columns.variables[:1] for moment in ("spread", "mean")]
    states = ["variance", "mean"] if columns.density else moments or columns.bloch or columns.populations[::-1]
    state = max(states, key=swing)
    sheet = Sheet(state_label(traces.problem, state), [axis_label(traces.problem, name, 1.1) for name in controls])
    for panel, name in zip(sheet.panels, controls, strict=True):
        for trace in traces.drawn:
            protocol = trace.best.protocol
            assert protocol is not None
            values = np.column_stack([protocol[name], protocol.along(1)[:, protocol.controls.index(name)]]).ravel()
            traces.line(sheet, panel, trace, column(trace.best, state).repeat(2)[1:], np.append(values, values[0]))
    caption = "The cycle as a loop: each control against the part of the state that changes most. Jumps are upright."
    return traces.finish(sheet, caption)


def front_of(run: Run) -> tuple[str, list[Row]] | None:
    """The figure of merit that most points have, and those points' best rows, if there are several."""
    rows = [point.best for point in points_of(run) if point.answered]
    fronts = {merit: [row for row in rows if row.get(merit) is not None] for merit in ("efficiency", "cop")}
    merit = max(fronts, key=lambda merit: len(fronts[merit]))
    return (merit, fronts[merit]) if len(fronts[merit]) > 1 else None


def draw_front(run: Run, merit: str, rows: list[Row]) -> Drawing:
    axis = max(varied(run), key=lambda name: len(planned_values(run, name)))
    engine = merit == "efficiency"
    sheet = Sheet("efficiency" if engine else "coefficient of performance", ["power" if engine else "cooling power"])

    def place(row: Row) -> tuple[float, float]:
        return row[merit], row["power"] * (1 if engine else -row["cop"])

    caption = f"The best cycle at each value of {axis}. Those with no {merit.replace('cop', 'COP')} are left out."
    return draw_curves(run, sheet, rows, axis, [place], caption, "front")
