"""Small real runs for the tests of the report, and ways to look into what is drawn."""

import html.parser
import json
import shutil

import shortcut_train as st
from shortcut_train.api.runs import plan
from shortcut_train.reporting.drawing.style import house_style
from shortcut_train.reporting.figures.catalogue import plots
from shortcut_train.results.result import Result
from shortcut_train.results.run import load_run
from shortcut_train.results.run_writer import create_run, write_results
from shortcut_train.results.trial_files import pack_result, write_trial
from shortcut_train.trial.defaults import resolve_options

NAMES = ("<script>alert(1)</script>", "$x^$", "_磁场", "W" * 79 + "1")


def make_run(folder, problem, vary=None, **options):
    """A run with no report yet."""
    from shortcut_train.trial.training import run_trial  # torch, which the other tests of this folder do without

    options = resolve_options(problem, **{"episodes": 128, "batch": 32} | options)
    run = create_run(folder, problem, options, plan(problem, vary or {}, options))
    for trial in run.trials:
        write_trial(run.folder(trial), pack_result(run_trial(problem, options, trial)))
    write_results(run := load_run(folder))
    return run


def awkward_problem():
    """Ten levels, a free target, and names that HTML or Matplotlib would read as markup."""
    controls = {
        name: st.Control(operator=[float(level == index) for level in range(10)], initial=0, final=1, bounds=(-5, 5))
        for index, name in enumerate(NAMES, 5)
    }
    baths = [st.Bath(links=[(level, level + 1) for level in range(9)])]
    shape = {"kind": "markov", "beta": 1, "duration": 1, "steps": 2, "target": "free", "minimize": "work"}
    return st.Problem(name=r"_<b>$\frac$", controls=controls, baths=baths, **shape)


def copy_of(run, folder):
    return load_run(shutil.copytree(run.path, folder))


def fail(run, index, message, *, keep_numbers=False):
    """Make one trial a failure: of the replay if it keeps its numbers and files, else before it had any."""
    trial = run.trials[index]
    if keep_numbers:
        file = run.folder(trial) / "result.json"
        file.write_text(json.dumps(json.loads(file.read_text()) | {"status": "failed", "message": message}))
    else:
        write_trial(run.folder(trial), pack_result(Result.failure(trial, message)))


def figure_names(*runs):
    with house_style(""):
        return [plot.name for plot in plots(runs, _no_warning)]


def draw(name, *runs):
    with house_style(""):
        return next(plot for plot in plots(runs, _no_warning) if plot.name == name).draw()


def _no_warning(warning):
    raise AssertionError(warning)


def drawn(panel, gid):
    return [artist for artist in panel.get_children() if artist.get_gid() == gid]


def points(panel, gid, marker=None):
    """The (x, y) of all lines with this id, and with this marker if one is given."""
    lines = [line for line in drawn(panel, gid) if marker in (None, line.get_marker())]
    return [tuple(point) for line in lines for point in line.get_xydata().tolist()]


def legend_texts(drawing):
    return [text.get_text() for legend in drawing.figure.legends for text in legend.get_texts()]


class Page(html.parser.HTMLParser):
    """A report's tags, its text, and its tables as a dictionary for each row."""

    def __init__(self, folder):
        super().__init__()
        self.tags, self.text, self._tables, self._in_cell = [], "", [], False
        self.feed((folder / "report.html").read_text(encoding="utf-8"))
        self.tables = [[dict(zip(rows[0], row, strict=True)) for row in rows[1:]] for rows in self._tables]

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag == "table":
            self._tables.append([])
        elif tag == "tr":
            self._tables[-1].append([])
        self._in_cell |= tag in ("td", "th")

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self._tables[-1][-1].append(data)
