"""How the objective varies over the members of an ensemble."""

import numpy as np

from shortcut_train.reporting.drawing.labels import objective_label, symbols
from shortcut_train.reporting.drawing.sheet import Drawing, Sheet
from shortcut_train.reporting.drawing.style import DOTTED, sample
from shortcut_train.reporting.drawing.traces import Traces


def draw_members(traces: Traces) -> Drawing:
    tables = [(trace, trace.best.members) for trace in traces.drawn if trace.best.members]
    axis, *others = sorted(traces.columns.uncertain, key=lambda name: -sum(len(t[name].unique()) for _, t in tables))
    sheet = Sheet(symbols([axis]), [objective_label(traces.problem, traces.columns.objective)])
    for trace, table in tables:
        columns = np.array([table[name].to_numpy() for name in (axis, "objective", *others)])
        for values in np.unique(columns[2:], axis=1).T if others else [np.zeros(0)]:
            x, y = columns[:2, np.all(values == columns[2:].T, axis=1)]
            sheet.panels[0].plot(np.sort(x), y[np.argsort(x)], "o-", color=trace.colour, markersize=3.5, gid="members")
        sheet.panels[0].axhline(trace.best.objective or 0, color=trace.colour, linestyle=DOTTED, gid="mean")
    sheet.key["member"] = sample(marker="o", markersize=3.5)
    sheet.key["mean"] = sample(linestyle=DOTTED)
    lines = f" There is a line for each value of {' and '.join(others)}." if others else ""
    return traces.finish(sheet, f"Each member's objective under the one protocol that serves them all.{lines}")
