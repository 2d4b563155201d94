"""A cycle: each bath's heat, the loop that control and state make, and power against efficiency."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np

from shortcut_train.reporting.drawing.labels import literal, numbers, symbols
from shortcut_train.reporting.drawing.sheet import Drawing, Sheet
from shortcut_train.reporting.drawing.style import palette, sample
from shortcut_train.reporting.drawing.traces import Traces, column
from shortcut_train.reporting.figures.states import SAMPLED, history, state_label
from shortcut_train.reporting.selection import Row, coarser, evenly, planned_values, points_of, varied
from shortcut_train.results.run import Run

_MOST_FRONTS, _MOST_LABELS = 6, 7


def draw_heats(traces: Traces, names: Sequence[str]) -> Drawing:
    sheet = Sheet(traces.time_label, [literal(f"heat from {name.removeprefix('heat_')}", room=1.1) for name in names])
    for panel, name in zip(sheet.panels, names, strict=True):
        traces.against_time(sheet, panel, partial(history, name))
    return traces.finish(sheet, "The heat that has come from each bath into the system, over one period." + SAMPLED)


def draw_loop(traces: Traces, controls: Sequence[str]) -> Drawing:
    portrait = traces.portrait

    def swing(name: str) -> float:
        values = column(traces.drawn[0].best, name)
        return float(np.ptp(np.sqrt(values) if name == "variance" else values))

    state = max(["variance", "mean"] if portrait.density else portrait.bloch or portrait.populations[::-1], key=swing)
    sheet = Sheet(state_label(state), [symbols([name], room=1.1) for name in controls])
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
    axis, *others = sorted(varied(run), key=lambda name: -len(planned_values(run, name)))
    groups, engine = defaultdict(list), merit == "efficiency"
    for row in rows:
        groups[tuple(row[name] for name in others)].append(row)
    nodes = coarser(sorted(groups), _MOST_FRONTS)
    sheet = Sheet("efficiency" if engine else "coefficient of performance", ["power" if engine else "cooling power"])
    (panel,), colours = sheet.panels, palette(len(nodes), ordered=len(others) == 1)
    for node, colour in zip(nodes, colours, strict=True):
        places = [(row[merit], row["power"] * (1 if engine else -row["cop"])) for row in groups[node]]
        panel.plot(*zip(*places, strict=True), "o-", color=colour, markersize=3.5, gid="front")
        for row, place in evenly(list(zip(groups[node], places, strict=True)), _MOST_LABELS * (len(nodes) == 1)):
            panel.annotate(numbers([row[axis]]), place, (3, 3), textcoords="offset points", fontsize="small")
    panel.margins(0.1)
    key = [
        (numbers(node, nodes), sample(colour, linewidth=2.5))
        for node, colour in zip(nodes, colours, strict=True)
        if others
    ]
    caption = f"The best cycle at each value of {axis}. Those with no {merit.replace('cop', 'COP')} are left out."
    return sheet.finish(caption, key, symbols(others) if others else "")
