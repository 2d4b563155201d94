"""The power of a stationary rule beside its bound, k_B T times the rate at which it gains information."""

from shortcut_train.physics.systems.catalogue import model_of
from shortcut_train.reporting.drawing.labels import axis_label, legend_title, numbers
from shortcut_train.reporting.drawing.sheet import Drawing, Sheet
from shortcut_train.reporting.drawing.style import DOTTED, INK, palette, sample
from shortcut_train.reporting.selection import Row, coarser, planned_values, points_of, varied
from shortcut_train.results.run import Run

_MOST_CURVES = 6


def rows_with_a_bound(run: Run) -> list[Row]:
    """The best rows of a sweep's points, where information bounds the power."""
    if not run.columns.information_bound:
        return []
    rows = [point.best for point in points_of(run) if point.best["status"] == "reached"]
    rows = [row for row in rows if row[run.columns.information_bound] is not None]
    return rows if len(rows) > 1 else []


def draw_information(run: Run, rows: list[Row]) -> Drawing:
    axis = max(varied(run), key=lambda name: len(planned_values(run, name)))
    others = [name for name in varied(run) if name != axis]
    nodes = coarser(sorted({tuple(row[name] for name in others) for row in rows}), _MOST_CURVES)
    colours = palette(len(nodes), ordered=len(others) == 1)
    sheet = Sheet(axis_label(run.problem, axis), [axis_label(run.problem, "power", 2.5, "power")])
    panel = sheet.panels[0]
    for node, colour in zip(nodes, colours, strict=True):
        own = sorted((row for row in rows if tuple(row[name] for name in others) == node), key=lambda row: row[axis])
        places = [row[axis] for row in own]
        panel.plot(places, [row["power"] for row in own], "o-", color=colour, markersize=3.5, gid="power")
        bounds = [row[str(run.columns.information_bound)] * _temperature(run, row) for row in own]
        panel.plot(places, bounds, color=colour, linestyle=DOTTED, marker="_", gid="information bound")
    sheet.key["power"] = sample(INK, marker="o", markersize=3.5, linewidth=1)
    sheet.key[r"$k_\mathrm{B}T$ × information"] = sample(INK, linestyle=DOTTED, linewidth=1)
    key = [(numbers(node, nodes), sample(colour, linewidth=2.5)) for node, colour in zip(nodes, colours, strict=True)]
    caption = "The power of the best rule, and the most that the information in its own readings would allow."
    return sheet.finish(caption, key if others else [], legend_title(run.problem, others) if others else "")


def _temperature(run: Run, row: Row) -> float:
    problem = run.problem.with_parameters(**{name: row[name] for name in run.parameters})
    beta = model_of(problem).baths.shared_beta  # type: ignore[arg-type]
    return 1 / beta if beta else float("nan")
