"""A run's unfinished trials under Ray Tune. Only this process writes the run folder."""

import math
import os
import time
from collections.abc import Callable
from typing import Any

import ray
from ray import tune

from shortcut_train.distributed.activity import take_snapshots
from shortcut_train.distributed.capacity import wait_for_cpus
from shortcut_train.distributed.deaths import cause_of_death, read_error
from shortcut_train.distributed.trainable import Job, TrialActor
from shortcut_train.errors import InputError, RunError
from shortcut_train.options import Trial
from shortcut_train.results.result import Result
from shortcut_train.results.run import Run
from shortcut_train.results.run_writer import Recorder
from shortcut_train.results.trial_files import pack_result, read_checkpoint

ATTEMPTS = 3
_READ_SECONDS = 0.5  # between two looks at what the refining trials have posted


def run_trials(run: Run, parcel: bytes, recorder: Recorder, note: Callable[[str], None]) -> None:
    """Run the unfinished trials of `run`, and give their results to `recorder`.

    Trials that die are run again from their checkpoints in a further pass, just as `resume` would run them.
    """
    trials = {trial.name: trial for trial in run.unfinished}
    wait_for_cpus(run.options.cpus, note, InputError)
    for attempt in range(1, ATTEMPTS + 1):
        if not trials:
            return
        checkpoints = {}
        for name, trial in trials.items():
            if checkpoint := read_checkpoint(run.folder(trial)):
                checkpoints[name] = checkpoint
        collector = _Collector(run, trials, recorder, note, last=attempt == ATTEMPTS)
        _fit(run, Job(parcel, run.options, trials, checkpoints), collector)
        trials = {name: trial for name, trial in trials.items() if name not in collector.ended}
    if trials:
        raise RunError(f"Ray Tune stopped with {len(trials)} trials not run.")


def _fit(run: Run, job: Job, collector: "_Collector") -> None:
    """Make one pass of Tune over the job's trials."""
    bundles = [{"CPU": 1.0}] * job.options.cpus
    if job.options.actors:
        bundles.insert(0, {})  # the learner's, which idles while its actors work and so needs no CPU
    resources = tune.PlacementGroupFactory(bundles)
    # Tune looks for free CPUs for this many trials at a time; late workers need some to be waiting.
    slots = math.ceil(ray.cluster_resources().get("CPU", 0) / job.options.cpus)
    os.environ["TUNE_MAX_PENDING_TRIALS_PG"] = str(max(16, slots))
    tune.Tuner(
        tune.with_resources(tune.with_parameters(TrialActor, job=job), resources),
        param_space={"trial": tune.grid_search(list(job.trials))},
        tune_config=tune.TuneConfig(
            reuse_actors=True,
            trial_name_creator=lambda trial: trial.config["trial"],
            trial_dirname_creator=lambda trial: trial.trial_id,
        ),
        run_config=tune.RunConfig(
            name=f"pass-{time.time_ns()}",
            storage_path=str((run.path / "tune" / "ray").resolve()),
            callbacks=[collector],
            checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
            verbose=0,
        ),
    ).fit()


class _Collector(tune.Callback):
    """Takes curves, checkpoints and files out of Tune's results, so that Tune keeps none of them in memory."""

    def __init__(
        self,
        run: Run,
        trials: dict[str, Trial],
        recorder: Recorder,
        note: Callable[[str], None],
        *,
        last: bool,
    ) -> None:
        self._cpus = run.options.cpus
        self._trials = trials
        self._recorder = recorder
        self._note = note
        self._last_attempt = last
        self._cpus_checked_at = time.monotonic()
        self._activity_read_at = self._cpus_checked_at
        self._saved: dict[str, dict[str, bytes]] = {}  # the files of trials that seek advice
        self.ended: set[str] = set()

    def __getstate__(self) -> dict[str, Any]:
        return {}  # Tune pickles its callbacks for `Tuner.restore`, which is never used

    def on_trial_result(
        self, iteration: int, trials: list[Any], trial: Any, result: dict[str, Any], **info: Any
    ) -> None:
        planned = self._trials[trial.config["trial"]]
        if snapshot := result.pop("snapshot", None):
            self._recorder.learning(planned, snapshot)
        elif warnings := result.pop("warnings", None):
            for warning in warnings:
                self._note(f"Warning: {warning}")
        elif files := result.pop("unadvised", None):
            self._take_snapshots()  # none of which may bring back a file that the result replaces
            self._saved[planned.name] = dict(files)
            self._recorder.saved(planned, dict(files))
        elif files := result.pop("files", None):
            self._end(planned, dict(files))
        else:
            self._fail(planned, result.pop("fault"))

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        self._fail(self._trials[trial.config["trial"]], cause_of_death(read_error(trial.error_file)))

    def on_step_end(self, iteration: int, trials: list[Any], **info: Any) -> None:
        if time.monotonic() - self._activity_read_at > _READ_SECONDS:
            self._take_snapshots()
        if time.monotonic() - self._cpus_checked_at > 10:
            wait_for_cpus(self._cpus, self._note, RunError)
            self._cpus_checked_at = time.monotonic()

    def _take_snapshots(self) -> None:
        for name, snapshot in take_snapshots():
            if name in self._trials and name not in self.ended:
                self._recorder.refining(self._trials[name], snapshot)
        self._activity_read_at = time.monotonic()

    def _end(self, trial: Trial, files: dict[str, bytes]) -> None:
        self._recorder.ended(trial, files)
        self.ended.add(trial.name)
        self._saved.pop(trial.name, None)

    def _fail(self, trial: Trial, message: str) -> None:
        if trial.name in self.ended:
            return
        self._take_snapshots()  # for the latest checkpoint
        if trial.name in self._saved:
            self._end(trial, self._saved[trial.name])
        elif self._last_attempt:
            self._end(trial, pack_result(Result.failure(trial, message)))
        else:
            self._recorder.paused(trial)
            self._note(f"A trial stopped, and will be tried again. {message}")
