"""protocol.csv: writing it, and reading anyone's, as people and spreadsheets save them."""

import csv
import io
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.problems.controls import ControlledProblem
from shortcut_train.physics.problems.protocol import Protocol
from shortcut_train.physics.text import as_cell, read_text
from shortcut_train.results.protocol_table import Fault, read_table
from shortcut_train.results.protocol_times import interval_edges


def csv_bytes(rows: Iterable[Iterable[Any]]) -> bytes:
    """Numbers at full precision, None as an empty cell, and text that no spreadsheet takes for a formula."""
    text = io.StringIO()
    cells = ([as_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue().encode()


def protocol_csv(protocol: Protocol) -> bytes:
    rows = (times + values for times, values in zip(protocol.intervals.tolist(), protocol.values.tolist(), strict=True))
    return csv_bytes([["t_start", "t_end", *protocol.controls], *rows])


def read_protocol(path: Path, problem: ControlledProblem) -> Protocol:
    """Warns of whatever had to be assumed."""
    try:
        table = read_table(read_text(path), problem)
        times = interval_edges(table, problem.duration)
    except Fault as fault:
        raise InputError(f"{path}, line {fault.args[0]}: {fault.args[1]}") from None
    if table.assumed:
        warnings.warn(f"{path}: {' '.join(table.assumed)}", stacklevel=3)
    values = np.column_stack([table.columns[name] for name in problem.controls])
    return Protocol(tuple(problem.controls), np.array(times), values[: len(times) - 1])
