"""`train`, `sweep` and `resume`."""

import tempfile
from dataclasses import replace

import pyarrow as pa

from shortcut_train.api.publishing import Publisher
from shortcut_train.api.runs import Vary, Where, launch, plan, resume_run, sweep_values
from shortcut_train.api.starts import GivenStart, read_starts
from shortcut_train.distributed.cpus import checked_cpus
from shortcut_train.loading import load_on_grid
from shortcut_train.physics.systems.catalogue import AnyProblem
from shortcut_train.physics.text import PathLike
from shortcut_train.results.result import Result
from shortcut_train.trial.defaults import resolve_options


def train(
    problem: AnyProblem | PathLike = "classical",
    *,
    seed: int = 0,
    recipe: str | None = None,
    episodes: int | None = None,
    steps: int | None = None,
    shape: str | None = None,
    start: GivenStart | None = None,
    starts: int | None = None,
    time_limit: float | None = None,
    geodesic: bool = False,
    batch: int | None = None,
    actors: int = 0,
    refine: bool = True,
    tolerance: float | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    cpus: int | None = None,
    local: bool = False,
    address: str | None = None,
    cluster: PathLike | None = None,
    progress: bool = False,
) -> Result:
    """Find one protocol. Ray starts only if `actors` is above 0, and a run folder is kept only if `out` is given.

    `starts` is the number of refinement's starts, and `time_limit` is in seconds.
    A trial that fails returns a result whose `status` is "failed" and whose `message` says why.
    With `geodesic`, that of slow driving is found, tried as a start, and compared with.
    With `resume`, an `out` that already holds this run is finished instead of refused.
    """
    problem = load_on_grid(problem, steps, shape)
    given = read_starts(start, problem)
    where = Where(cpus, local, address, cluster)
    options = resolve_options(
        problem,
        recipe,
        episodes,
        batch,
        actors,
        refine,
        tolerance,
        seed,
        given,
        start_count=starts,
        time_limit=time_limit,
        geodesic=geodesic,
    )
    if out is None and not (options.actors or progress or address or cluster or resume):
        from shortcut_train.trial.training import run_trial

        checked_cpus(cpus)
        return run_trial(problem, options, plan(problem, {}, options)[0])
    with tempfile.TemporaryDirectory() as temporary:
        folder = out if resume else out or temporary
        run = launch(problem, {}, options, folder, where, Publisher(quiet=not progress), resume=resume)
        return replace(run.results[0], problem=problem, path=None if out is None else run.results[0].path)


def sweep(
    problem: AnyProblem | PathLike = "classical",
    *,
    vary: Vary | None = None,
    seed: int = 0,
    seeds: int = 1,
    recipe: str | None = None,
    episodes: int | None = None,
    steps: int | None = None,
    shape: str | None = None,
    start: GivenStart | None = None,
    starts: int | None = None,
    time_limit: float | None = None,
    geodesic: bool = False,
    batch: int | None = None,
    actors: int = 1,
    refine: bool = True,
    tolerance: float | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    cpus: int | None = None,
    local: bool = False,
    address: str | None = None,
    cluster: PathLike | None = None,
    progress: bool = True,
) -> pa.Table:
    """Run a trial for each combination of `vary`'s values and `seeds`, under Ray Tune. Returns a row for each.

    With `vary` left out, a built-in at its usual target is swept over λ_f from 0.2 to 1.8.
    `starts` is the number of refinement's starts, and `time_limit` is in seconds, both for each trial.
    With `geodesic`, that of slow driving is found, tried as a start, and compared with.
    With `resume`, an `out` that already holds this run is finished instead of refused.
    """
    problem = load_on_grid(problem, steps, shape)
    given = read_starts(start, problem)
    where = Where(cpus, local, address, cluster)
    options = resolve_options(
        problem,
        recipe,
        episodes,
        batch,
        actors,
        refine,
        tolerance,
        seed,
        given,
        seeds,
        start_count=starts,
        time_limit=time_limit,
        geodesic=geodesic,
    )
    publisher = Publisher(quiet=not progress)
    return launch(problem, sweep_values(problem, vary), options, out, where, publisher, resume=resume).table


def resume(
    run: PathLike,
    *,
    problem: AnyProblem | None = None,
    cpus: int | None = None,
    local: bool = False,
    address: str | None = None,
    cluster: PathLike | None = None,
    progress: bool = True,
) -> pa.Table:
    """Finish an interrupted or partly failed run. `problem` is for a simulator that no file defines."""
    return resume_run(run, problem, Where(cpus, local, address, cluster), Publisher(quiet=not progress)).table
