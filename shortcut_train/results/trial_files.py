"""A trial's folder. result.json is written last, and marks the trial as ended."""

import json
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import safetensors.numpy

from shortcut_train.errors import InputError
from shortcut_train.options import Trial
from shortcut_train.physics.control.columns import Columns
from shortcut_train.physics.control.ensemble.members import RELEASED_WEIGHT, weight_column
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.optimised import with_optimised
from shortcut_train.physics.problem.protocol import command_for
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.results.atomic import write_bytes
from shortcut_train.results.comparisons import comparisons_in
from shortcut_train.results.protocol_file import protocol_csv, read_protocol
from shortcut_train.results.result import COLUMNS, Result, results_table

ROW = "result.json"
CHECKPOINT = "checkpoint.safetensors"
BEST_SO_FAR = "best_so_far.csv"
_PROTOCOL = "protocol.csv"
_GEODESIC = "geodesic.csv"
_COMMAND = "command.csv"
_WEIGHTS = "policy.safetensors"
_TABLES = {"trajectory": "trajectory.parquet", "learning_curve": "learning_curve.parquet", "members": "members.parquet"}


def parquet_bytes(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink)
    return sink.getvalue().to_pybytes()


def pack_result(result: Result) -> dict[str, bytes]:
    """The folder's files, in the order to write them."""
    files = {} if result.weights is None else {_WEIGHTS: safetensors.numpy.save(result.weights)}
    for field, name in _TABLES.items():
        if getattr(result, field) is not None:
            files[name] = parquet_bytes(getattr(result, field))
    if result.geodesic_protocol is not None:
        files[_GEODESIC] = protocol_csv(result.geodesic_protocol)
    if result.protocol is not None:
        if result.problem and (command := command_for(result.protocol, result.problem)):
            files[_COMMAND] = protocol_csv(command)
        files[_PROTOCOL] = protocol_csv(result.protocol)
    return files | {ROW: (json.dumps(result.row(), indent=2, allow_nan=False) + "\n").encode()}


def write_trial(folder: Path, files: dict[str, bytes]) -> None:
    for name in {_PROTOCOL, _COMMAND, _GEODESIC, _WEIGHTS, *_TABLES.values()} - set(files):
        (folder / name).unlink(missing_ok=True)  # left by an attempt that failed
    for name, data in files.items():
        write_bytes(folder / name, data)
    if _PROTOCOL in files:
        remove_working_files(folder)


def remove_working_files(folder: Path) -> None:
    """Those that a trial has only while it is unfinished."""
    for name in (CHECKPOINT, BEST_SO_FAR):
        (folder / name).unlink(missing_ok=True)


def read_row(folder: Path) -> dict[str, Any] | None:
    """The trial's row of the results, or None if it has not ended or its files are not whole."""
    try:
        row = json.loads((folder / ROW).read_bytes())
        status = results_table([row], [])["status"][0].as_py()  # which also checks each column's type
    except (FileNotFoundError, ValueError, TypeError):
        return None
    return row if status == "failed" or (status and (folder / _PROTOCOL).exists()) else None


def read_checkpoint(folder: Path) -> bytes | None:
    """None if there is none, or if a power cut left it torn: the trial then starts again."""
    try:
        data = (folder / CHECKPOINT).read_bytes()
        safetensors.numpy.load(data)
    except (FileNotFoundError, safetensors.SafetensorError):
        return None
    return data


def read_rule(file: Path) -> Rule:
    try:
        rule = Rule.among(safetensors.numpy.load(file.read_bytes()))
    except (OSError, safetensors.SafetensorError) as error:
        raise InputError(f"{file} cannot be read: {getattr(error, 'strerror', error)}.") from None
    if rule is None:
        raise InputError(f"{file} holds no feedback policy. For the other recipes, give the trial's {_PROTOCOL}.")
    return rule


def read_result(folder: Path, row: dict[str, Any], trial: Trial, base: ControlledProblem) -> Result:
    problem = base.with_parameters(**trial.parameters)
    problem = with_optimised(problem, {name: row[name] for name in problem.optimize if name in row})
    parts: dict[str, Any] = {name: row.get(name) for name in COLUMNS}
    columns = system_of(base).columns
    further = columns.optimised + columns.quantities + columns.occasional
    for field, names in (("heats", columns.heats), ("quantities", further)):
        parts[field] = {name: row[name] for name in names if name in row}
    parts["comparisons"] = comparisons_in(row, (*trial.parameters, *further))
    try:
        for field, name in _TABLES.items():
            if (folder / name).exists():
                parts[field] = pq.ParquetFile(folder / name).read()
        if (folder / _WEIGHTS).exists():
            parts["weights"] = safetensors.numpy.load_file(folder / _WEIGHTS)
    except (OSError, pa.ArrowException, safetensors.SafetensorError) as error:
        raise InputError(f"{folder} has a damaged file ({error}). Delete that folder and resume the run.") from None
    if "members" in parts and columns.sampled:
        parts["members"] = _with_member_weight(parts["members"], columns)
    for field, name in (("protocol", _PROTOCOL), ("geodesic_protocol", _GEODESIC)):
        if (folder / name).exists():
            parts[field] = read_protocol(folder / name, problem)
    return Result(trial=trial.name, seed=trial.seed, parameters=trial.parameters, problem=problem, path=folder, **parts)


def _with_member_weight(members: pa.Table, columns: Columns) -> pa.Table:
    """A release wrote the weights of sampled Langevin equations under another name, unless a quantity had that."""
    name = weight_column([*columns.uncertain, *columns.quantities])
    if name in members.column_names or RELEASED_WEIGHT in columns.quantities:
        return members
    return members.append_column(name, members[RELEASED_WEIGHT])
