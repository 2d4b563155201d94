"""A run's answer as text: a verdict, tables and messages. It needs no Matplotlib, whose faults cannot hide it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from shortcut_train.reporting.selection import Point, Row, evenly, has_target, points_of, varied
from shortcut_train.results.run import Run, compared, quantities_shown, saving_of, shows_both_works

MAX_ROWS = 500
MAX_MESSAGES = 12
STATUSES = ("failed", "not_reached", "unreachable", "reached")  # the most pressing first
_OBJECTIVES = {"entropy_production": "Σ", "work": "W", "cost": "cost", "objective": "objective"}
_MISSING = "–"


@dataclass(frozen=True)
class Table:
    headings: list[str]
    rows: list[tuple[str, list[str]]]  # the status, and the cells
    total: int  # rows before any were left out


@dataclass(frozen=True)
class Answer:
    counts: dict[str, int]  # trials by status, and those that have not ended
    table: Table  # a row for each point
    trials: Table | None  # a row for each trial, where points have several seeds
    messages: list[tuple[str, str, str]]  # the status, the trials, and what they say
    more_messages: int
    settings: dict[str, str]


def answer_of(run: Run) -> Answer:
    points = points_of(run)
    rows = [row for point in points for row in point.rows]
    tally = Counter(row["status"] for row in rows)
    counts = {status: tally[status] for status in reversed(STATUSES)} | {"not_ended": len(run.trials) - len(rows)}
    seeded = run.options.seeds > 1
    messages = _messages(run, rows)
    return Answer(
        counts={status: count for status, count in counts.items() if count},
        table=_table(run, [point.best for point in points], points if seeded else ()),
        trials=_table(run, rows) if seeded and rows else None,
        messages=messages[:MAX_MESSAGES],
        more_messages=len(messages[MAX_MESSAGES:]),
        settings=_settings(run),
    )


def _table(run: Run, rows: list[Row], points: Sequence[Point] = ()) -> Table:
    """Columns that would be empty are left out. With `points`, each row is the best seed of one of them."""
    symbol = _OBJECTIVES[run.columns.objective]
    seeds = {point.best["trial"]: point for point in points}
    target = has_target(run)
    refined = run.options.refine
    usual = run.system.goals.quantities.usual
    trades_work = symbol == "objective" and "work" in run.columns.traded

    def number(name: str, form: str = ".7g") -> Callable[[Row], str | None]:
        return lambda row: _number(row[name], form)

    def comparison(name: str) -> Callable[[Row], str | None]:
        return lambda row: _number(compared(run, row)[name], ".7g")

    columns: list[tuple[str, Callable[[Row], str | None], bool]] = [
        *((name, number(name, ".10g"), True) for name in run.parameters),
        ("seed", number("seed", "d"), not points and (run.options.seeds > 1 or not run.parameters)),
        ("status", lambda row: row["status"].replace("_", " "), True),
        ("seeds reached", lambda row: _share(seeds[row["trial"]]), bool(points)),
        (symbol, number("objective"), True),
        ("± error", number("objective_error", ".2g"), run.system.method.sampled),
        ("worst member's", number("objective_worst"), True),
        ("Σ", number("entropy_production"), symbol in ("W", "objective") and "entropy_production" in usual),
        ("work", number("work"), trades_work or (symbol != "W" and shows_both_works(run))),
        ("heat", number("heat"), symbol == "objective" and "heat" in run.columns.traded),
        *((name, number(name), True) for name in quantities_shown(run)),
        *(
            (name.replace("_", " "), number(name, ".5g"), True)
            for name in ("power", *run.columns.heats, "entropy_rate")
        ),
        ("efficiency", number("efficiency", ".4g"), True),
        ("COP", number("cop", ".4g"), True),
        ("Δd", number("distance", ".1e"), target),
        ("asked", lambda row: _numbers(row["condition_targets"]), True),
        ("delivered", lambda row: _numbers(row["condition_values"]), True),
        ("binds", lambda row: _answers(row["condition_binds"]), run.columns.has_inequalities),
        ("excess work", comparison("excess_work"), symbol == "W"),
        (f"ramp's {symbol}", comparison("ramp_objective"), True),
        ("saved against the ramp", lambda row: saving_of(run, row), True),
        (f"geodesic's {symbol}", comparison("geodesic_objective"), True),
        ("geodesic meets all", lambda row: _answer(compared(run, row)["geodesic_reached"]), True),
        ("thermodynamic length", comparison("thermodynamic_length"), True),
        ("gap", _gap, True),
        ("finer gain", number("finer_gain", ".1e"), True),
        ("exact", number("exact"), True),
        ("lower bound", lambda row: _number(row["lower_bound"], ".7g") if row["exact"] is None else None, True),
        ("grid error", number("grid_error", ".1e"), True),
        ("sites", number("sites", "d"), True),
        ("replay error", number("replay_error", ".1e"), True),
        (f"policy's {symbol}", number("rl_objective"), refined),
        ("policy's Δd", number("rl_distance", ".1e"), refined and target),
        ("best seed", number("seed", "d"), bool(points)),
        ("spread", lambda row: _spread(seeds[row["trial"]]), bool(points)),
    ]
    shown = evenly(rows, MAX_ROWS)
    cells = [(heading, [cell(row) for row in shown]) for heading, cell, wanted in columns if wanted]
    cells = [(heading, texts) for heading, texts in cells if any(texts)]
    lines = [(row["status"], [texts[index] or _MISSING for _, texts in cells]) for index, row in enumerate(shown)]
    return Table([heading for heading, _ in cells], lines, len(rows))


def _number(value: float | None, form: str) -> str | None:
    return None if value is None else "0" if value == 0 else format(value, form).replace("-", "−")


def _numbers(values: list[float] | None) -> str:
    return "; ".join(_number(value, ".7g") or "" for value in values or ())


def _answers(values: list[bool] | None) -> str:
    return "; ".join("yes" if value else "no" for value in values or ())


def _answer(value: bool | None) -> str:
    return "" if value is None else _answers([value])


def _gap(row: Row) -> str | None:
    """Theory is for protocols that arrive, so no other has a gap."""
    reference = row["lower_bound"] if row["exact"] is None else row["exact"]
    if reference is None or row["status"] != "reached":
        return None
    gap = row["objective"] - reference
    if row["exact"] is None or abs(gap) >= abs(reference):  # a percentage of a loose bound, or of 0, says nothing
        return _number(gap, ".1e")
    return f"{_number(gap, '.1e')} ({_number(float(f'{100 * gap / abs(reference):.2g}'), 'g')} %)"


def _share(point: Point) -> str:
    return f"{sum(row['status'] == 'reached' for row in point.rows)} of {len(point.rows)}"


def _spread(point: Point) -> str | None:
    costs = [row["objective"] for row in point.rows if row["status"] == "reached"]
    return _number(max(costs) - min(costs), ".1e") if len(costs) > 1 else None


def _messages(run: Run, rows: list[Row]) -> list[tuple[str, str, str]]:
    groups = defaultdict(list)
    for row in sorted(rows, key=lambda row: STATUSES.index(row["status"])):
        if row["message"]:
            groups[row["status"], row["message"]].append(row)
    names = [*run.parameters, *(["seed"] if run.options.seeds > 1 or not run.parameters else [])]
    messages = []
    for (status, message), (first, *others) in groups.items():
        trial = ", ".join(
            f"{name} = {first[name] if name == 'seed' else _number(first[name], '.10g')}" for name in names
        )
        messages.append((status, f"{trial} and {len(others):,} more" if others else trial, message))
    return messages


def _settings(run: Run) -> dict[str, str]:
    options = run.options
    changing = varied(run)
    key = "maximize" if run.problem.maximised else "minimize"
    return {
        **run.problem.stated_values,
        **{name: f"{value:.10g}" for name, value in run.trials[0].parameters.items()},
        **dict.fromkeys(changing, "varied"),
        **({key: run.problem.to_data()[key]} if run.problem.has_formula else {}),
        "steps": str(run.problem.to_data().get("steps", "as many as the limits of the controls need")),
        "shape": run.problem.shape,
        "recipe": options.recipe,
        "episodes": f"up to {options.episodes:,}" if options.until_settled else f"{options.episodes:,}",
        "batch": str(options.batch),
        "seeds": str(options.seeds),
        "refinement": "on" if options.refine else "off",
        "tolerance": f"{options.tolerance:g}",
    }
