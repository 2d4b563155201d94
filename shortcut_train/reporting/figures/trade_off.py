"""One quantity against another, along a sweep of a price or a limit."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from shortcut_train.reporting.drawing.labels import axis_label, legend_title, literal, numbers
from shortcut_train.reporting.drawing.sheet import Drawing, Sheet
from shortcut_train.reporting.drawing.style import palette, sample
from shortcut_train.reporting.selection import Row, coarser, evenly, planned_values, points_of, varied
from shortcut_train.results.run import Run

_MOST_CURVES = 6
_MOST_LABELS = 7
_MOST_PANELS = 3


def trade_off_of(run: Run) -> list[Row]:
    """The best rows of the points that meet all that is asked, if they show a trade-off."""
    if len(run.columns.traded) < 2 or run.columns.prices.isdisjoint(varied(run)):
        return []
    rows = [point.best for point in points_of(run) if point.best["status"] == "reached"]
    return rows if len(rows) > 1 else []


def draw_trade_off(run: Run, rows: list[Row]) -> Drawing:
    axis = max(sorted(run.columns.prices & set(varied(run))), key=lambda name: len(planned_values(run, name)))
    first, *others = run.columns.traded[: 1 + _MOST_PANELS]
    sheet = Sheet(_label(run, first, 2.5), [_label(run, name, 2.0 if len(others) == 1 else 1.1) for name in others])
    places = [lambda row, name=name: (_value(row, first), _value(row, name)) for name in others]
    caption = f"The trade-off: the best protocol at each value of {axis}. Those that miss a condition are left out."
    return draw_curves(run, sheet, rows, axis, places, caption, "trade-off")


def _label(run: Run, name: str, room: float) -> str:
    return axis_label(run.problem, name, room, literal(name, room))


def _value(row: Row, name: str) -> float:
    """Of a column, or of conditions[i]."""
    return row[name] if name in row else row["condition_values"][int(name.removeprefix("conditions[")[:-1])]


def draw_curves(
    run: Run,
    sheet: Sheet,
    rows: list[Row],
    axis: str,
    places: Sequence[Callable[..., tuple[float, float]]],
    caption: str,
    gid: str,
) -> Drawing:
    """In each panel, a curve along `axis` for each value of the other varied parameters. `places` locate a row."""
    others = [name for name in varied(run) if name != axis]
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[name] for name in others)].append(row)
    nodes = coarser(sorted(groups), _MOST_CURVES)
    colours = palette(len(nodes), ordered=len(others) == 1)
    for panel, place in zip(sheet.panels, places, strict=True):
        for node, colour in zip(nodes, colours, strict=True):
            panel.plot(*zip(*map(place, groups[node]), strict=True), "o-", color=colour, markersize=3.5, gid=gid)
            for row in evenly(groups[node], _MOST_LABELS * (len(nodes) == 1)):
                panel.annotate(numbers([row[axis]]), place(row), (3, 3), textcoords="offset points", fontsize="small")
        panel.margins(0.1)
    key = [(numbers(node, nodes), sample(colour, linewidth=2.5)) for node, colour in zip(nodes, colours, strict=True)]
    return sheet.finish(caption, key if others else [], legend_title(run.problem, others) if others else "")
