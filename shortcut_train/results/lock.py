"""One writer for each folder."""

import contextlib
import errno
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, SoftFileLock, Timeout

from shortcut_train.errors import InputError

LOCK_FILE = ".lock"
_ENOTSUPP = 524  # internal to Linux, so it has no name in `errno`; some parallel file systems return it
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, _ENOTSUPP)
_MARKING_SECONDS = 2.0  # ample for a writer that has just made its marker to put its name in


@contextlib.contextmanager
def hold(folder: Path, *, wait: float = 0) -> Iterator[None]:
    """Be the only writer of `folder`. The system frees the lock when its holder dies, however it dies.

    On a file system without locks, the lock is a marker that names its holder. Only the holder's own host can
    tell that it has died.
    """
    lock = FileLock(folder / LOCK_FILE) if _has_flock(folder) else _marker_lock(folder / LOCK_FILE)
    try:
        lock.acquire(timeout=wait)
    except Timeout:
        raise InputError(_refusal(folder)) from None
    try:
        yield
    finally:
        lock.release()


def _has_flock(folder: Path) -> bool:
    """Tried on a file of its own: a failed attempt on the lock file would leave a marker that names no one."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in _NO_FLOCK
    return True


def _marker_lock(file: Path) -> SoftFileLock:
    """A folder that was last written with `flock` still has its empty lock file, which would pass for a marker."""
    with contextlib.suppress(FileNotFoundError):
        if (before := file.stat()).st_size == 0:
            time.sleep(_MARKING_SECONDS)
            if (after := file.stat()).st_size == 0 and after.st_mtime_ns == before.st_mtime_ns:
                file.unlink()
    return SoftFileLock(file)


def read_marker(folder: Path) -> str | None:
    """The text by which a marker names its holder."""
    try:
        with (folder / LOCK_FILE).open(encoding="utf-8") as marker:
            return marker.read(400) or None
    except (OSError, ValueError):
        return None


def drop_marker(folder: Path, text: str) -> None:
    """For a caller who knows that the holder of this marker has ended."""
    if read_marker(folder) == text:
        (folder / LOCK_FILE).unlink(missing_ok=True)


def drop_foreign_marker(folder: Path) -> None:
    """For a caller who knows that no other host is writing `folder`."""
    holder = _holder(folder)
    if holder and holder[1] != socket.gethostname():
        (folder / LOCK_FILE).unlink(missing_ok=True)


def _holder(folder: Path) -> tuple[int, str] | None:
    try:
        pid, host = (read_marker(folder) or "").splitlines()[:2]
        return (int(pid), host) if host.isprintable() else None
    except ValueError:
        return None


def _refusal(folder: Path) -> str:
    holder = _holder(folder)
    if holder is None:
        return f"Another command is writing {folder}. Wait for it to end, or stop it."
    host = holder[1].partition("?pidns")[0]  # in a container, filelock adds the process namespace
    return (
        f"Another command is writing {folder}, or was killed while it did: process {holder[0]} on {host}. "
        f"This file system has no locks to tell which. If that process has ended, delete {folder / LOCK_FILE} "
        "and try again."
    )
