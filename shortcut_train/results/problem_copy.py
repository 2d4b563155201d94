"""A run's copy of the Python file that defined its problem, and of the modules and data that go with it."""

import os
from collections.abc import Iterator
from pathlib import Path

from shortcut_train.errors import InputError
from shortcut_train.physics.problem.base import Source
from shortcut_train.physics.text import read_bytes
from shortcut_train.results.atomic import write_bytes
from shortcut_train.results.run import MANIFEST, PROBLEM_COPY, Run
from shortcut_train.user_code.gathering import read_all
from shortcut_train.user_code.running import COPIES


def write_source(folder: Path, source: Source) -> None:
    write_bytes(folder / PROBLEM_COPY, source.code)
    for name, data in source.beside.items():
        write_bytes(folder / COPIES / name, data)


def read_source(run: Run) -> Source:
    """The copies as they are now, edits included. run.json lists none of them, so it can point at no other file."""
    original = run.source_file
    if not isinstance(original, str) or "\0" in original or Path(original).suffix.lower() != ".py":
        raise InputError(f"{run.path / MANIFEST} cannot be read: its source_file is not the name of a .py file.")
    copy = run.path / PROBLEM_COPY
    try:
        beside = read_all(run.path / COPIES, _plain_files(run.path / COPIES))
    except InputError as error:
        raise InputError(f"{copy}: {error}") from None
    return Source(Path(original).absolute(), read_bytes(copy), copy, beside)


def _plain_files(path: Path) -> Iterator[Path]:
    if path.is_symlink():
        raise InputError(f"{path} is a link, which may lead out of the run folder. Put the file itself there.")
    if path.is_dir():
        for name in os.listdir(path):  # noqa: PTH208
            # Python's caches, and what an editor or a file manager leaves.
            if name not in ("__pycache__", ".DS_Store") and not name.startswith(".#"):
                yield from _plain_files(path / name)
    elif path.is_file() and path.name != COPIES:
        yield path
