"""Writing a run folder: creating it, and recording trials as they learn and end."""

import contextlib
import itertools
import math
import platform
import re
import time
import uuid
from dataclasses import asdict
from datetime import datetime
from importlib.metadata import version
from pathlib import Path

from shortcut_train.errors import InputError
from shortcut_train.loading import source_of
from shortcut_train.options import Options, Trial
from shortcut_train.physics.systems.catalogue import AnyProblem
from shortcut_train.results.atomic import write_bytes, write_json
from shortcut_train.results.curve import RefinementSnapshot, Snapshot
from shortcut_train.results.events import EventLog
from shortcut_train.results.lock import LOCK_FILE, hold
from shortcut_train.results.problem_copy import write_source
from shortcut_train.results.progress import OnProgress, Progress
from shortcut_train.results.protocol_file import csv_bytes
from shortcut_train.results.run import FORMAT_VERSION, MANIFEST, Run, load_run
from shortcut_train.results.trial_files import BEST_SO_FAR, CHECKPOINT, ROW, parquet_bytes, write_trial

_PACKAGES = ("shortcut-train", "ray", "torch", "numpy", "scipy", "qutip", "pyarrow")


def create_run(out: Path | None, problem: AnyProblem, options: Options, trials: list[Trial]) -> Run:
    source = source_of(problem)
    manifest = {
        "format_version": FORMAT_VERSION,
        "run_id": uuid.uuid4().hex,
        "created": datetime.now().astimezone().isoformat(timespec="seconds"),
        "problem": problem.to_data(),
        "source_file": str(source.path) if source else None,
        "options": options.model_dump(),
        "trials": [asdict(trial) for trial in trials],
        "versions": {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES},
    }
    try:
        folder = _default_folder(problem.name) if out is None else out.expanduser()
        _refuse_if_used(folder)
        folder.mkdir(parents=True, exist_ok=True)
        with hold(folder):
            _refuse_if_used(folder)
            if source:
                write_source(folder, source)
            write_json(folder / MANIFEST, manifest)
    except OSError as error:
        raise InputError(f"The run folder {out or 'runs'} cannot be made: {error.strerror}. Choose another.") from None
    return load_run(folder)


def _refuse_if_used(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(entry.name != LOCK_FILE for entry in folder.iterdir())):
        advice = ", or finish that run with `resume` or --resume" if (folder / MANIFEST).exists() else ""
        held = "already holds files" if folder.is_dir() else "is a file"
        raise InputError(f"{folder} {held}, and nothing is overwritten. Choose a new or empty folder{advice}.")


def _default_folder(name: str) -> Path:
    stem = f"{re.sub(r'[^A-Za-z0-9_-]', '_', name)[:60]}-{time.strftime('%Y%m%d-%H%M%S')}"
    for number in itertools.count(1):
        folder = Path("runs") / (stem if number == 1 else f"{stem}-{number}")
        with contextlib.suppress(FileExistsError):
            folder.mkdir(parents=True)
            return folder
        if not folder.parent.is_dir():
            raise NotADirectoryError(20, "it is a file")
    raise AssertionError


def write_results(run: Run) -> None:
    write_bytes(run.path / "results.parquet", parquet_bytes(run.table))
    rows = (row.values() for row in run.table.to_pylist())
    write_bytes(run.path / "results.csv", csv_bytes([run.table.column_names, *rows]))


class Recorder:
    """Takes what trials report, writes it into the run, and tells `on_progress` how far the run has got."""

    def __init__(self, run: Run, on_progress: OnProgress) -> None:
        self._run = run
        self._on_progress = on_progress
        self._finished = len(run.trials) - len(run.unfinished)
        self._running: dict[str, tuple[float, str]] = {}
        self._logs: dict[str, EventLog] = {}
        # Scoring and the replay count as the last tenth of a trial.
        self._learning_share = 0.0 if not run.options.episodes else 0.3 if run.options.refine else 0.9
        for trial in run.unfinished:
            (run.folder(trial) / ROW).unlink(missing_ok=True)  # a failure that is now tried again
        self._tell()

    def learning(self, trial: Trial, snapshot: Snapshot) -> None:
        self._log(trial).write(snapshot)
        self._keep(trial, snapshot)
        line = f"{trial.name}: {snapshot.fraction:.0%} of episodes"
        if len(snapshot.points["episodes"]):
            line += (
                f", objective {snapshot.points['objective'][-1]:.5g}, distance {snapshot.points['distance'][-1]:.1e}"
            )
        self._show(trial, self._learning_share * snapshot.fraction, snapshot.seconds, line)

    def refining(self, trial: Trial, snapshot: RefinementSnapshot) -> None:
        self._keep(trial, snapshot)
        if not snapshot.line:
            return
        if snapshot.objective is not None:
            self._log(trial).write_refinement(snapshot)
        fraction = self._learning_share + (0.9 - self._learning_share) * snapshot.fraction
        self._show(trial, fraction, snapshot.seconds, f"{trial.name}: {snapshot.line}")

    def _show(self, trial: Trial, fraction: float, seconds: float, line: str) -> None:
        """A trial is at least as far on as it was, and as its time limit is."""
        before, _ = self._running.get(trial.name, (0.0, ""))
        by_the_clock = min(0.95, seconds / (self._run.options.time_limit or math.inf))
        self._running[trial.name] = max(before, fraction, by_the_clock), line
        self._tell()

    def _log(self, trial: Trial) -> EventLog:
        return self._logs.setdefault(trial.name, EventLog(self._run.path / "tune" / trial.name))

    def _keep(self, trial: Trial, snapshot: Snapshot | RefinementSnapshot) -> None:
        for name, data in ((CHECKPOINT, snapshot.checkpoint), (BEST_SO_FAR, snapshot.best_so_far)):
            if data:
                write_bytes(self._run.folder(trial) / name, data, durable=False)

    def saved(self, trial: Trial, files: dict[str, bytes]) -> None:
        """A result for which advice is still sought. If that is interrupted, the trial counts as ended."""
        write_trial(self._run.folder(trial), files)

    def ended(self, trial: Trial, files: dict[str, bytes]) -> None:
        write_trial(self._run.folder(trial), files)
        self._finished += 1
        self.paused(trial)

    def paused(self, trial: Trial) -> None:
        self._running.pop(trial.name, None)
        self._logs.pop(trial.name, None)
        self._tell()

    def _tell(self) -> None:
        total = len(self._run.trials)
        running = self._running.values()
        fraction = (self._finished + sum(part for part, _ in running)) / total
        self._on_progress(Progress(total, self._finished, fraction, tuple(line for _, line in running)))
