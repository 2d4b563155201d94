"""Text in figures. A name from the user is never read as mathematics, and never drawn as empty boxes."""

import textwrap
from collections.abc import Iterable, Sequence
from functools import cache

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.textpath import text_to_path

from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.validation import Naming

FONT = "DejaVu Sans"  # ships with Matplotlib, so figures look the same everywhere
OBJECTIVES = {
    "entropy_production": "entropy production Σ",
    "work": "work $W$",
    "cost": "mean cost",
    "objective": "objective",
}
DISTANCE = "distance Δ$d$"

_GREEK = {"lambda": "λ", "epsilon": "ε"}
_SYMBOLS = {
    "beta": "$β$",
    "duration": "$τ$",
    **{name: f"${letter}$" for name, letter in _GREEK.items()},
    **{f"{name}_{end}": rf"${letter}_\mathrm{{{end}}}$" for name, letter in _GREEK.items() for end in "if"},
}
_MAX_LINES = 5


def literal(name: str, room: float = 2.5) -> str:
    """`name` in lines of at most `room` inches. A character that no installed font has is spelled by its code."""
    fonts = [_characters(family) for family in mpl.rcParams["font.family"]]
    shown = "".join(c if any(ord(c) in font for font in fonts) else f"[U+{ord(c):04X}] " for c in name).rstrip()
    for width in range(int(20 * room), 4, -2):
        lines = textwrap.wrap(shown, width)
        if len(lines) > _MAX_LINES:
            lines = [*lines[: _MAX_LINES - 1], "…" + shown[1 - width :]]  # names tend to differ at their ends
        if all(_inches(line) <= room for line in lines):
            break
    return "\n".join(lines).replace("$", r"\$")


def _inches(line: str) -> float:
    return text_to_path.get_text_width_height_descent(line, font_manager.FontProperties(), ismath=False)[0] / 72


def symbols(names: Sequence[str], room: float = 2.5) -> str:
    """The paper's symbols for these parameters or controls, if all have one."""
    if all(name in _SYMBOLS for name in names):
        return ", ".join(_SYMBOLS[name] for name in names)
    return literal(", ".join(names), room)


def axis_label(problem: ControlledProblem, name: str, room: float = 2.5, usual: str | None = None) -> str:
    """For what has this `name` in the problem: the user's label or else the `usual` one, and any unit."""
    return with_unit(problem.naming(name), usual or symbols([name], room), room)


def with_unit(naming: Naming, usual: str, room: float = 2.5) -> str:
    label = literal(naming.label, room) if naming.label else usual
    if not naming.unit:
        return label
    unit = literal(f"({naming.unit})", room)
    return (
        f"{label} {unit}"
        if _inches(f"{label.rpartition(chr(10))[2]} {unit}".replace("$", "")) <= room
        else f"{label}\n{unit}"
    )


def legend_title(problem: ControlledProblem, names: Sequence[str]) -> str:
    return axis_label(problem, names[0]) if len(names) == 1 else symbols(names)


def time_label(problem: ControlledProblem, room: float = 2.5) -> str:
    return axis_label(problem, "t", room, "time $t$")


def objective_label(problem: ControlledProblem, objective: str, room: float = 1.6) -> str:
    return axis_label(problem, "objective", room, OBJECTIVES[objective])


def numbers(values: Iterable[float], among: Iterable[Iterable[float]] = ()) -> str:
    """Values with as many digits as it takes to tell apart those of `among`."""
    others = {tuple(other) for other in among}
    digits = next((n for n in range(4, 17) if len({_joined(other, n) for other in others}) == len(others)), 17)
    text = _joined(values, digits)
    return f"({text})" if "," in text else text


def _joined(values: Iterable[float], digits: int) -> str:
    text = ", ".join(f"{value:.{digits}g}" for value in values)
    return text.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-").replace("-", "−")


def fonts_for(text: str) -> list[str]:
    """The usual font, then any installed ones that have the characters it lacks."""
    families = [FONT]
    missing = {ord(c) for c in text if c.isprintable()} - _characters(FONT)
    upright = {font.name for font in font_manager.fontManager.ttflist if font.style == "normal" and font.weight == 400}
    for family in sorted(upright):
        if missing and not family.startswith(("Last Resort", ".")) and (found := missing & _characters(family)):
            families.append(family)
            missing -= found
    return families


@cache
def _characters(family: str) -> frozenset[int]:
    try:
        file = font_manager.findfont(font_manager.FontProperties(family=[family]), fallback_to_default=False)
        return frozenset(font_manager.get_font(file).get_charmap())
    except (OSError, RuntimeError, ValueError):  # a font that was removed, or that FreeType cannot scale
        return frozenset()
