"""Running a problem's Python file among its own modules and data."""

import contextlib
import hashlib
import importlib
import os
import sys
import types
from dataclasses import replace
from pathlib import Path

from shortcut_train.errors import InputError
from shortcut_train.physics.beside.gathering import gather
from shortcut_train.physics.beside.importing import Neighbours
from shortcut_train.physics.beside.placing import place, unchanged
from shortcut_train.physics.problems.controls import Source
from shortcut_train.physics.problems.simulator import describe_exception
from shortcut_train.physics.systems.choice import AnyProblem

COPIES = "problem_files"  # the folder, beside a run's copy of the problem's file, that has the copies of the rest

# As anywhere in Python, a module is run once. But not once it has changed: what runs must be what is copied.
_loaded: dict[Path, tuple[Neighbours, dict[str, bytes]]] = {}


def run_source(source: Source, store: Path | None = None) -> AnyProblem:
    """Run a user's Python file as a module, and take its `problem`. `store` is where copies may be unpacked."""
    placed, shown = place(source, store), source.copy or source.path
    neighbours, known = _loaded.pop(placed.parent, (None, {}))
    if neighbours is None or not unchanged(placed.parent, known):
        neighbours, known = Neighbours(placed.parent, source.beside), {}
    # Numba's cache, among others, needs the code's file to exist.
    file = str(shown if os.path.exists(shown) else placed)  # noqa: PTH110
    problem = _execute(source, placed, file, neighbours)
    try:
        beside = gather(source.code, neighbours, getattr(problem, "files", ()))
    except InputError as error:
        raise InputError(f"{shown}: {error}") from None
    _loaded[placed.parent] = neighbours, known | beside

    if "name" not in problem.model_fields_set:
        problem = problem.model_copy(update={"name": source.path.stem})
    problem._source, problem._built_in = replace(source, beside={**source.beside, **beside}), False
    if placed != source.path:
        # Errors name the files that the user can edit.
        editable = source.copy.parent / COPIES if source.copy else source.path.parent
        names = {str(placed.parent / name): str(editable / name) for name in source.beside} | {file: str(shown)}
        places = getattr(problem, "_files", {})
        places.update({method: names.get(name, name) for method, name in places.items()})
    return problem


def _execute(source: Source, placed: Path, file: str, neighbours: Neighbours) -> AnyProblem:
    name = f"_shortcut_train_problem_{hashlib.sha256(source.code).hexdigest()[:16]}"
    module = sys.modules[name] = types.ModuleType(name)
    vars(module).update(__file__=str(placed), __builtins__=neighbours.builtins)
    importlib.invalidate_caches()
    neighbours.look_again()
    shown = str(source.copy or source.path)
    try:
        with contextlib.redirect_stdout(sys.stderr), neighbours.in_force():
            exec(compile(source.code, file, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(describe_exception(error, file).replace(file, shown, 1).replace("BadKey: ", "")) from error
    problem = getattr(module, "problem", None)
    if not isinstance(problem, AnyProblem):
        raise InputError(f"{shown} must set `problem` to a Problem or a SimulatorProblem.")
    return problem
