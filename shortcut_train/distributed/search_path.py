"""Where the driver and the workers look for modules, so that they run just what the command runs."""

import sys
from pathlib import Path

from shortcut_train.user_code.importing import PROBLEM_FOLDERS, is_library_folder


def shared_path() -> list[str]:
    """The command's own path, less the user's working folders unless it has imported from them.

    The driver loads libraries that the command never does, and a stray ray.py must not stand in for one.
    """
    working = {Path.cwd()}
    if not sys.flags.safe_path:
        working.update(_entries()[:1])  # Python puts the script's folder first
    unused = working - _folders_imported_from()
    return [str(entry) for entry in _entries() if entry not in unused]


def _folders_imported_from() -> set[Path]:
    """The folders that hold the top-level modules and packages which this process has imported."""
    folders = set()
    for name, module in list(sys.modules.items()):
        if "." in name or name == "__main__":
            continue
        spec = getattr(module, "__dict__", {}).get("__spec__")
        if spec and spec.has_location:
            folder = Path(spec.origin).parent
            if spec.submodule_search_locations is not None:  # a package, whose origin is its __init__.py
                folder = folder.parent
            folders.add(folder)
    return {folder.resolve() for folder in folders}


def users_folders() -> list[str]:
    """Where a simulator's own modules may lie. A worker looks there last, after its libraries."""
    return [str(entry) for entry in _entries() if not is_library_folder(entry)]


def _entries() -> list[Path]:
    return [Path(entry).resolve() for entry in sys.path if entry not in PROBLEM_FOLDERS]
