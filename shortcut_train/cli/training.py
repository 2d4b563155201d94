"""`sweep`, `train` and `resume`."""

from functools import partial
from typing import Annotated

from typer import Option

from shortcut_train.cli import arguments as given
from shortcut_train.errors import InputError


def sweep(
    problem: given.ProblemName = "classical",
    vary: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUES", help="Sweep a parameter: 0.2,0.6 or 0.2:1.6:0.2. Repeatable: a grid."),
    ] = None,
    lambda_f: Annotated[
        str | None,
        Option(metavar="VALUES", help="Short for --vary lambda_f=VALUES. A built-in takes 0.2:1.8:0.2."),
    ] = None,
    settings: given.Set = None,
    seed: given.Seed = 0,
    seeds: Annotated[int, Option(metavar="N", help="Seeds for each point.")] = 1,
    recipe: given.Recipe = None,
    episodes: given.Episodes = None,
    steps: given.Steps = None,
    shape: given.Shape = None,
    start: given.Start = None,
    starts: given.Starts = None,
    time_limit: given.TimeLimit = None,
    geodesic: given.Geodesic = False,
    batch: given.Batch = None,
    actors: given.Actors = 1,
    no_refine: given.NoRefine = False,
    tolerance: given.Tolerance = None,
    out: given.Out = None,
    resume: given.Resume = False,
    cpus: given.Cpus = None,
    local: given.Local = False,
    address: given.Address = None,
    cluster: given.Cluster = None,
    as_json: given.Json = False,
) -> None:
    """Run a trial for each combination of varied values and seeds, under Ray Tune."""
    from shortcut_train.api.publishing import publisher_of_command
    from shortcut_train.api.runs import Where, launch, sweep_values
    from shortcut_train.api.starts import read_starts
    from shortcut_train.cli.output import end_with, print_results
    from shortcut_train.trial.defaults import resolve_options

    fixed = given.assignments("--set", settings)
    varied = given.assignments("--vary", vary, lambda_f)
    if both := fixed.keys() & varied.keys():
        raise InputError(f"{min(both)} is both set and varied. Do one or the other.")
    with publisher_of_command(partial(print_results, as_json=as_json), cpus) as publisher:
        loaded = given.problem_with(problem, fixed, steps, shape)
        protocols = read_starts(start, loaded)
        where = Where(cpus, local, address, cluster)
        options = resolve_options(
            loaded,
            recipe,
            episodes,
            batch,
            actors,
            not no_refine,
            tolerance,
            seed,
            protocols,
            seeds,
            start_count=starts,
            time_limit=time_limit,
            geodesic=geodesic,
        )
        values = sweep_values(loaded, varied if varied or "lambda_f" in fixed else None)
        run = launch(loaded, values, options, out, where, publisher, resume=resume)
    end_with(run, as_json=as_json)


def train(
    problem: given.ProblemName = "classical",
    lambda_f: given.Target = None,
    settings: given.Set = None,
    seed: given.Seed = 0,
    recipe: given.Recipe = None,
    episodes: given.Episodes = None,
    steps: given.Steps = None,
    shape: given.Shape = None,
    start: given.Start = None,
    starts: given.Starts = None,
    time_limit: given.TimeLimit = None,
    geodesic: given.Geodesic = False,
    batch: given.Batch = None,
    actors: Annotated[int, Option(metavar="N", help="Actors for episodes and starts; with 0, Ray is not started.")] = 0,
    no_refine: given.NoRefine = False,
    tolerance: given.Tolerance = None,
    out: given.Out = None,
    resume: given.Resume = False,
    cpus: given.Cpus = None,
    local: given.Local = False,
    address: given.Address = None,
    cluster: given.Cluster = None,
    as_json: given.Json = False,
) -> None:
    """Run one trial, in this process unless given --actors."""
    from shortcut_train.api.publishing import publisher_of_command
    from shortcut_train.api.runs import Where, launch
    from shortcut_train.api.starts import read_starts
    from shortcut_train.cli.output import end_with, print_results
    from shortcut_train.trial.defaults import resolve_options

    with publisher_of_command(partial(print_results, as_json=as_json, single=True), cpus) as publisher:
        loaded = given.problem_with(problem, given.assignments("--set", settings, lambda_f), steps, shape)
        protocols = read_starts(start, loaded)
        where = Where(cpus, local, address, cluster)
        options = resolve_options(
            loaded,
            recipe,
            episodes,
            batch,
            actors,
            not no_refine,
            tolerance,
            seed,
            protocols,
            start_count=starts,
            time_limit=time_limit,
            geodesic=geodesic,
        )
        run = launch(loaded, {}, options, out, where, publisher, resume=resume)
    end_with(run, as_json=as_json)


def resume(
    run: given.RunFolder,
    cpus: given.Cpus = None,
    local: given.Local = False,
    address: given.Address = None,
    cluster: given.Cluster = None,
    as_json: given.Json = False,
) -> None:
    """Finish an interrupted or partly failed run. Finished trials stay as they are."""
    from shortcut_train.api.publishing import publisher_of_command
    from shortcut_train.api.runs import Where, resume_run
    from shortcut_train.cli.output import end_with, print_results

    with publisher_of_command(partial(print_results, as_json=as_json), cpus) as publisher:
        ended = resume_run(run, None, Where(cpus, local, address, cluster), publisher)
    end_with(ended, as_json=as_json)
