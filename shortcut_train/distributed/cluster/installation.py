"""Which shortcut-train is installed on a machine, and how two installations differ.

This file is also sent to the head and run there as a script, against whatever version the head has.
So it imports only the standard library.
"""

import hashlib
import json
import platform
from dataclasses import asdict, dataclass
from importlib import metadata, util
from pathlib import Path

PACKAGE = "shortcut-train"
LIBRARIES = ("ray", "torch", "numpy", "scipy", "qutip")


@dataclass(frozen=True)
class Installation:
    versions: dict[str, str]  # of the package, Python and LIBRARIES
    sources: dict[str, str]  # the SHA-256 of each module, since two checkouts may share a version number

    def mismatch(self, other: "Installation", here: str = "this machine") -> str | None:
        """Why `other` would not run this installation's code, if it would not."""
        ours = self.versions[PACKAGE]
        theirs = other.versions[PACKAGE]
        if not other.sources:
            return f"does not have {PACKAGE}"
        if ours != theirs:
            return f"has {PACKAGE} {theirs}, and {here} has {ours}"
        # `ray up` never deletes, so a node may keep modules that nothing imports any more.
        changed = sorted(name for name, digest in self.sources.items() if other.sources.get(name) != digest)
        if not changed:
            return None
        files = f"{changed[0]} and {len(changed) - 1} more differ" if len(changed) > 1 else f"{changed[0]} differs"
        return f"has another version of {PACKAGE} than {here}: both say {ours}, but {files}"

    def other_libraries(self, other: "Installation") -> list[str]:
        """Describe each version, of Python or of a library, in which `other` differs from this installation."""
        return [
            f"{name} {other.versions[name]} (here {self.versions[name]})"
            for name in ("Python", *LIBRARIES)
            if other.versions[name] != self.versions[name]
        ]


def this_installation() -> Installation:
    versions = {name: _version(name) for name in (PACKAGE, *LIBRARIES)}
    versions["Python"] = ".".join(platform.python_version_tuple()[:2])
    spec = util.find_spec("shortcut_train")
    if spec is None or spec.origin is None:
        return Installation(versions, {})
    root = Path(spec.origin).parent
    sources = {
        path.relative_to(root).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in root.rglob("*.py")
        if not path.name.startswith(".")  # an editor's scratch file
    }
    return Installation(versions, sources)


def _version(distribution: str) -> str:
    try:
        return metadata.version(distribution).partition("+")[0]
    except metadata.PackageNotFoundError:
        return "none"


if __name__ == "__main__":
    print(json.dumps(asdict(this_installation())))
