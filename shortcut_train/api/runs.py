"""Starting and finishing runs: the work behind `train`, `sweep` and `resume`."""

import contextlib
import shlex
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import cast

from shortcut_train.api.publishing import Publisher
from shortcut_train.api.same_run import check_same_run
from shortcut_train.distributed.cluster.place import Place, choose_place
from shortcut_train.distributed.cluster.remote import remembered_place
from shortcut_train.distributed.cpus import checked_cpus
from shortcut_train.distributed.launch import run_on_ray
from shortcut_train.distributed.parcel import pack_problem
from shortcut_train.distributed.sizing import sized
from shortcut_train.distributed.slurm.allocation import job_id
from shortcut_train.distributed.slurm.record import hold_run
from shortcut_train.errors import InputError, RunError
from shortcut_train.loading import is_built_in, source_of
from shortcut_train.options import Options, Trial, plan_trials, read_values
from shortcut_train.physics.systems.catalogue import AnyProblem
from shortcut_train.physics.text import PathLike
from shortcut_train.process import loading_libraries, without_extras
from shortcut_train.results.display import Display
from shortcut_train.results.problem_copy import read_source
from shortcut_train.results.progress import Progress
from shortcut_train.results.result import COLUMNS, Result
from shortcut_train.results.run import MANIFEST, Run, load_run
from shortcut_train.results.run_writer import Recorder, create_run, write_results
from shortcut_train.results.trial_files import pack_result, read_checkpoint
from shortcut_train.trial.comparing import shared_geodesic
from shortcut_train.trial.threads import one_thread
from shortcut_train.user_code.running import run_source

Vary = Mapping[str, str | float | Iterable[float]]
DEFAULT_TARGETS = "0.2:1.8:0.2"


@dataclass(frozen=True)
class Where:
    """The options that say where a run trains."""

    cpus: int | None = None
    local: bool = False
    address: str | None = None
    cluster: PathLike | None = None

    def place(self, options: Options, remembered: Callable[[], Place | None] = lambda: None) -> Place | None:
        """None for trials that run in this process."""
        cpus = checked_cpus(self.cpus)
        elsewhere = self.address or self.cluster
        if not options.on_ray:
            if elsewhere:
                raise InputError(
                    "With no actors, a trial runs in this process. Name no cluster, or train with 1 actor."
                )
            return None
        place = None if self.local or elsewhere or job_id() else remembered()
        place = place or choose_place(local=self.local, address=self.address, cluster=_path(self.cluster))
        return sized(place, cpus, options.actors)


def plan(problem: AnyProblem, vary: Vary, options: Options) -> list[Trial]:
    """A built-in's trials always name `lambda_f`."""
    if not isinstance(vary, Mapping):
        raise InputError(f'vary is {vary!r:.60}. Give a dict, such as {{"lambda_f": [0.5, 1.0]}}.')
    values = {name: read_values(name, given) for name, given in vary.items()}
    for verb, names in (("varied", values.keys()), ("optimised", problem.optimize.keys())):
        if taken := names & {"trial", "seed", "run", *COLUMNS}:
            raise InputError(f"{min(taken)} cannot be {verb}, since the results have a column of that name. Rename it.")
    if "lambda_f" not in values and is_built_in(problem):
        values = {"lambda_f": [problem.parameters["lambda_f"]]} | values
    return plan_trials(problem, values, options)


def launch(
    problem: AnyProblem,
    vary: Vary,
    options: Options,
    out: PathLike | None,
    where: Where,
    publisher: Publisher,
    *,
    resume: bool = False,
) -> Run:
    """A new run, on Ray or in this process. All input is checked before the folder is made.

    With `resume`, a folder that already holds this very run is finished instead.
    """
    trials = plan(problem, vary, options)
    if resume and (Path(folder := _resumable(problem, out)).expanduser() / MANIFEST).exists():
        check_same_run(load_run(folder), problem, options, trials)
        return resume_run(folder, problem, where, publisher)
    place = where.place(options)
    parcel = _parcel(problem, place)
    if options.geodesic and len(trials) > 1:
        Display(quiet=publisher.quiet).say("Finding the geodesic.")
        with one_thread():
            options = options.model_copy(update={"shared_geodesic": shared_geodesic(problem, trials)})
    run = create_run(_path(out), problem, options, trials)
    with hold_run(run.path):
        return _complete(run, problem, parcel, place, publisher)


def _resumable(problem: AnyProblem, out: PathLike | None) -> PathLike:
    """Refuses at the first start what could not be resumed at the second."""
    if out is None:
        raise InputError("resume needs the run's folder, to look for earlier work in it. Name one with --out.")
    if problem.is_code and source_of(problem) is None:
        raise InputError(
            "resume compares the problem with the folder's, which it cannot do for a simulator that no file defines. "
            "Set `problem` in a .py file and give its name, or call shortcut_train.resume(run, problem=problem)."
        )
    return out


def sweep_values(problem: AnyProblem, vary: Vary | None) -> Vary:
    """With `vary` left out, a built-in at its usual target is swept over the default range."""
    if vary is None and is_built_in(problem) and problem.parameters["lambda_f"] == 1:
        return {"lambda_f": DEFAULT_TARGETS}
    return vary or {}


def _path(path: PathLike | None) -> Path | None:
    return None if path is None else Path(path)


def resume_run(path: PathLike, problem: AnyProblem | None, where: Where, publisher: Publisher) -> Run:
    checked_cpus(where.cpus)
    with hold_run(load_run(path).path):  # read before the lock, so that no lock file goes into a folder that is no run
        if not (run := load_run(path)).unfinished:
            Display(quiet=publisher.quiet).say("Every trial has its answer already.")
            write_results(run)
            return publisher.publish(run)
        place = where.place(run.options, lambda: remembered_place(run.path))
        problem = _problem_of(run, problem)
        return _complete(run, problem, _parcel(problem, place), place, publisher)


def _parcel(problem: AnyProblem, place: Place | None) -> bytes | None:
    if place is None or not problem.is_code:
        return None
    return pack_problem(problem, for_cluster=place.kind in ("node", "remote"))


def _problem_of(run: Run, given: AnyProblem | None) -> AnyProblem:
    if not run.problem.is_code:
        return cast(AnyProblem, run.problem)
    if given is None and run.source_file is None:
        raise InputError(
            f"The simulator of {run.path} came from a Python session and not from a file. "
            "Resume it from Python: shortcut_train.resume(run, problem=problem)."
        )
    if given is None:
        given = run_source(read_source(run))
    stored = run.problem
    given = given.with_parameters(**stored.settings)
    if list(given.controls.items()) != list(stored.controls.items()):
        raise InputError(f"The problem's controls are not those that {run.path} was started with.")
    return given


def _complete(run: Run, problem: AnyProblem, parcel: bytes | None, place: Place | None, publisher: Publisher) -> Run:
    """`place` is None for trials that run in this process."""
    count = len(run.unfinished)
    display = Display(quiet=publisher.quiet)
    where = place.description if place else "this machine, in this process"
    sentence = run.system.method.sentence
    noun = "trial" if count == 1 else "trials"
    display.say(f"Running {count} {noun} of {problem.name} on {where}. {sentence}".strip())
    display.say(f"Writing to {run.path}")
    for warning in place.warnings if place else ():
        display.say(f"Warning: {warning}")
    go_on = f"`shortcut-train resume {shlex.quote(str(run.path))}` runs the rest."
    advice = f"Finished trials are kept. {go_on}"
    if job_id():  # said now, since Slurm may kill the command with no time for last words
        display.say(f"If the job is cancelled or reaches its time limit, finished trials are kept, and {go_on}")
    ours_alone = publisher.show and place is None and source_of(problem) is None  # only a command shows results
    try:
        with display, without_extras() if ours_alone else contextlib.nullcontext():
            if place is None:
                _run_here(run, problem, display)
            else:
                run_on_ray(run.path, place, parcel, display)
        write_results(ended := load_run(run.path))
    except BaseException as error:
        with contextlib.suppress(OSError):
            write_results(load_run(run.path))
        if isinstance(error, OSError):
            raise RunError(f"Writing {run.path} failed: {error.strerror or error}. {advice}") from error
        if isinstance(error, KeyboardInterrupt | RunError) and "shortcut-train resume" not in str(error):
            display.say(advice)
        raise
    return publisher.publish(ended)


def _run_here(run: Run, problem: AnyProblem, display: Display) -> None:
    with loading_libraries():  # a command that only waits for Ray has no use for these
        from shortcut_train.trial.training import run_trial

    def show(progress: Progress) -> None:
        display(progress)
        with contextlib.suppress(OSError):  # a full disk shows when a trial is written
            progress.write(run.path)  # for `monitor`

    recorder = Recorder(run, show)

    def save(trial: Trial, result: Result) -> None:
        recorder.saved(trial, pack_result(result))

    for trial in run.unfinished:
        checkpoint = read_checkpoint(run.folder(trial))
        refining = partial(recorder.refining, trial)
        # What a simulator prints must not get among the results.
        with contextlib.redirect_stdout(sys.stderr):
            result = run_trial(
                problem, run.options, trial, checkpoint, recorder.learning, refining, partial(save, trial)
            )
        recorder.ended(trial, pack_result(result))
