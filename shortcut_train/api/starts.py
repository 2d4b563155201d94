"""`start=`: from a pulse, a result or a finished run to the protocols that a new run's trials begin with."""

import os
import warnings
from pathlib import Path

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.options import Start
from shortcut_train.physics.control.spaces.choice import space_of
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.optimised import as_searched, searched
from shortcut_train.physics.problem.protocol import TIME_TOLERANCE, Protocol
from shortcut_train.physics.text import PathLike
from shortcut_train.results.protocol_file import read_protocol
from shortcut_train.results.result import Result
from shortcut_train.results.run import MANIFEST, Run, load_run

GivenStart = Protocol | Result | Run | PathLike


def read_starts(given: GivenStart | None, problem: ControlledProblem) -> tuple[Start, ...]:
    """Warns of whatever had to be changed."""
    if given is None:
        return ()
    if isinstance(given, str | os.PathLike):
        given = _read(Path(given).expanduser(), problem)
    found: list[tuple[Protocol, dict[str, float], int | None]]
    if isinstance(given, Protocol):
        found = [(given, {}, None)]
    elif isinstance(given, Result | Run):
        results = [
            result
            for result in (given.results if isinstance(given, Run) else [given])
            if result.protocol and result.status != "failed"
        ]
        if not results:
            raise InputError(
                "The start has no protocol: no trial of it has ended without failing. Resume it first, or give a "
                "trial's best_so_far.csv."
            )
        if results[0].policy:
            warnings.warn("The start has a feedback policy, of which only the mean controls are taken.", stacklevel=3)
        results.sort(
            key=lambda result: (result.status != "reached", (result.objective or 0) * (-1 if problem.maximised else 1))
        )
        found = [
            (result.protocol, result.problem.parameters, result.seed)
            for result in results
            if result.protocol and result.problem
        ]
    else:
        raise InputError(f"start is {given!r:.60}. Give a Protocol, a Result, or the path of a protocol file or a run.")
    search = searched(problem)
    space = space_of(search)
    starts = tuple(
        Start(values=space.fit(as_searched(problem, protocol, parameters)).tolist(), parameters=parameters, seed=seed)
        for protocol, parameters, seed in found
    )
    if len(found) == 1:
        _warn_of_changes(found[0][0], np.array(starts[0].values), search)
    return starts


def _read(path: Path, problem: ControlledProblem) -> Protocol | Result | Run:
    if not path.is_dir():
        return read_protocol(path, problem)
    if (run := path.resolve().parent.parent / MANIFEST).exists() and not (path / MANIFEST).exists():
        try:
            return load_run(run.parent)[path.resolve().name]
        except KeyError as error:
            raise InputError(error.args[0]) from None
    return load_run(path)


def _warn_of_changes(protocol: Protocol, values: np.ndarray, problem: ControlledProblem) -> None:
    length = protocol.duration
    duration = problem.duration_for(length)
    if abs(length - duration) > TIME_TOLERANCE * duration:
        warnings.warn(f"The start lasts {length:.9g}, and is stretched to the duration, {duration:.9g}.", stacklevel=4)
    space = space_of(problem)
    if broken := space.violations(space.protocol(values)):
        warnings.warn(
            f"The start is {'fitted' if problem.shaped else 'clipped'} to the limits: {broken[0]}.", stacklevel=4
        )
