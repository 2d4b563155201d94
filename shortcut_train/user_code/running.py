"""Running a problem's Python file among its own modules and data."""

import contextlib
import functools
import hashlib
import importlib
import itertools
import os
import sys
import types
import weakref
from dataclasses import replace
from pathlib import Path

from shortcut_train.errors import InputError
from shortcut_train.physics.problem.base import Source
from shortcut_train.physics.systems.catalogue import AnyProblem
from shortcut_train.physics.systems.simulator.problem import describe_exception
from shortcut_train.process import collect_as_usual
from shortcut_train.user_code.children import offer_to_children
from shortcut_train.user_code.gathering import gather
from shortcut_train.user_code.importing import Neighbours
from shortcut_train.user_code.placing import place, unchanged

COPIES = "problem_files"  # the folder, beside a run's copy of the problem's file, that has the copies of the rest

# As anywhere in Python, a module is run once. But not once it has changed: what runs must be what is copied.
_loaded: dict[Path, tuple[Neighbours, dict[str, bytes]]] = {}
# The module of each load that is still in use. Two loads of one file have the same name, and take turns in sys.modules.
_modules = weakref.WeakValueDictionary[tuple[int, int], types.ModuleType]()
_loads = itertools.count()


def run_source(source: Source, store: Path | None = None) -> AnyProblem:
    """Run a user's Python file as a module, and take its `problem`. `store` is where copies may be unpacked."""
    collect_as_usual()
    placed = place(source, store)
    shown = source.copy or source.path
    neighbours, known = _loaded.pop(placed.parent, (None, {}))
    if neighbours is None or not unchanged(placed.parent, known):
        neighbours = Neighbours(placed.parent, source.beside)
        known = {}
    # Numba's cache, among others, needs the code's file to exist.
    file = str(shown if os.path.exists(shown) else placed)  # noqa: PTH110
    module = types.ModuleType(f"_shortcut_train_problem_{hashlib.sha256(source.code).hexdigest()[:16]}")
    offer = functools.partial(offer_to_children, module.__name__, store, source.code, file, placed, list(source.beside))
    # With `__self__`, the module lives for as long as any of its functions does.
    vars(module).update(__file__=str(placed), __builtins__=neighbours.builtins, __self__=module, __offer__=offer)
    key = (os.getpid(), next(_loads))
    _modules[key] = module
    _activate(key)
    problem = _execute(source, module, file, neighbours)
    try:
        beside = gather(source.code, neighbours, getattr(problem, "files", ()))
    except InputError as error:
        raise InputError(f"{shown}: {error}") from None
    _loaded[placed.parent] = neighbours, known | beside

    if "name" not in problem.model_fields_set:
        problem = problem.model_copy(update={"name": source.path.stem})
    problem._source = replace(source, beside={**source.beside, **beside})
    problem._built_in = False
    problem._activate = functools.partial(_activate, key)
    if placed != source.path:
        # Errors name the files that the user can edit.
        editable = source.copy.parent / COPIES if source.copy else source.path.parent
        names = {str(placed.parent / name): str(editable / name) for name in source.beside}
        problem._editable_files = names | {file: str(shown)}
    return problem


def _activate(key: tuple[int, int]) -> None:
    """Lets pickle find this load's functions and classes by their names, here and in child processes."""
    module = _modules.get(key)
    if module and sys.modules.get(module.__name__) is not module:
        sys.modules[module.__name__] = module
        module.__offer__()


def unload_modules() -> list[weakref.ref[types.ModuleType]]:
    """Lets go of every problem's own modules."""
    modules = list(_modules.values())
    for neighbours, _ in _loaded.values():
        modules.extend(neighbours.modules.values())
    _loaded.clear()
    for module in modules:
        sys.modules.pop(module.__name__, None)
    return [weakref.ref(module) for module in modules]


def _execute(source: Source, module: types.ModuleType, file: str, neighbours: Neighbours) -> AnyProblem:
    importlib.invalidate_caches()
    neighbours.look_again()
    shown = str(source.copy or source.path)
    try:
        with contextlib.redirect_stdout(sys.stderr), neighbours.in_force():
            exec(compile(source.code, file, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        message = describe_exception(error, file).replace(file, shown, 1).replace("BadKey: ", "")
        raise InputError(message) from error
    problem = getattr(module, "problem", None)
    if not isinstance(problem, AnyProblem):
        raise InputError(f"{shown} must set `problem` to a Problem or a SimulatorProblem.")
    return problem
