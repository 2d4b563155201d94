"""Making a problem's module importable in the processes that its simulator starts.

With the start methods `spawn` and `forkserver`, a child imports the module of each function that it is sent. A
problem's module has a name that no file has, so a small file of that name is put on sys.path, which the child inherits.
"""

import contextlib
import hashlib
import multiprocessing
import sys
from pathlib import Path
from typing import Any

from shortcut_train.user_code.importing import PROBLEM_FOLDERS, Neighbours
from shortcut_train.user_code.placing import own_store, write_folder

_folders: dict[str, str] = {}  # for each module's name, the entry of sys.path that holds its file


def offer_to_children(name: str, store: Path | None, code: bytes, file: str, placed: Path, beside: list[str]) -> None:
    """Let child processes import the module `name`, by a small file on sys.path that runs `code`.

    `file` is the name that tracebacks give to `code`, and `placed` is its `__file__`.
    """
    arguments = code, file, str(placed), beside
    text = f"__import__('importlib').import_module({__name__!r}).run_in_child(globals(), *{arguments!r})".encode()
    with contextlib.suppress(OSError):  # most simulators start no process, and must run without a writable folder
        folder = (store or own_store()) / hashlib.sha256(text).hexdigest()[:24]
        if not folder.exists():
            write_folder(folder, {f"{name}.py": text})
        if _folders.get(name) in sys.path:
            sys.path.remove(_folders[name])
        _folders[name] = str(folder)
        sys.path.append(_folders[name])
        PROBLEM_FOLDERS.add(_folders[name])


def run_in_child(namespace: dict[str, Any], code: bytes, file: str, placed: str, beside: list[str]) -> None:
    """Run a problem's `code` as the module whose globals are `namespace`. The file of `offer_to_children` calls it."""
    neighbours = Neighbours(Path(placed).parent, beside)
    namespace.update(__file__=placed, __builtins__=neighbours.builtins)
    # A problem's file is never `__main__`, so it cannot guard a call of `set_start_method` as a script would.
    method = multiprocessing.get_start_method(allow_none=True)
    multiprocessing.set_start_method(None, force=True)
    with contextlib.redirect_stdout(sys.stderr), neighbours.in_force():
        exec(compile(code, file, "exec", dont_inherit=True), namespace)
    multiprocessing.set_start_method(method, force=True)
