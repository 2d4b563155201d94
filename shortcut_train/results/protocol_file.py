"""protocol.csv: writing it, and reading anyone's, as people and spreadsheets save them."""

import csv
import io
import warnings
from collections.abc import Collection, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.text import as_cell, read_text
from shortcut_train.results.protocol_table import Fault, Table, ramp_columns, read_table
from shortcut_train.results.protocol_times import interval_edges, knot_times, own_duration


def csv_bytes(rows: Iterable[Iterable[Any]]) -> bytes:
    """Numbers at full precision, None as an empty cell, and text that no spreadsheet takes for a formula."""
    text = io.StringIO()
    cells = ([as_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue().encode()


def protocol_csv(protocol: Protocol) -> bytes:
    names = list(protocol.controls)
    values = protocol.values
    if protocol.ends is not None:
        names = ramp_columns(names)
        values = np.dstack([values, protocol.ends]).reshape(len(values), -1)
    return csv_bytes([["t_start", "t_end", *names], *np.hstack([protocol.intervals, values]).tolist()])


def read_protocol(path: Path, problem: ControlledProblem) -> Protocol:
    """Warns of whatever had to be assumed."""
    try:
        table = read_table(read_text(path), problem, partial(_value_columns, problem))
        protocol = _protocol(table, problem)
    except Fault as fault:
        raise InputError(f"{path}, line {fault.args[0]}: {fault.args[1]}") from None
    if table.assumed:
        warnings.warn(f"{path}: {' '.join(table.assumed)}", stacklevel=3)
    return protocol


def _value_columns(problem: ControlledProblem, names: Collection[str]) -> list[str]:
    """The columns that must hold the controls, where a header has these `names`: one for each, or two for its ramps."""
    ramps = ramp_columns(problem.controls)
    lacks_a_control = any(name not in names for name in problem.controls)
    if lacks_a_control and any(name in names and name not in problem.controls for name in ramps):
        return ramps
    return list(problem.controls)


def _protocol(table: Table, problem: ControlledProblem) -> Protocol:
    names = tuple(problem.controls)
    ramps = any(name not in table.columns for name in names)
    values = np.column_stack([table.columns[name] for name in (ramp_columns(names) if ramps else names)])
    duration = problem.duration_read_by(lambda: own_duration(table))
    if problem.ramped and not ramps and "t_start" not in table.columns and len(values) > 1:
        times, firsts = knot_times(table, duration)
        return Protocol(names, np.array(times), values[firsts], values[firsts + 1])
    times = interval_edges(table, duration)
    values = values[: len(times) - 1]
    return Protocol(names, np.array(times), *((values[:, ::2], values[:, 1::2]) if ramps else (values,)))
