"""A simulator's problem on its way to other processes. It is code, so it never enters a run folder this way."""

import pickle

import cloudpickle

from shortcut_train.errors import InputError
from shortcut_train.physics.loading import run_source, source_of
from shortcut_train.physics.problems.controls import ControlledProblem
from shortcut_train.physics.systems.choice import AnyProblem, Problem


def pack_problem(problem: ControlledProblem) -> bytes:
    """A problem from a Python file travels as that file, since not all that a file sets up can be pickled."""
    if not problem.is_code:
        return pickle.dumps(("data", problem.to_data()))
    if source := source_of(problem):
        return pickle.dumps(("file", (source, problem.parameters | {"steps": problem.steps})))
    try:
        return cloudpickle.dumps(("object", problem))
    except Exception as error:
        raise InputError(
            f"The simulator cannot be sent to other processes ({error}). Define the problem in a .py file."
        ) from error


def unpack_problem(parcel: bytes) -> AnyProblem:
    form, content = pickle.loads(parcel)
    if form == "file":
        return run_source(content[0]).with_parameters(**content[1])
    return Problem(**content) if form == "data" else content
