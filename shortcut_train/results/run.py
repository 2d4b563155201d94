"""Reading a run folder. Nothing here unpickles or executes what it finds."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pyarrow as pa

from shortcut_train.errors import InputError, suggestion
from shortcut_train.notebook import rows_html
from shortcut_train.options import Options, Trial
from shortcut_train.physics.control.columns import Columns
from shortcut_train.physics.control.system import System
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.systems.catalogue import problem_from_data, system_of
from shortcut_train.physics.text import PathLike
from shortcut_train.results.comparisons import comparisons_in, saving
from shortcut_train.results.result import Result, results_table
from shortcut_train.results.trial_files import read_result, read_row

FORMAT_VERSION = 1
MANIFEST = "run.json"
PROBLEM_COPY = "problem.py"


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """A run folder as it stood when first read. For a simulator, `problem` has all but the simulator itself."""

    path: Path
    problem: ControlledProblem
    options: Options
    trials: tuple[Trial, ...]  # all that were planned, whether ended or not
    source_file: str | None  # the name of the Python file that defined the problem

    @property
    def parameters(self) -> list[str]:
        """The names of the table's parameter columns."""
        return list(self.trials[0].parameters)

    @cached_property
    def system(self) -> System:
        return system_of(self.problem, feedback=self.options.feedback)

    @cached_property
    def columns(self) -> Columns:
        return self.system.columns

    @property
    def portrait(self) -> Columns:
        """The name that `columns` had in earlier releases."""
        return self.columns

    def folder(self, trial: Trial) -> Path:
        return self.path / "trials" / trial.name

    @cached_property
    def _rows(self) -> dict[str, dict[str, Any]]:
        return {trial.name: row for trial in self.trials if (row := read_row(self.folder(trial)))}

    @cached_property
    def table(self) -> pa.Table:
        """A row for each trial that has ended."""
        further = self.columns.heats + quantities_shown(self)
        return results_table(self._rows.values(), self.parameters, further, compared=True)

    @cached_property
    def results(self) -> tuple[Result, ...]:
        """The trials that have ended, in the table's order, with their protocols and curves."""
        return tuple(self._result(trial) for trial in self.trials if trial.name in self._rows)

    @property
    def unfinished(self) -> list[Trial]:
        """The trials that `resume` would run: those that failed or never ended."""
        return [t for t in self.trials if self._rows.get(t.name, {}).get("status", "failed") == "failed"]

    def __getitem__(self, name: str) -> Result:
        """The result of the trial with this name, reading no other's files."""
        if name not in self._rows:
            raise KeyError(f"No trial '{name}' has ended in {self.path}. {suggestion(str(name), self._rows)}")
        return self._result(next(trial for trial in self.trials if trial.name == name))

    def _result(self, trial: Trial) -> Result:
        return read_result(self.folder(trial), self._rows[trial.name], trial, self.problem)

    def __repr__(self) -> str:
        return f"Run('{self.path}': {self.problem.name}, {len(self._rows)} of {len(self.trials)} trials ended)"

    def _repr_html_(self) -> str:
        return rows_html(repr(self), self.table.to_pylist())


def quantities_shown(run: Run) -> tuple[str, ...]:
    """The further columns of the run: optimised parameters, quantities, and any occasional one that a trial has."""
    occasional = [name for name in run.columns.occasional if any(name in row for row in run._rows.values())]
    return tuple(dict.fromkeys([*run.columns.optimised, *run.columns.quantities, *occasional]))


def compared(run: Run, row: Mapping[str, Any]) -> dict[str, Any]:
    """The comparisons in one of the run's rows."""
    return comparisons_in(row, (*run.parameters, *run.columns.optimised, *run.columns.quantities))


def saving_of(run: Run, row: Mapping[str, Any]) -> str | None:
    return saving(row, compared(run, row), run.columns.objective, maximised=run.problem.maximised)


def shows_both_works(run: Run) -> bool:
    """Whether the work must stand beside the controls' own. Where there is a power, that is shown anyway."""
    has_power = "power" in run.system.goals.quantities.usual
    return not has_power and not set(run.columns.occasional).isdisjoint(quantities_shown(run))


def load_run(path: PathLike) -> Run:
    folder = Path(path).expanduser()
    file = folder / MANIFEST
    try:
        manifest = json.loads(file.read_bytes())
        version = manifest["format_version"]
        if version != FORMAT_VERSION:
            raise InputError(
                f"it has format version {version}, and this release reads version 1. Upgrade shortcut-train"
            )
        problem = problem_from_data(manifest["problem"])
        trials = tuple(Trial(**trial) for trial in manifest["trials"])
        if not trials or any(Path(trial.name).name != trial.name or trial.name == ".." for trial in trials):
            raise InputError("its list of trials is damaged")
        return Run(folder, problem, Options(**manifest["options"]), trials, manifest["source_file"])
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder} is not a run folder: it has no {MANIFEST}.") from None
    except KeyError as error:
        raise InputError(f"{file} cannot be read: the key {error} is missing.") from None
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{file} cannot be read: {str(error).rstrip('.')}.") from None
