"""Results on standard output."""

import json
import shutil
import sys
import textwrap
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import typer

from shortcut_train.results.run import Run, compared, quantities_shown, saving_of, shows_both_works

_SHOWN = (
    "status",
    "objective",
    "objective_error",
    "objective_worst",
    "grid_error",
    "power",
    "efficiency",
    "cop",
    "distance",
    "condition_targets",
    "condition_values",
    "condition_binds",
    "rl_objective",
    "rl_distance",
    "exact",
    "lower_bound",
)
_SMALL = (
    "objective_error",
    "grid_error",
    "distance",
    "distance_error",
    "rl_distance",
    "replay_error",
    "replay_distance",
)
_COMPARED = ("thermodynamic_length", "geodesic_objective", "ramp_objective")
_SAVING = "saved against the ramp"  # with its spaces, no parameter or quantity can have this name
# The first to go on a narrow terminal.
_SPARE = ("rl_distance", "replay_error", "rl_objective", "ramp_objective", "lower_bound")
_TITLES = {"condition_targets": "asked", "condition_values": "delivered", "condition_binds": "binds"}
_MAX_MESSAGES = 12


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def print_fields(fields: Mapping[str, Any], missing: str | None = None) -> None:
    """A line for each field. One that is None shows as `missing`, or is left out."""
    for name, value in fields.items():
        if value is not None or missing:
            print(f"{name:<19} {missing if value is None else _show(name, value, 9)}")


def print_results(run: Run, *, as_json: bool, single: bool = False) -> None:
    rows = run.table.to_pylist()
    if as_json:
        rows = [row | {"run": str(run.path)} for row in rows]
        print_json(rows[0] if single else rows)
    else:
        _print_table(run, rows)
        print(f"\nRun folder: {run.path}")
    sys.stdout.flush()


def end_with(run: Run, *, as_json: bool) -> None:
    """Names the report, and ends the command with status 1 if a trial failed."""
    if not as_json and (run.path / "report.html").exists():
        print(f"Report:     {run.path / 'report.html'}")
    rows = run.table.to_pylist()
    if failed := [row for row in rows if row["status"] == "failed"]:
        typer.echo(f"Error: {len(failed)} of {len(rows)} trials failed. {failed[0]['message']}", err=True)
    if run.unfinished:
        raise typer.Exit(1)


def _print_table(run: Run, rows: list[dict[str, Any]]) -> None:
    keys = [*run.parameters, *(["seed"] if run.options.seeds > 1 or not run.parameters else [])]
    traded = [name for name in run.columns.traded if name in run.table.column_names]
    work = ["work"] if shows_both_works(run) else []
    shown = dict.fromkeys([*_SHOWN[:5], *traded, *work, *quantities_shown(run), *_SHOWN[5:], "replay_error"])
    columns = keys + [name for name in shown if _informs(name, rows, run)]
    rows = [row | {_SAVING: saving_of(run, row)} for row in rows]
    columns += [name for name in _COMPARED if any(compared(run, row)[name] is not None for row in rows)]
    columns += ["geodesic_reached"] if any(compared(run, row)["geodesic_reached"] is False for row in rows) else []
    columns += [_SAVING] if any(row[_SAVING] for row in rows) else []
    room = shutil.get_terminal_size().columns if sys.stdout.isatty() else 1000
    for spare in (*_SPARE, None):
        titles = [_objective_title(run) if name == "objective" else _TITLES.get(name, name) for name in columns]
        cells = [titles] + [["-" if row[n] is None else _show(n, row[n], 7) for n in columns] for row in rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        if sum(widths) + 2 * (len(widths) - 1) <= room:
            break
        columns = [name for name in columns if name != spare]
    for line in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())
    explained = defaultdict(list)
    for row in (row for row in rows if row["message"]):
        explained[row["message"]].append(", ".join(f"{name}={_show(name, row[name], 7)}" for name in keys))
    print(end="\n" if explained else "")
    for message, (label, *others) in list(explained.items())[:_MAX_MESSAGES]:
        text = f"{label} and {len(others)} more: {message}" if others else f"{label}: {message}"
        print(
            textwrap.fill(text, min(room, 100), subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
        )
    if len(explained) > _MAX_MESSAGES:
        print(f"results.csv has {len(explained) - _MAX_MESSAGES} more messages.")


def _objective_title(run: Run) -> str:
    return run.columns.objective.replace("cost", "objective")


def _informs(name: str, rows: list[dict[str, Any]], run: Run) -> bool:
    """Whether a column says anything that the others do not."""
    if name.startswith("rl_") and not run.options.refine:
        return False
    if name in run.columns.uninformative:
        return False
    if name == "condition_binds":
        return run.columns.has_inequalities
    if name == _objective_title(run) != "objective":
        return False
    if name == "lower_bound":
        return any(row[name] != row["exact"] for row in rows)
    return any(row[name] if name == "objective_error" else row[name] is not None for row in rows)


def _show(name: str, value: Any, digits: int) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if name in _TITLES:
        return ",".join(_show("", number, digits) for number in value)
    if isinstance(value, float):
        return f"{value:.1e}" if name in _SMALL and value else f"{value:.{digits}g}"
    return str(value)
