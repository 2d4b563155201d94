"""What theory knows, drawn behind the trials: the exact curve, the bound, and the range out of reach."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from shortcut_train.physics.arrays import Array
from shortcut_train.reporting.drawing.known import Known
from shortcut_train.reporting.drawing.series import SEED, Series
from shortcut_train.reporting.drawing.sheet import Sheet, widen
from shortcut_train.reporting.drawing.style import DASHED, DOTTED, GREY, INK, SHADE, sample

_STRIP = 0.035  # of the panel's height
Theories = Sequence[tuple[str, Known]]  # with their colours


def draw_theory(sheet: Sheet, series: Sequence[Series], axis: str, grid: Array) -> None:
    """Also settles the range of the first panel, which must hold the trials already."""
    top = sheet.panels[0]
    places = sorted({x for line in series for x in line.rows})
    one_problem = all(line.run.problem == series[0].run.problem and line.fixed == series[0].fixed for line in series)
    theories = [(INK if one_problem else line.colour, known) for line in series if (known := line.known(axis, grid))]
    theories = theories[:1] if one_problem else theories
    for _, known in theories:
        # A curve soars near the unreachable range, so only its values at the trials have a say in the scale.
        shown = np.isin(known.x, places) if axis != SEED and len(places) > 1 else slice(None)
        top.update_datalim(np.column_stack([known.x[shown], known.bound[shown]]))
    top.autoscale(axis="y")
    widen(top, 2e-3 * np.abs(top.get_ylim()).max())
    top.set_autoscaley_on(False)
    for colour, known in theories:
        _draw_curves(sheet, top, colour, known)

    ranges = [known.unreachable for _, known in theories]
    complete = len(theories) == (1 if one_problem else len(series))
    if complete and all(_alike(other, ranges[0], 1e-3 * np.ptp(grid)) for other in ranges):
        for left, right in ranges[0]:
            for panel in sheet.panels:
                panel.axvspan(left, right, color=SHADE, linewidth=0, zorder=0, gid="unreachable")
            sheet.key["unreachable"] = Patch(color=SHADE, linewidth=0)
    elif strips := [(colour, known) for colour, known in theories if known.unreachable]:
        _draw_strips(sheet, top, strips)


def _draw_curves(sheet: Sheet, panel: Axes, colour: str, known: Known) -> None:
    # The bound takes over where the exact curve ends, and shares that point with it.
    inexact = np.pad(np.isnan(known.exact) & ~np.isnan(known.bound), 1)
    bound = np.where(inexact[:-2] | inexact[1:-1] | inexact[2:], known.bound, np.nan)
    for name, values, style in (("exact", known.exact, DASHED), ("lower bound", bound, DOTTED)):
        if np.any(values <= panel.get_ylim()[1]):
            panel.plot(known.x, values, color=colour, linewidth=0.8, linestyle=style, gid=name)
            sheet.key[name] = sample(INK, linewidth=0.8, linestyle=style)


def _alike(first: list[tuple[float, float]], second: list[tuple[float, float]], tolerance: float) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=0, atol=tolerance)


def _draw_strips(sheet: Sheet, panel: Axes, strips: Theories) -> None:
    """Each series has its own unreachable range, shown along the top, in room made for it."""
    scale = panel.yaxis.get_transform()
    height = min(_STRIP, 0.3 / len(strips))
    low, high = scale.transform(np.array(panel.get_ylim()))
    panel.set_ylim(*scale.inverted().transform(np.array([low, low + (high - low) / (1 - height * len(strips))])))
    for index, (colour, known) in enumerate(strips):
        for left, right in known.unreachable:
            heights = 1 - height * (index + 1), 1 - height * index
            panel.axvspan(left, right, *heights, color=colour, alpha=0.5, linewidth=0, gid="unreachable")
    sheet.key["unreachable (strips)"] = Patch(color=GREY, alpha=0.5, linewidth=0)
