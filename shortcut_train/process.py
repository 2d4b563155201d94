"""Settings of a whole process: the command's, the driver's or a Ray worker's, and never a user's own Python.

A simulator runs in these processes too, so each setting is undone before it could change what the user's code does.
"""

import atexit
import contextlib
import gc
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any

_RARE_COLLECTIONS = 200_000  # new objects between two garbage collections; Python's own threshold is 700 or 2,000
_undo_collect_seldom = contextlib.ExitStack()


@contextlib.contextmanager
def loading_libraries() -> Iterator[None]:
    """Within this, garbage is collected seldom.

    The libraries make a million lasting objects as they load, and searching those for garbage is slow.
    """
    usual = gc.get_threshold()
    loaded = len(sys.modules)
    if usual[0]:  # 0 means that collection is off, and it stays so
        gc.set_threshold(_RARE_COLLECTIONS)
    try:
        yield
    finally:
        if len(sys.modules) > loaded and not gc.get_freeze_count():
            gc.freeze()  # with the next line, this moves them to the oldest generation without searching them
            gc.unfreeze()
        gc.set_threshold(*usual)


def collect_seldom() -> None:
    """Collect garbage seldom, from now until `collect_as_usual`.

    An exit in that time skips the last collection, and with it some finalisers.
    """
    _undo_collect_seldom.enter_context(loading_libraries())
    atexit.register(gc.freeze)
    _undo_collect_seldom.callback(atexit.unregister, gc.freeze)


def collect_as_usual() -> None:
    _undo_collect_seldom.close()


def handle_sigterm(handler: Callable[[int, FrameType | None], Any]) -> None:
    """Call `handler` on SIGTERM, in this process alone.

    A forked child, such as a worker of a multiprocessing.Pool, simply ends on that signal.
    """
    masks: list[set[Any]] = []

    def block() -> None:
        masks.append(signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM]))

    def unblock() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, masks.pop())

    def in_child() -> None:
        if signal.getsignal(signal.SIGTERM) is handler:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        unblock()

    signal.signal(signal.SIGTERM, handler)
    # It is blocked during the fork, since a pool may end a worker before that has run a line.
    os.register_at_fork(before=block, after_in_parent=unblock, after_in_child=in_child)


def shorten_own_warnings() -> None:
    """This package's warnings become one line. All others keep their file, line and category."""
    usual = warnings.showwarning
    package = Path(__file__).parent

    def show(message: Warning | str, category: type[Warning], filename: str, *more: Any, **named: Any) -> None:
        # `filename` is whatever the stacklevel points at, so the stack must tell who issued it.
        files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe(1)))
        issuer = next((file for file in files if Path(file).stem not in ("warnings", "_py_warnings")), filename)
        if category is UserWarning and Path(issuer).is_relative_to(package):
            print(f"Warning: {message}", file=sys.stderr)
        else:
            usual(message, category, filename, *more, **named)

    warnings.showwarning = show


@contextlib.contextmanager
def without_extras() -> Iterator[None]:
    """Within this, QuTiP and pyarrow do not load the libraries that they could draw or convert with.

    Use it only where no user's code runs.
    """
    _spare_pandas()
    hidden = [name for name in ("matplotlib", "IPython") if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    warnings.filterwarnings("ignore", "matplotlib not found", module="qutip")
    try:
        yield
    finally:
        for name in hidden:
            del sys.modules[name]


class _NoPandas:
    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def _spare_pandas() -> None:
    """Keep pyarrow from loading pandas. It looks for pandas once, when it makes its first array."""
    import pyarrow

    finder = _NoPandas()
    sys.meta_path.insert(0, finder)
    try:
        pyarrow.array([0])
    finally:
        sys.meta_path.remove(finder)
