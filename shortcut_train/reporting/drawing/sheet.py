"""A figure one journal column wide: panels above each other, colours named on top and symbols below."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_lowercase
from typing import Literal

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator, NullLocator, ScalarFormatter

from shortcut_train.reporting.drawing.fonts import lean_fonts

WIDTH = 3.4  # inches
DPI = 300
_KEY_ORDER = ("refined", "delivered", "policy alone", "target missed", "exact", "lower bound")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

Entries = Sequence[tuple[str, Artist]]


@dataclass(frozen=True)
class Drawing:
    figure: Figure
    caption: str

    def encode(self) -> dict[str, bytes]:
        """The file's bytes for each suffix. With no date in them, the same run gives the same files."""
        png = io.BytesIO()
        pdf = io.BytesIO()
        self.figure.savefig(png, format="png", pil_kwargs={"compress_level": 3})
        with lean_fonts():
            self.figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        return {"png": png.getvalue(), "pdf": pdf.getvalue()}


class Sheet:
    """Draw on `panels`, put what the symbols mean into `key`, and call `finish`."""

    def __init__(
        self, x_label: str, y_labels: Sequence[str], panel_height: float | None = None, *, share_x: bool = True
    ) -> None:
        count = len(y_labels)
        height = 0.4 + count * (panel_height or {1: 2.4, 2: 1.65}.get(count, 1.3))
        self.figure = Figure(figsize=(WIDTH, height), dpi=DPI)
        FigureCanvasAgg(self.figure)
        self.panels: list[Axes] = list(self.figure.subplots(count, sharex=share_x, squeeze=False)[:, 0])
        self.key: dict[str, Artist] = {}
        for letter, panel, label in zip(ascii_lowercase, self.panels, y_labels, strict=False):
            panel.set_ylabel(label)
            panel.set_title(f"({letter})" if count > 1 else "", loc="left", y=1, pad=4, fontweight="bold")
            panel.xaxis.set_major_locator(MaxNLocator(6 if share_x else 5, steps=[1, 2, 5, 10]))
            panel.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3))
        self._x_axes = [panel.xaxis for panel in (self.panels[-1:] if share_x else self.panels)]
        for axis in self._x_axes:
            axis.set_label_text(x_label)

    def finish(self, caption: str, colours: Entries = (), title: str = "") -> Drawing:
        for axis in (*self._x_axes, *(panel.yaxis for panel in self.panels)):
            tidy(axis)
        self._legend(colours, title, "outside upper center")
        key = sorted(self.key.items(), key=lambda entry: (*_KEY_ORDER, entry[0]).index(entry[0]))
        self._legend(key, "", "outside lower center")
        self.figure.align_ylabels(self.panels)
        # Run once by hand: an engine that belonged to the figure would run again for each format.
        ConstrainedLayoutEngine(h_pad=0.03, w_pad=0.05, hspace=0).execute(self.figure)
        return Drawing(self.figure, caption)

    def _legend(
        self, entries: Entries, title: str, place: Literal["outside upper center", "outside lower center"]
    ) -> None:
        """In the fewest rows that fit. The figure grows by the legend's height, so the panels keep theirs."""
        if not entries:
            return
        for columns in sorted({math.ceil(len(entries) / rows) for rows in range(1, len(entries) + 1)}, reverse=True):
            if columns > 1 and sum(5 + len(label) for label, _ in entries[:columns]) > 90:
                continue  # too wide by far, and measuring is slow
            # A legend fills its columns first, and a reader takes its rows first.
            labels, handles = zip(
                *(entry for first in range(columns) for entry in entries[first::columns]), strict=True
            )
            legend = self.figure.legend(handles, labels, loc=place, ncols=columns, title=title or None)
            box = legend.get_window_extent()
            if columns == 1 or box.width <= (WIDTH - 0.1) * DPI:
                self.figure.set_figheight(self.figure.get_figheight() + box.height / DPI + 0.06)
                return
            legend.remove()


def tidy(axis: Axis) -> None:
    """Move a common power of ten into the label: in the axis's corner it is easily missed, and collides."""
    low, high = axis.get_view_interval()
    formatter = axis.get_major_formatter()
    if axis.get_scale() == "log":
        _log_ticks(axis, low, high)
    if not isinstance(formatter, ScalarFormatter):
        return
    power = math.floor(math.log10(max(abs(low), abs(high))))
    if -3 <= power <= 3:
        formatter.set_scientific(False)
    else:
        formatter.set_powerlimits((power, power))
        axis.get_offset_text().set_visible(False)
        axis.label.set_text(f"{axis.label.get_text()} (×10{str(power).translate(_SUPERSCRIPTS)})")
    if axis.axis_name == "x" and high - low < 0.01 * abs(high):  # type: ignore[attr-defined]
        axis.set_major_locator(MaxNLocator(3))  # the labels are long


def widen(panel: Axes, least: float) -> None:
    """Show a range of at least `least`, so that rounding noise is not blown up to look like structure."""
    low, high = panel.get_ylim()
    if high - low < least:
        panel.set_ylim((low + high - least) / 2, (low + high + least) / 2)


def _log_ticks(axis: Axis, low: float, high: float) -> None:
    """At most six ticks, in plain text: Matplotlib's own labels are mathematics, which is slow to set."""
    first = math.ceil(math.log10(low))
    last = math.floor(math.log10(high))
    if last - first >= 2:
        stride = math.ceil((last - first + 1) / 6)
        powers = [power for power in range(first, last + 1) if power % stride == 0]
        axis.set_ticks([10.0**p for p in powers], [f"10{str(p).translate(_SUPERSCRIPTS)}" for p in powers])
    else:
        ticks = [t for p in range(first - 1, last + 1) for m in (1, 3) if low <= (t := m * 10.0**p) <= high]
        axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
    axis.set_minor_locator(NullLocator())
