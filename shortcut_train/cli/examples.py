"""`example`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from shortcut_train.errors import InputError, suggestion

_FOLDER = Path(__file__).parent.parent / "examples"


def example(
    name: Annotated[str | None, Argument(metavar="NAME", help="The starter to print; else all are listed.")] = None,
) -> None:
    """List the starter problems, or print one."""
    starters = {path.stem: path for path in sorted(_FOLDER.iterdir()) if path.suffix in (".toml", ".py")}
    if name is None:
        for stem, path in starters.items():
            summary = path.read_text(encoding="utf-8").partition("\n")[0].strip('#" ')
            print(f"{stem:<17}{path.suffix:<7}{summary}")
        print("\nSave one and run it:  shortcut-train example qubit > qubit.toml && shortcut-train train qubit.toml")
        return
    stem = name.lower().removesuffix(".toml").removesuffix(".py")
    if stem not in starters:
        raise InputError(f"There is no example '{name}'. {suggestion(stem, starters)}")
    print(starters[stem].read_text(encoding="utf-8"), end="")
