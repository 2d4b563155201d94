"""Importing the modules beside a problem's file, so that two problems may each have their own `helper.py`.

Python has one table of modules for a process. So a problem's code gets an `import` of its own, which first puts that
problem's modules into the table. That holds also for an import inside a method, long after another problem has loaded.
"""

import builtins
import contextlib
import os
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

PROBLEM_FOLDERS: set[str] = set()  # the entries of sys.path that are there only because a problem was loaded
_NEVER_OWN = {*sys.stdlib_module_names, "shortcut_train", "__main__", "__pycache__"}
_importing: ContextVar["Neighbours | None"] = ContextVar("importing", default=None)


def is_library_folder(folder: Path) -> bool:
    libraries = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return any(folder.is_relative_to(library) for library in libraries)


class Neighbours:
    """The modules of one folder. `brought` names the files that came with the problem, which no library replaces."""

    def __init__(self, folder: Path, brought: Iterable[str] = ()) -> None:
        self.folder = folder
        self._brought = {folder / name for name in brought}
        self.builtins = vars(builtins) | {"__import__": self._import}
        self.modules: dict[str, ModuleType] = {}
        self._path: list[str] | None = None
        self._homes: dict[str, Path] = {}

    @property
    def homes(self) -> dict[str, Path]:
        """Where each top-level module lies: in the folder, or in one below that the problem has put on sys.path."""
        if self._path != sys.path:
            self._path = list(sys.path)
            search_path = [Path(entry).absolute() for entry in sys.path if entry not in PROBLEM_FOLDERS]
            below = [entry for entry in search_path if self.folder in entry.parents and not is_library_folder(entry)]
            # Of two homes with the same name, the later one wins.
            self._homes = {
                name: home
                for home in (*reversed(below), self.folder)
                for name in _names_in(home)
                if self._belongs_to_problem(name, home, search_path)
            }
        return self._homes

    def look_again(self) -> None:
        """Forget where the modules lie, since files may have come or gone."""
        self._path = None

    def _belongs_to_problem(self, name: str, home: Path, search_path: list[Path]) -> bool:
        """Whether `import name` is to find the module in `home`, and not a namesake elsewhere on `search_path`.

        A file never stands in for a library. A folder that is no package, whose spec has no origin, stands in for
        nothing at all.
        """
        if name in _NEVER_OWN:
            return False
        spec = PathFinder.find_spec(name, [str(home)])
        if spec is None:
            return False
        if spec.origin and Path(spec.origin) in self._brought:
            return True
        present = getattr(sys.modules.get(name), "__spec__", None)
        if not spec.origin and present and present.origin and not isinstance(present.loader, _Loader):
            return False  # such as a package installed from a checkout that lies here under the same name
        rivals = search_path
        if spec.origin:
            entries = os.environ.get("PYTHONPATH", "").split(os.pathsep)
            python_path = {Path(entry).absolute() for entry in entries if entry}
            rivals = [entry for entry in search_path if entry in python_path or is_library_folder(entry)]
        rival = PathFinder.find_spec(name, [str(entry) for entry in rivals if entry != home])
        return rival is None or bool(spec.origin and not rival.origin)

    @contextlib.contextmanager
    def in_force(self) -> Iterator[None]:
        """Make `import` find these modules. Afterwards the caller's own namesakes are put back."""
        if _Finder not in sys.meta_path:
            sys.meta_path.insert(0, _Finder)
        if str(self.folder) not in sys.path:
            sys.path.append(str(self.folder))  # for the processes that a simulator starts
            PROBLEM_FOLDERS.add(str(self.folder))
        displaced: dict[str, ModuleType] = {}
        token = _importing.set(self)
        try:
            for name in self.homes:
                displaced |= self._put_in_place(name)
            yield
        finally:
            _importing.reset(token)
            for name in {_top(name) for name in displaced}:
                _take_out(name)
            sys.modules.update(displaced)

    def _put_in_place(self, name: str) -> dict[str, ModuleType]:
        """Put this problem's module `name`, with its submodules, into sys.modules.

        Returns the modules that had to give way, unless they are another problem's, which puts them back itself.
        """
        present = sys.modules.get(name)
        if present is self.modules.get(name):
            return {}
        spec = getattr(present, "__spec__", None)
        of_a_problem = isinstance(getattr(spec, "loader", None), _Loader)
        if spec and not of_a_problem and name not in self.modules and _lies_in(spec, self.homes[name]):
            return {}  # the caller has imported this very file, and may have set things in it
        displaced = _take_out(name)
        sys.modules.update({key: module for key, module in self.modules.items() if _top(key) == name})
        return {} if of_a_problem else displaced

    def _import(self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0) -> Any:
        is_neighbour = level > 0 or _top(name) in self.homes
        with self.in_force() if is_neighbour else contextlib.nullcontext():
            return builtins.__import__(name, globals, locals, fromlist, level)

    def find_spec(self, name: str, path: Sequence[str] | None) -> ModuleSpec | None:
        if _top(name) not in self.homes:
            return None
        spec = PathFinder.find_spec(name, path or [str(self.homes[_top(name)])])
        if spec and (spec.loader is None or type(spec.loader) is SourceFileLoader):
            spec.loader = _Loader(name, spec.origin or "", self)
            if spec.submodule_search_locations is not None:
                # A namespace package would otherwise take in its namesakes from all of sys.path.
                spec.submodule_search_locations = list(spec.submodule_search_locations)
        return spec


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        neighbours = _importing.get()
        return neighbours.find_spec(name, path) if neighbours else None


class _Loader(SourceFileLoader):
    def __init__(self, name: str, path: str, neighbours: Neighbours) -> None:
        super().__init__(name, path)
        self._neighbours = neighbours

    def get_code(self, fullname: str) -> CodeType:
        # No cached bytecode, which misses an edit that keeps the size and comes within a second.
        return self.source_to_code(self.get_data(self.path) if self.path else b"", self.path)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = self._neighbours.builtins
        self._neighbours.modules[self.name] = module
        try:
            super().exec_module(module)
        except BaseException:
            del self._neighbours.modules[self.name]
            raise


def _top(name: str) -> str:
    return name.partition(".")[0]


def _take_out(top: str) -> dict[str, ModuleType]:
    """Remove a top-level module and its submodules from sys.modules, and return them."""
    return {name: sys.modules.pop(name) for name in list(sys.modules) if _top(name) == top}


def _lies_in(spec: ModuleSpec, home: Path) -> bool:
    places = spec.submodule_search_locations or [spec.origin or ""]
    return any(Path(place).parent.resolve() == home.resolve() for place in places)


def _names_in(folder: Path) -> set[str]:
    try:
        names = {_top(entry.name) for entry in folder.iterdir()}
    except OSError:
        return set()
    return {name for name in names if name.isidentifier()}
