"""Finding the files that must go wherever a problem goes: the modules that it imports, and the data that it names."""

import ast
import itertools
import os
import warnings
from collections.abc import Iterable, Iterator
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

from shortcut_train.errors import InputError
from shortcut_train.physics.text import read_bytes
from shortcut_train.user_code.importing import Neighbours

MAX_BYTES = 50_000_000
MAX_FILES = 2000
_SUFFIXES = (*EXTENSION_SUFFIXES, ".py")


def gather(code: bytes, neighbours: Neighbours, named: Iterable[str]) -> dict[str, bytes]:
    """Read the modules that `code` imports and the `named` data. Returns them by path from the problem's folder."""
    folder = neighbours.folder

    def wanted() -> Iterator[Path]:
        waiting = list(_imported(code, folder, neighbours))
        # These add the modules whose names the problem has computed.
        waiting += [file for name in neighbours.modules for file in _modules_of(name, neighbours)]
        for name in named:
            if not (folder / name).is_file() and not (folder / name).is_dir():
                raise InputError(f"files names '{name}', which is not in the problem file's folder.")
            waiting += _capped(files_in(folder / name))
        seen = set()
        while waiting:
            file = waiting.pop()
            if file in seen:
                continue
            seen.add(file)
            yield file
            if file.suffix == ".py":
                waiting += _imported(read_bytes(file), file.parent, neighbours)

    return read_all(folder, wanted())


def read_all(folder: Path, files: Iterable[Path]) -> dict[str, bytes]:
    """The contents of `files`, by path from `folder`. Raises InputError if they are too many or too large."""
    advice = "Keep large data at a path that every machine has, and install large packages there."
    sizes = {file: file.stat().st_size for file in _capped(files)}
    if len(sizes) > MAX_FILES:
        raise InputError(f"its modules and data are more than the limit of {MAX_FILES} files. {advice}")
    if sum(sizes.values()) > MAX_BYTES:
        largest = max(sizes, key=sizes.__getitem__)
        raise InputError(
            f"its modules and data take {sum(sizes.values()) / 1e6:.1f} MB, over the limit of {MAX_BYTES // 10**6} MB. "
            f"The largest is {largest.relative_to(folder)}, with {sizes[largest] / 1e6:.1f} MB. {advice}"
        )
    return {file.relative_to(folder).as_posix(): read_bytes(file) for file in sorted(sizes)}


def files_in(path: Path) -> Iterator[Path]:
    """A file itself, or a folder's files without the hidden ones and Python's caches."""
    if path.is_file():
        yield path
    for parent, folders, names in os.walk(path, followlinks=True):
        folders[:] = [name for name in folders if not name.startswith(".") and name != "__pycache__"]
        for name in names:
            file = Path(parent, name)
            if not name.startswith(".") and file.is_file():
                yield file


def _capped(files: Iterable[Path]) -> list[Path]:
    """The first of `files`, up to one more than the limit: enough to refuse a huge folder without listing it."""
    return list(itertools.islice(files, MAX_FILES + 1))


def _imported(code: bytes, parent: Path, neighbours: Neighbours) -> Iterator[Path]:
    """The files among the `neighbours` that `code`, which lies in the folder `parent`, imports.

    They are read from its syntax tree, since an import inside a method has not happened yet.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(code)
    except (SyntaxError, ValueError):
        return  # an error only if the file is ever imported
    for node in ast.walk(tree):
        match node:
            case ast.Import(names=names):
                for alias in names:
                    yield from _modules_of(alias.name, neighbours)
            case ast.ImportFrom(module=module, names=names, level=level):
                ancestors = [parent, *parent.parents]  # a relative import goes up by one for each further dot
                for alias in names:
                    name = f"{module or ''}.{alias.name}".lstrip(".")
                    if not level:
                        yield from _modules_of(name, neighbours)
                    elif level <= len(ancestors) and ancestors[level - 1].is_relative_to(neighbours.folder):
                        yield from _modules_at(ancestors[level - 1], name)
            case ast.Call(
                func=ast.Name(id="import_module" | "__import__") | ast.Attribute(attr="import_module"),
                args=[ast.Constant(value=str(name)), *_],
            ) if all(part.isidentifier() for part in name.split(".")):
                yield from _modules_of(name, neighbours)


def _modules_of(name: str, neighbours: Neighbours) -> list[Path]:
    home = neighbours.homes.get(name.partition(".")[0])
    return _modules_at(home, name) if home else []


def _modules_at(folder: Path, name: str) -> list[Path]:
    """The files that importing the dotted `name` from `folder` needs.

    A package goes whole. Of a folder with no __init__.py, which may hold anything, only what is named goes.
    """
    for part in name.split("."):
        if (folder / part / "__init__.py").is_file():
            return _capped(file for file in files_in(folder / part) if file.name.endswith(_SUFFIXES))
        candidates = [folder / f"{part}{suffix}" for suffix in _SUFFIXES]
        files = [file for file in candidates if file.is_file()]
        if files:
            return files
        folder /= part
    return []
