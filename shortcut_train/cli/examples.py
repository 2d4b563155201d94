"""`example`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from shortcut_train.errors import InputError, suggestion

_FOLDER = Path(__file__).parent.parent / "examples"


def example(
    name: Annotated[str | None, Argument(metavar="NAME", help="The example to print; else all are listed.")] = None,
) -> None:
    """List the starter problems and those of the gallery, or print one."""
    starters = _problems_in(_FOLDER)
    gallery = _problems_in(_FOLDER / "gallery")
    examples = starters + gallery
    if name is None:
        width = max(len(path.stem) for path in examples) + 2
        print(_listing(starters, width), "\nThe gallery's problems:", _listing(gallery, width), sep="\n")
        print("\nSave one and run it:  shortcut-train example qubit > qubit.toml && shortcut-train train qubit.toml")
        return
    stem = name.lower().removesuffix(".toml").removesuffix(".py")
    if not (found := [path for path in examples if path.stem == stem]):
        raise InputError(f"There is no example '{name}'. {suggestion(stem, [path.stem for path in examples])}")
    # One problem may be both a problem file and a simulator, and the suffix then chooses.
    chosen = next((path for path in found if path.name == name.lower()), found[0])
    print(chosen.read_text(encoding="utf-8"), end="")


def _problems_in(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.iterdir()) if path.suffix in (".toml", ".py")]


def _listing(examples: list[Path], width: int) -> str:
    return "\n".join(f"{path.stem:<{width}}{path.suffix:<7}{_summary(path)}" for path in examples)


def _summary(example: Path) -> str:
    return example.read_text(encoding="utf-8").partition("\n")[0].strip('#" ')
