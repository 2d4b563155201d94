"""`evaluate`, `theory` and `report`."""

import contextlib
import sys
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from shortcut_train.cli import arguments as given
from shortcut_train.errors import InputError, RunError

if TYPE_CHECKING:
    from shortcut_train.physics.problem.protocol import Protocol


def evaluate(
    problem: given.ProblemName,
    protocol: Annotated[
        Path, Argument(metavar="PROTOCOL", help="A table of times and controls, or a feedback policy.")
    ],
    lambda_f: given.Target = None,
    settings: given.Set = None,
    steps: Annotated[
        int | None, Option(metavar="N", help="The problem's steps; the file's own are scored.", hidden=True)
    ] = None,
    shape: Annotated[
        str | None, Option(metavar="constant|linear", help="With one time column: hold each row, or join the points.")
    ] = None,
    seed: Annotated[int, Option(metavar="S", help="The seed of a simulator's random numbers.")] = 0,
    episodes: Annotated[int, Option(metavar="N", help="How many episodes a simulator runs.")] = 20_000,
    as_json: given.Json = False,
) -> None:
    """Score any protocol file, and check it with QuTiP."""
    from shortcut_train.api import analysis
    from shortcut_train.cli.output import print_fields, print_json
    from shortcut_train.physics.systems.catalogue import system_of

    loaded = given.problem_with(problem, given.assignments("--set", settings, lambda_f), steps, shape)
    with contextlib.redirect_stdout(sys.stderr):
        scored = analysis.evaluate(loaded, protocol, seed=seed, episodes=episodes)
    values = {field.name: getattr(scored, field.name) for field in fields(scored) if field.repr}
    values |= scored.heats | scored.quantities
    if as_json:
        print_json(values)
    else:
        hidden = ["violations", "doubts"]
        if scored.replay_error is not None and not loaded.needs_feedback:  # the numbers are exact
            hidden += ["objective_error", "distance_error", "replay_distance"]
            if not (loaded.has_formula or scored.members):
                hidden.append("objective")
        print_fields({name: value for name, value in values.items() if name not in hidden})
    for violation in scored.violations:
        typer.echo(f"Warning: {violation}.", err=True)
    for index, miss in enumerate(scored.condition_misses):
        if miss > system_of(loaded).method.tolerance:
            typer.echo(f"Warning: conditions[{index}] is not met.", err=True)
    for doubt in scored.doubts:
        typer.echo(f"Warning: {doubt}", err=True)
    if scored.disagreement:
        raise RunError(scored.disagreement)


def theory(
    problem: given.ProblemName = "classical",
    lambda_f: given.Target = None,
    settings: given.Set = None,
    geodesic: given.Geodesic = False,
    steps: given.Steps = None,
    shape: given.Shape = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="A new CSV file for the geodesic's protocol.")] = None,
    as_json: given.Json = False,
) -> None:
    """Give the exact optimum, a lower bound and reachability, with no training."""
    from shortcut_train.api import analysis
    from shortcut_train.cli.output import print_fields, print_json

    if out and not geodesic:
        raise InputError("--out is for the geodesic's protocol. Add --geodesic.")
    if out and out.expanduser().exists():
        raise InputError(f"{out} exists already, and nothing is overwritten. Choose a new file.")
    loaded = given.problem_with(problem, given.assignments("--set", settings, lambda_f), steps, shape)
    if geodesic:
        typer.echo("Finding the geodesic.", err=True)
    known = analysis.theory(loaded, geodesic=geodesic)
    values = {field.name: getattr(known, field.name) for field in fields(known) if field.repr}
    if known.geodesic:
        values["thermodynamic_length"] = known.thermodynamic_length
        if out:
            _write_protocol(out, known.geodesic)
    if as_json:
        print_json(values)
        return
    print_fields({name: value for name, value in values.items() if name != "message"}, missing="unknown")
    if known.message:
        print(f"\n{known.message}")


def _write_protocol(file: Path, protocol: "Protocol") -> None:
    from shortcut_train.results.atomic import write_bytes
    from shortcut_train.results.protocol_file import protocol_csv

    try:
        write_bytes(file.expanduser(), protocol_csv(protocol))
    except OSError as error:
        raise InputError(f"{file} cannot be written: {error.strerror}. Choose another file.") from None


def report(
    runs: Annotated[list[Path], Argument(metavar="RUN...", help="One run folder, or several to draw together.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="Where to draw; needed for several runs.")] = None,
    as_json: given.Json = False,
) -> None:
    """Draw report.html and figures/ again."""
    from shortcut_train.api import analysis
    from shortcut_train.cli.output import print_json

    page = analysis.report(*runs, out=out)
    if as_json:
        print_json({"report": str(page)})
    else:
        print(f"Report: {page}")
