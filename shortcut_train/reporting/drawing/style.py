"""The look of every figure, whatever the user's own Matplotlib settings are."""

from contextlib import AbstractContextManager
from typing import Any

import matplotlib as mpl
import matplotlib.style
import numpy as np
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D

from shortcut_train.reporting.drawing.labels import fonts_for

INK = "#1a1a1a"
GREY = "#666666"
SHADE = "#e4e4e4"
PALE = "#56b4e9"  # for a line that must let a black one show on top of it
ALARM = "#d55e00"
DASHED = (0, (4, 2.5))
DOTTED = (0, (1.2, 1.5))
DASH_DOTTED = (0, (4, 1.5, 1, 1.5))
# Okabe and Ito's colours, which stay apart under every common colour blindness. Their yellow is too pale for lines.
DISTINCT = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000")

_SETTINGS: dict[Any, Any] = {
    "pdf.fonttype": 42,  # TrueType; journals refuse the default, Type 3
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "axes.xmargin": 0.04,
    "axes.ymargin": 0.07,
    "lines.linewidth": 1.5,
    "lines.markeredgewidth": 0.8,
    "lines.scale_dashes": False,
    "legend.fontsize": 7,
    "legend.title_fontsize": 8,
    "legend.frameon": False,
    "legend.borderpad": 0.1,
    "legend.borderaxespad": 0.3,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 1.8,
    "legend.handletextpad": 0.5,
    "legend.labelspacing": 0.4,
    **{f"{axis}tick.{key}": value for axis in "xy" for key, value in (("labelsize", 7), ("direction", "in"))},
    **{f"{axis}tick.major.{key}": value for axis in "xy" for key, value in (("width", 0.6), ("size", 3))},
}


def house_style(names: str) -> AbstractContextManager[None]:
    """Figures must be both made and saved within this. `names` is all the user's text that they may show."""
    with mpl.style.context("default"):
        fonts = fonts_for(names)
    return mpl.style.context(["default", _SETTINGS, {"font.family": fonts}])


def palette(count: int, *, ordered: bool) -> list[str]:
    """Ordered values run from dark to light, which survives colour blindness and grey print."""
    if count <= (2 if ordered else len(DISTINCT)):
        return list(DISTINCT[:count])
    return [to_hex(colour) for colour in mpl.colormaps["viridis"](np.linspace(0.18, 0.9, count))]


def sample(colour: str = GREY, **look: Any) -> Line2D:
    """A line or a marker for a legend."""
    if "marker" in look:
        look["linestyle"] = "none"
    return Line2D([], [], color=colour, **look)
