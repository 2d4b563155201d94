"""A simulator's problem on its way to other processes. It is code, so it never enters a run folder this way."""

import os
import pickle
import socket
import sys
from pathlib import Path

import cloudpickle

from shortcut_train.distributed.private_ray import SCRATCH
from shortcut_train.distributed.search_path import users_folders
from shortcut_train.errors import InputError, RunError
from shortcut_train.loading import source_of
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.systems.catalogue import AnyProblem, Problem
from shortcut_train.process import collect_as_usual
from shortcut_train.user_code.running import run_source

NODES_STORE = "~/.shortcut-train/problems"  # not in Ray's temporary folder, where any user may write


def pack_problem(problem: ControlledProblem, *, for_cluster: bool = False) -> bytes:
    """Pickle a problem as (form, folders to import from, content), where the form is "data", "file" or "object".

    A problem from a Python file travels as that file, since not all that a file sets up can be pickled.
    """
    if not problem.is_code:
        return pickle.dumps(("data", [], problem.to_data()))
    if source := source_of(problem):
        return pickle.dumps(("file", users_folders(), (source, problem.settings)))
    if for_cluster and getattr(problem, "files", None):
        raise InputError(
            "files go to a cluster only with a problem's file, and this problem was made in a script or notebook. "
            'Set `problem` in a .py file, and give its name: sweep("problem.py").'
        )
    try:
        return pickle.dumps(("object", users_folders(), cloudpickle.dumps(problem)))
    except Exception as error:
        raise InputError(
            f"The simulator cannot be sent to other processes ({error}). Define the problem in a .py file."
        ) from error


def unpack_problem(parcel: bytes) -> AnyProblem:
    """Rebuild in this process the problem that `pack_problem` packed."""
    form, folders, content = pickle.loads(parcel)
    sys.path += [folder for folder in folders if folder not in sys.path]
    if form == "file":
        store = Path(os.environ[SCRATCH], "problems") if SCRATCH in os.environ else Path(NODES_STORE).expanduser()
        source, settings = content
        return run_source(source, store).with_parameters(**settings)
    if form == "data":
        return Problem.rebuilt(content)
    collect_as_usual()
    try:
        return pickle.loads(content)
    except ImportError as error:
        raise RunError(
            f"The simulator needs a module that {socket.gethostname()} lacks ({error}). Install it there, "
            "or set `problem` in a .py file, whose modules go with it."
        ) from error
