"""Whether a folder holds the very run that a command asks for. Otherwise its table would mix two experiments."""

import json
from collections.abc import Iterator
from typing import Any

from shortcut_train.errors import InputError
from shortcut_train.loading import source_of
from shortcut_train.options import Options, Trial
from shortcut_train.physics.systems.catalogue import AnyProblem, problem_from_data
from shortcut_train.results.problem_copy import read_source
from shortcut_train.results.run import Run

_LONGEST_SHOWN = 40
# A run that an earlier release began goes on as it was begun, and a shared geodesic follows from the rest.
_NOT_COMPARED = ("sized_by_cost", "shared_geodesic")
_OPTIONS_IN_WORDS = {
    "starts": "its start differs",
    "start_count": "its number of starts differs",
    "swept": "only one of the two is a sweep",
    "until_settled": "only one of the two was given a number of episodes",
}


def check_same_run(run: Run, problem: AnyProblem, options: Options, trials: list[Trial]) -> None:
    if difference := next(_differences(run, problem, options, trials), None):
        raise InputError(
            f"{run.path} holds another run: {difference}. Nothing was changed. Choose a new folder, "
            "or finish that run as it was begun with `shortcut-train resume`."
        )


def _differences(run: Run, problem: AnyProblem, options: Options, trials: list[Trial]) -> Iterator[str]:
    # Both have then been stored and read back, so that only a true difference shows.
    stored = run.problem.to_data()
    given = problem_from_data(json.loads(json.dumps(problem.to_data()))).to_data()
    for key in stored | given:
        if json.dumps(stored.get(key)) != json.dumps(given.get(key)):
            yield _contrast(f"its problem's `{key}`", stored.get(key), given.get(key))
    if problem.is_code:
        yield from _changed_files(run, problem)
    for name, value in options:
        if (before := getattr(run.options, name)) != value and name not in _NOT_COMPARED:
            yield _OPTIONS_IN_WORDS.get(name) or _contrast(f"its option `{name}`", before, value)
    if list(run.trials) != trials:
        yield "it varies other parameters or values"


def _changed_files(run: Run, problem: AnyProblem) -> Iterator[str]:
    """A simulator is its code, so run.json does not describe all of it."""
    given = source_of(problem)
    if given is None or run.source_file is None:
        yield "its simulator came from no file"
        return
    stored = read_source(run)
    if stored.code != given.code:
        yield f"its copy of {given.path.name} differs"
    for name in {**stored.beside, **given.beside}:
        if stored.beside.get(name) != given.beside.get(name):
            yield f"its copy of {name} differs"


def _contrast(subject: str, stored: Any, given: Any) -> str:
    if max(len(str(stored)), len(str(given))) > _LONGEST_SHOWN or None in (stored, given):
        return f"{subject} differs"
    return f"{subject} is {stored}, and this command's is {given}"
