"""report.html and figures/. The page is written even if no figure can be."""

import base64
import re
import struct
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import jinja2

from shortcut_train.reporting.forks import shared_out
from shortcut_train.reporting.selection import run_names
from shortcut_train.reporting.table import answer_of
from shortcut_train.results.atomic import write_bytes
from shortcut_train.results.run import Run

REPORT_FILE = "report.html"
FIGURES = "figures"
_NAMES = (
    "optimum map front tradeoff protocols uncertainty rule episodes states moments trajectories work heats loop "
    "density distribution by-index bloch members dissipation learning excess-work plane information"
)
# Only these are ever deleted: the user may keep files of their own beside them.
_OWN_FILE = re.compile(rf"(run\d+-)?({_NAMES.replace(' ', '|')})(-part\d+)?\.(png|pdf)")


@dataclass(frozen=True)
class _Picture:
    name: str
    title: str
    caption: str
    png: bytes

    @property
    def address(self) -> str:
        return f"data:image/png;base64,{base64.b64encode(self.png).decode()}"

    @property
    def size(self) -> tuple[int, int]:
        """The width and the height in pixels, from the PNG's header."""
        return struct.unpack(">II", self.png[16:24])


@dataclass
class _Gallery:
    sections: dict[str, list[_Picture]] = field(default_factory=lambda: defaultdict(list))
    warnings: list[str] = field(default_factory=list)


def write_report(runs: list[Run], folder: Path, processes: int = 1) -> list[str]:
    """Write the page and its figures into `folder`. Returns a warning for each thing that could not be drawn.

    More than one of `processes` forks this one.
    """
    gallery = _Gallery()
    try:
        _draw(runs, folder / FIGURES, gallery, processes)
    except Exception as error:
        gallery.warnings.append(f"The figures could not be drawn ({_cause(error)}).")
    write_bytes(folder / REPORT_FILE, _page(runs, gallery).encode(errors="replace"))
    current = {picture.name for pictures in gallery.sections.values() for picture in pictures}
    for file in (folder / FIGURES).glob("*"):
        if _OWN_FILE.fullmatch(file.name) and file.stem not in current and file.is_file():
            file.unlink(missing_ok=True)
    return gallery.warnings


def _own_words(run: Run) -> list[str]:
    """The user's text that figures may show, for which fonts must be found."""
    problem = run.problem
    columns = run.columns
    names = [*problem.controls, *columns.variables, *columns.quantities, "t", "objective"]
    namings = [*map(problem.naming, names), *problem.observation_namings]
    return [*names, *(text for naming in namings for text in naming if text)]


def _draw(runs: list[Run], folder: Path, gallery: _Gallery, processes: int) -> None:
    # Imported here, so that a broken Matplotlib costs the figures and not the page.
    from shortcut_train.reporting.drawing.style import house_style
    from shortcut_train.reporting.figures.catalogue import Plot, plots

    def picture_of(plot: Plot) -> _Picture | str:
        try:
            drawing = plot.draw()
            files = drawing.encode()
            for suffix, data in files.items():
                write_bytes(folder / f"{plot.name}.{suffix}", data, durable=False)
        except Exception as error:
            return f"The figure '{plot.name}' could not be drawn ({_cause(error)})."
        return _Picture(plot.name, plot.title, drawing.caption, files["png"])

    names = "".join([*run_names(runs), *(text for run in runs for text in _own_words(run))])
    with house_style(names):
        wanted = list(plots(runs, gallery.warnings.append))
        pictures = shared_out([partial(picture_of, plot) for plot in wanted], processes)
    for plot, picture in zip(wanted, pictures, strict=True):
        if isinstance(picture, str):
            gallery.warnings.append(picture)
        else:
            gallery.sections[plot.section].append(picture)


def _cause(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())


def _page(runs: list[Run], gallery: _Gallery) -> str:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    names = run_names(runs)
    return templates.get_template("report.html.j2").render(
        title=" · ".join(names),
        runs=[(name, _goal(run), answer_of(run)) for name, run in zip(names, runs, strict=True)],
        sections=gallery.sections,
        warnings=gallery.warnings,
        folder=FIGURES,
    )


def _goal(run: Run) -> str:
    return f"{'Largest' if run.problem.maximised else 'Least'} {run.columns.objective.replace('_', ' ')}"
