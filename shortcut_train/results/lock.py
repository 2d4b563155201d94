"""One writer for each folder."""

import contextlib
import socket
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from shortcut_train.errors import InputError

LOCK_FILE = ".lock"


@contextlib.contextmanager
def hold(folder: Path, *, wait: float = 0) -> Iterator[None]:
    """Be the only writer of `folder`. The system frees the lock when its holder dies, however it dies.

    On a file system without locks, the lock is a marker that names its holder. Only the holder's own host can
    tell that it has died.
    """
    lock = FileLock(folder / LOCK_FILE)
    try:
        lock.acquire(timeout=wait)
    except Timeout:
        raise InputError(_refusal(folder)) from None
    try:
        yield
    finally:
        lock.release()


def drop_foreign_marker(folder: Path) -> None:
    """For a caller who knows that no other host is writing `folder`."""
    holder = _holder(folder)
    if holder and holder[1] != socket.gethostname():
        (folder / LOCK_FILE).unlink(missing_ok=True)


def _holder(folder: Path) -> tuple[int, str] | None:
    try:
        with (folder / LOCK_FILE).open(encoding="utf-8") as marker:
            pid, host = marker.read(400).splitlines()[:2]
        return (int(pid), host) if host.isprintable() else None
    except (OSError, ValueError):
        return None


def _refusal(folder: Path) -> str:
    holder = _holder(folder)
    if holder is None:
        return f"Another command is writing {folder}. Wait for it to end, or stop it."
    return (
        f"Another command is writing {folder}, or was killed while it did: process {holder[0]} on {holder[1]}. "
        f"This file system has no locks to tell which. If that process has ended, delete {folder / LOCK_FILE} "
        "and try again."
    )
