"""How the figures of a cycle differ from those of a protocol with two ends."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from shortcut_train.physics.control.columns import Columns
from shortcut_train.reporting.drawing.sheet import Drawing
from shortcut_train.reporting.drawing.traces import Traces
from shortcut_train.reporting.figures.cycle import draw_loop


@dataclass(frozen=True)
class Regime:
    noun: str  # what a caption calls the result
    about_the_ends: str  # a sentence for the figure of the controls
    # Further figures of the controls, each with the name of its file, its title, and what draws it.
    figures: tuple[tuple[str, str, Callable[[Traces, Sequence[str]], Drawing]], ...] = ()


_TWO_ENDS = Regime("protocol", "Jumps from and to its end values take no time.")
_CYCLE = Regime("cycle", "One period is drawn.", (("loop", "The cycle as a loop", draw_loop),))


def regime_of(columns: Columns) -> Regime:
    if not columns.cyclic:
        return _TWO_ENDS
    has_a_state = columns.density or columns.variables or columns.populations
    return _CYCLE if has_a_state else replace(_CYCLE, figures=())
