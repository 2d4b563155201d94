"""Ending a user's code as Python's own exit would, in a process that is going to be killed."""

import atexit
import contextlib
import gc
import io

from shortcut_train.user_code.running import unload_modules


def finalise() -> None:
    """Runs the exit handlers, flushes all open files, and calls the finalisers of the problem's objects.

    The caller must have let go of the problem.
    """
    atexit._run_exitfuncs()
    # Held until the end, since other finalisers may write to them.
    files = [found for found in gc.get_objects() if issubclass(type(found), io.IOBase)]
    _flush(files)
    modules = unload_modules()
    gc.collect()
    for reference in modules:
        module = reference()
        if module is not None:  # something still holds it, so its objects are let go by force
            vars(module).clear()
    gc.collect()
    _flush(files)


def _flush(files: list[io.IOBase]) -> None:
    for file in files:
        with contextlib.suppress(Exception):
            file.flush()
