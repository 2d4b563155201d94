"""One writer for each folder."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from shortcut_train.errors import InputError

LOCK_FILE = ".lock"


@contextlib.contextmanager
def hold(folder: Path, *, wait: float = 0) -> Iterator[None]:
    """Be the only writer of `folder`. The system frees the lock when its holder dies, however it dies."""
    lock = FileLock(folder / LOCK_FILE)
    try:
        lock.acquire(timeout=wait)
    except Timeout:
        raise InputError(f"Another command is writing {folder}. Wait for it to end, or stop it.") from None
    try:
        yield
    finally:
        lock.release()
