"""Trials as markers: filled if refined and open if the policy's own, round if they arrive and pointed if not."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from shortcut_train.reporting.drawing.series import Series
from shortcut_train.reporting.drawing.sheet import Sheet
from shortcut_train.reporting.drawing.style import ALARM, GREY, sample
from shortcut_train.reporting.selection import Row

FLOOR = 1e-16  # a logarithmic axis has no 0, and smaller distances are rounding
FAILED: dict[str, Any] = {"marker": "x", "markersize": 5, "markeredgewidth": 1.2}
_RING = 3.0  # points


def mark_trials(sheet: Sheet, panel: Axes, series: Series, name: str, size: float, largest: float) -> None:
    """`name` is `objective` or `distance`. Seeds that arrive are never pooled with those that miss.

    `size` is that of a filled marker, in points. An open one clears the `largest` filled one of any series.
    """
    refined = series.run.options.refine
    colour = series.colour
    key_colour = GREY if series.label else colour
    for column in (name, f"rl_{name}") if refined else (name,):
        filled = refined and column == name
        look: dict[str, Any] = {} if filled else {"markerfacecolor": "none", "markeredgewidth": 0.7}
        for statuses, marker in ((("reached",), "o"), (("unreachable", "not_reached"), "^")):
            seeds = {
                x: chosen
                for x, rows in sorted(series.rows.items())
                if (chosen := [row for row in rows if row["status"] in statuses and row[column] is not None])
            }
            if not seeds:
                continue
            low, middle, high = np.array([_summary(rows, column) for rows in seeds.values()]).T
            diameter = size if filled else largest + min(_RING, largest) * (1.5 if marker == "^" else 1)
            panel.plot(list(seeds), middle, marker, color=colour, markersize=diameter, zorder=3, gid=column, **look)
            if np.any(high > low):
                panel.vlines(list(seeds), low, high, color=colour, linewidth=0.8, gid=f"{column} range")
            kind = "refined" if filled else "policy alone"
            sheet.key.setdefault(kind, sample(key_colour, marker="o", markersize=3.6 if filled else 6.8, **look))
            if marker == "^":
                sheet.key.setdefault("target missed", sample(key_colour, marker="^", markersize=4.5, **look))


def mark_failures(sheet: Sheet, panel: Axes, series: Sequence[Series]) -> None:
    """On the axis itself, since a failed trial has a place but no value."""
    failed = {x for line in series for x, rows in line.rows.items() if any(row["status"] == "failed" for row in rows)}
    if failed:
        marks = sample(ALARM, transform=panel.get_xaxis_transform(), clip_on=False, zorder=5, gid="failed", **FAILED)
        marks.set_data(sorted(failed), np.zeros(len(failed)))
        panel.add_artist(marks)
        sheet.key["failed"] = sample(ALARM, **FAILED)


def _summary(rows: Sequence[Row], column: str) -> tuple[float, float, float]:
    """The lowest, the median and the highest of the seeds."""
    values = np.array([row[column] for row in rows])
    if column.endswith("distance"):
        values = np.maximum(values, FLOOR)
    errors = np.array([row["objective_error"] or 0.0 for row in rows]) if column == "objective" else 0.0
    return (values - errors).min(), float(np.median(values)), (values + errors).max()
