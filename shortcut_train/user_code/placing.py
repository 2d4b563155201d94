"""The folder in which a problem's code finds its modules and data: the original, or else one made from the copies."""

import atexit
import contextlib
import functools
import hashlib
import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

from shortcut_train.errors import RunError
from shortcut_train.physics.problem.base import Source


def unchanged(folder: Path, files: Mapping[str, bytes]) -> bool:
    """Whether `folder` has each of these files, with these very contents."""
    try:
        return all(
            (folder / name).stat().st_size == len(data) and (folder / name).read_bytes() == data
            for name, data in files.items()
        )
    except OSError:
        return False


def place(source: Source, store: Path | None) -> Path:
    """The problem's `__file__`. A folder that has to be made goes in `store`, or lasts as long as this process."""
    original = source.path.parent
    # os.path, since these paths may be another machine's or another user's, and Path's methods raise for some.
    here = os.path.isdir(original) and os.path.exists(source.copy or source.path)  # noqa: PTH110, PTH112
    if here and unchanged(original, source.beside):
        return source.path
    files = {source.path.name: source.code, **source.beside}
    contents = [(name, hashlib.sha256(data).digest()) for name, data in files.items()]
    digest = hashlib.sha256(repr((original, contents)).encode()).hexdigest()
    try:
        folder = (store or own_store()) / digest[:24]
        if not folder.exists():
            write_folder(folder, files)
    except OSError as error:
        raise RunError(f"The problem's files cannot be unpacked: {error}.") from None
    _link_the_rest(original, folder)
    return folder / source.path.name


@functools.cache
def own_store() -> Path:
    """A temporary folder that lasts as long as this process."""
    store = tempfile.mkdtemp(prefix="shortcut-train-")
    atexit.register(shutil.rmtree, store, ignore_errors=True)
    return Path(store)


def write_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write a folder of `files` atomically, since the actors of a node share it."""
    folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    partial = Path(tempfile.mkdtemp(dir=folder.parent))
    try:
        for name, data in files.items():
            (partial / name).parent.mkdir(parents=True, exist_ok=True)
            (partial / name).write_bytes(data)
            (partial / name).chmod(0o700)  # it may be a program that the simulator runs
        partial.rename(folder)
    except OSError:
        if not folder.exists():
            raise
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _link_the_rest(original: Path, folder: Path) -> None:
    """Link the other entries of `original` into `folder`.

    So files that the problem uses without naming them are still found, wherever the originals can be seen.
    """
    with contextlib.suppress(OSError):
        for entry in original.iterdir():
            link = folder / entry.name
            if link.is_dir() and not link.is_symlink():
                _link_the_rest(entry, link)
            elif entry.name != "__pycache__":
                with contextlib.suppress(FileExistsError):
                    link.symlink_to(entry)
