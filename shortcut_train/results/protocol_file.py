"""protocol.csv: writing it, and reading anyone's, as people and spreadsheets save them."""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from shortcut_train.errors import InputError, suggestion
from shortcut_train.physics.problems.controls import ControlledProblem
from shortcut_train.physics.problems.operators import LARGEST_NUMBER
from shortcut_train.physics.problems.protocol import TIME_TOLERANCE, Protocol
from shortcut_train.physics.text import as_cell, read_text

MAX_ROWS = 100_000
_DELIMITERS = (",", ";", "\t", "|", " ")
_COMMENTS = ("#", "%", "//")
_SPREADSHEET_ERROR = re.compile(r"#(?:[A-Z/0]+[!?]|N/?[AVD]|#+)\"?\s*[,;\t| ]\s*\"?[-+.0-9#]")
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")


def csv_bytes(rows: Iterable[Iterable[Any]]) -> bytes:
    """Numbers at full precision, None as an empty cell, and text that no spreadsheet takes for a formula."""
    text = io.StringIO()
    cells = ([as_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue().encode()


def protocol_csv(protocol: Protocol) -> bytes:
    rows = (times + values for times, values in zip(protocol.intervals.tolist(), protocol.values.tolist(), strict=True))
    return csv_bytes([["t_start", "t_end", *protocol.controls], *rows])


@dataclass(frozen=True)
class _Row:
    line: int
    start: float
    end: float
    values: list[float]


class _Fault(Exception):
    """Its arguments are the line and the cause."""


def read_protocol(path: Path, problem: ControlledProblem) -> Protocol:
    lines = list(enumerate(read_text(path).split("\n"), start=1))
    try:
        rows = _read_rows(lines, problem)
        times = _check_times(rows, problem.duration)
    except _Fault as fault:
        raise InputError(f"{path}, line {fault.args[0]}: {fault.args[1]}") from None
    return Protocol(tuple(problem.controls), times, [row.values for row in rows])  # type: ignore[arg-type]


def _split(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def _is_comment(line: str) -> bool:
    """Blank lines, and rows of empty cells, count as comments too."""
    return not line.strip(' \t,;|"') or line.lstrip(' \t"').startswith(_COMMENTS)


def _key(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.strip().lower())


def _find_header(lines: list[tuple[int, str]], problem: ControlledProblem) -> tuple[int, str, list[str]]:
    """The line that names most of the columns, its delimiter and its names. NumPy writes it as a comment."""
    controls = {spelling.lower(): name for name in problem.controls for spelling in (name, as_cell(name))}
    times = {"t": "t", "time": "t", "t_start": "t_start", "t_end": "t_end"}
    best: tuple[tuple[int, bool, int], int, str, list[str]] | None = None
    for (number, line), delimiter in itertools.product(lines[:200], _DELIMITERS):
        for text in {line, line.lstrip("#%/ ")}:
            cells = _split(text, delimiter)
            names = [controls.get(cell.lower()) or times.get(_key(cell)) or cell for cell in cells]
            if "t" in names or "t_start" in names:
                known = {name for name in names if name in problem.controls or name in times}
                # Prose may mention the columns too; the header is the first such line that numbers follow.
                after = next((later for _, later in lines[number : number + 200] if not _is_comment(later)), "")
                rank = (len(known), bool(_NUMBER.match(after.lstrip(' \t",;|'))), -number)
                if best is None or (rank, -len(names)) > (best[0], -len(best[3])):
                    best = rank, number, delimiter, names
    if best is None:
        wanted = ",".join(["t_start", "t_end", *problem.controls])
        first = next((number for number, line in lines if line.strip()), 1)
        raise _Fault(first, f"no header names the times. Begin with {wanted}, or use one time column t.")
    return best[1:]


def _read_rows(lines: list[tuple[int, str]], problem: ControlledProblem) -> list[_Row]:
    header, delimiter, names = _find_header(lines, problem)
    time_columns = ["t_start", "t_end"] if "t_start" in names or "t_end" in names else ["t"]
    for name in (*time_columns, *problem.controls):
        if names.count(name) > 1:
            raise _Fault(header, f"the column '{name}' appears twice. Keep one.")
        if name not in names:
            raise _Fault(header, f"the column '{name}' is missing. The file has: {', '.join(names)[:200]}.")
    for name in ("epsilon", "lambda"):
        if name in map(_key, names) and name not in map(_key, problem.controls):
            raise _Fault(header, f"'{name}' is no control of {problem.name}. {suggestion(name, problem.controls)}")

    table = []
    for number, line in lines[header:]:
        if _SPREADSHEET_ERROR.match(line.lstrip(' \t"')):
            raise _Fault(number, f"it begins with a spreadsheet's error: {line.strip()[:40]}. Put a number there.")
        if _is_comment(line):
            continue
        cells = _split(line.partition("#")[0], delimiter)
        # Rows longer than the header would shift values into the wrong columns, as decimal commas do.
        if any(cells[len(names) :]) or any(
            cell and not name for name, cell in list(zip(names, cells, strict=False))[1:]
        ):
            raise _Fault(
                number,
                "it has more cells than the header. With decimal commas, part the cells by semicolons.",
            )
        if len(cells) < len(names) and delimiter == " ":
            raise _Fault(number, f"it has {len(cells)} of {len(names)} cells. Fill the empty ones.")
        by_name = dict(zip(names, cells, strict=False))
        table.append((number, [_number(by_name.get(n, ""), n, number) for n in (*time_columns, *problem.controls)]))
    if not table or len(table) > MAX_ROWS:
        raise _Fault(header, f"{len(table)} rows follow the header. Give from 1 to {MAX_ROWS:,}.")
    if len(time_columns) == 2:
        return [_Row(number, row[0], row[1], row[2:]) for number, row in table]
    ends = [row[0] for _, row in table[1:]] + [problem.duration]
    rows = [_Row(number, row[0], end, row[1:]) for (number, row), end in zip(table, ends, strict=True)]
    # A last row at or past the deadline only closes the one before it.
    return rows[:-1] if len(rows) > 1 and rows[-1].start >= problem.duration * (1 - TIME_TOLERANCE) else rows


def _number(cell: str, column: str, line: int) -> float:
    if not cell:
        raise _Fault(line, f"the cell for {column} is empty. Fill it.")
    text = cell.replace("−", "-").replace(",", ".")
    value = float(text) if _NUMBER.fullmatch(text) else math.nan
    if not abs(value) <= LARGEST_NUMBER:
        raise _Fault(line, f"{column} is '{cell[:40]}', which is not a finite number.")
    return value


def _check_times(rows: list[_Row], duration: float) -> list[float]:
    slack, times = TIME_TOLERANCE * duration, [0.0]
    for row in rows:
        if len(times) == 1 and abs(row.start) > slack:
            raise _Fault(row.line, f"the protocol starts at t = {row.start:.9g}. Start it at 0.")
        if abs(row.start - times[-1]) > slack:
            fault = "leaves a gap after" if row.start > times[-1] else "overlaps"
            raise _Fault(row.line, f"it starts at {row.start:.9g}, so it {fault} the row that ends at {times[-1]:.9g}.")
        if row.end <= max(row.start, times[-1]):
            raise _Fault(row.line, f"it runs from {row.start:.9g} to {row.end:.9g}. Times must rise.")
        times.append(row.end)
    if abs(times[-1] - duration) > slack:
        raise _Fault(
            rows[-1].line,
            f"the protocol ends at t = {times[-1]:.9g}, but the problem's duration is {duration:.9g}. "
            "Mend the times, or set the duration.",
        )
    return times
