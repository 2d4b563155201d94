"""Which figures a report has, and what they are called."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from shortcut_train.reporting.drawing.series import comparisons
from shortcut_train.reporting.drawing.sheet import Drawing
from shortcut_train.reporting.drawing.style import DISTINCT
from shortcut_train.reporting.drawing.traces import Trace, Traces
from shortcut_train.reporting.figures.bloch import draw_bloch
from shortcut_train.reporting.figures.cycle import draw_front, draw_heats, front_of
from shortcut_train.reporting.figures.density import draw_density
from shortcut_train.reporting.figures.feedback import draw_episodes, draw_rule, draw_stationary_rule
from shortcut_train.reporting.figures.grid_map import draw_map
from shortcut_train.reporting.figures.information import draw_information, rows_with_a_bound
from shortcut_train.reporting.figures.learning import draw_learning
from shortcut_train.reporting.figures.members import draw_members
from shortcut_train.reporting.figures.network import draw_by_index, draw_distribution, has_column
from shortcut_train.reporting.figures.optimum import draw_optimum
from shortcut_train.reporting.figures.phase_space import draw_moments, draw_trajectories, draw_work, has_histogram
from shortcut_train.reporting.figures.protocols import draw_protocols, draw_uncertainty
from shortcut_train.reporting.figures.regimes import regime_of
from shortcut_train.reporting.figures.slow_driving import (
    draw_excess_work,
    draw_plane,
    plane_of,
    rows_against_the_duration,
)
from shortcut_train.reporting.figures.states import draw_dissipation, draw_states, state_columns
from shortcut_train.reporting.figures.trade_off import draw_trade_off, trade_off_of
from shortcut_train.reporting.selection import evenly, has_target, points_of, run_names, varied
from shortcut_train.results.run import Run

MAX_PANELS = 4  # in one figure
MAX_CONTROLS = 24
MAX_POPULATIONS = 8
MAX_PRODUCT_STATES = 4  # fewer, since the subsystems' means say more
MAX_VARIABLES = 6
MAX_ALONE = 3  # points of a sweep that get a figure to themselves


@dataclass(frozen=True)
class Plot:
    """A figure yet to be drawn. `name` is the stem of its files, and `section` its heading on the page."""

    name: str
    title: str
    section: str
    draw: Callable[[], Drawing]


def plots(runs: Sequence[Run], warn: Callable[[str], None]) -> Iterator[Plot]:
    """To be used within `house_style`."""
    several = len(runs) > 1
    names = run_names(runs)
    answered = {name: run for name, run in zip(names, runs, strict=True) if any(p.answered for p in points_of(run))}
    shared = "The runs together" if several else "Figures"
    # One trial of a simulator or a formula is one number with nothing to compare it to, and the table has it.
    lone = len(runs) == len(runs[0].trials) == 1 and runs[0].columns.objective in ("cost", "objective")
    for index, comparison in enumerate([] if lone else comparisons(answered)):
        title = "Cost and distance" if any(map(has_target, comparison.runs.values())) else "Cost"
        title = "Objective" if next(iter(comparison.runs.values())).problem.has_formula else title
        yield Plot(_part("optimum", index), title, shared, partial(draw_optimum, comparison, named=several))
    together = len(answered) > 1 and _fit_together(list(answered.values()))
    if together:
        yield from _of_trials(Traces(list(answered.values()), warn), "", shared)
    for name, run in answered.items():
        prefix, section = (f"run{names.index(name) + 1}-", name) if several else ("", shared)
        if front := front_of(run):
            yield Plot(f"{prefix}front", "Power and efficiency", section, partial(draw_front, run, *front))
        if rows := rows_with_a_bound(run):
            yield Plot(f"{prefix}information", "Power and information", section, partial(draw_information, run, rows))
        if rows := trade_off_of(run):
            yield Plot(f"{prefix}tradeoff", "The trade-off", section, partial(draw_trade_off, run, rows))
        if rows := rows_against_the_duration(run):
            yield Plot(f"{prefix}excess-work", "Beside the ramp", section, partial(draw_excess_work, run, rows))
        if len(varied(run)) == 2:
            yield Plot(f"{prefix}map", "Cost over the grid", section, partial(draw_map, run))
        if not together:
            yield from _of_trials(Traces([run], warn), prefix, section)


def _fit_together(runs: Sequence[Run]) -> bool:
    """Whether the runs need the same panels, and have few enough points for each to get a distinct colour."""
    shapes = {
        (
            *run.problem.controls,
            run.columns.populations,
            run.columns.population_labels,
            run.columns.bloch,
            run.columns.density,
            run.columns.variables,
            run.columns.heats,
            run.columns.uncertain,
            run.columns.running_total,
            run.columns.stationary,
        )
        for run in runs
    }
    return len(shapes) == 1 and sum(len(points_of(run)) for run in runs) <= len(DISTINCT)


def _of_trials(traces: Traces, prefix: str, section: str) -> Iterator[Plot]:
    if not traces.drawn:
        return
    problem = traces.drawn[0].problem
    columns = traces.columns

    def plot(name: str, title: str, draw: Callable[..., Drawing], *arguments: object) -> Plot:
        return Plot(prefix + name, title, section, partial(draw, traces, *arguments))

    controls = list(problem.controls)
    note = f" Drawn are the first {MAX_CONTROLS} of {len(controls)} controls." if len(controls) > MAX_CONTROLS else ""
    watching = [trace for trace in traces.drawn if trace.best.policy]
    for index, trace in enumerate(evenly(watching, MAX_ALONE)):
        yield plot(
            _part("rule", index), "The feedback rule", draw_stationary_rule if columns.stationary else draw_rule, trace
        )
        yield plot(_part("episodes", index), "Sample episodes", draw_episodes, trace)
    if columns.stationary:  # nothing else changes in time
        yield plot("learning", "Learning", draw_learning)
        return
    if watching:
        note += " Under feedback these are the means over the episodes, and not the controller."
    for index, part in enumerate(_in_parts(controls[:MAX_CONTROLS])):
        yield plot(_part("protocols", index), "Mean controls" if watching else "Protocols", draw_protocols, part, note)
    if response := plane_of(traces):
        yield plot("plane", "The plane of the controls", draw_plane, response)
    noisy = all(run.system.method.sampled and not run.system.method.refinable for run in traces.runs)
    for index, trace in enumerate(
        evenly([drawn for drawn in traces.drawn if noisy and len(drawn.results) > 1], MAX_ALONE)
    ):
        yield plot(
            _part("uncertainty", index), "Uncertainty of the protocol", draw_uncertainty, trace, controls[:MAX_PANELS]
        )
    variables = list(columns.variables[:MAX_VARIABLES])
    count = len(columns.variables)
    note = f" Drawn are the first {MAX_VARIABLES} of {count} variables." if count > MAX_VARIABLES else ""
    for index, first in enumerate(range(0, len(variables), 2)):
        yield plot(_part("moments", index), "Means and spreads", draw_moments, variables[first : first + 2], note)
    if levels := len(columns.populations):
        most = MAX_PRODUCT_STATES if columns.population_labels else MAX_POPULATIONS
        note = f" Drawn are the {most} of {levels} populations that change most." if levels > most else ""
        for index, part in enumerate(_in_parts(state_columns(traces, most))):
            yield plot(_part("states", index), "States", draw_states, part, note)
    for index, trace in enumerate(evenly(traces.drawn, MAX_ALONE) if columns.sampled else ()):
        yield plot(
            _part("trajectories", index), "Sample trajectories", draw_trajectories, trace, variables[:MAX_PANELS]
        )
    for index, pair in enumerate(_with_column(traces, columns.distributed, "distribution")):
        yield plot(_part("distribution", index), "Distribution", draw_distribution, *pair)
    for index, pair in enumerate(_with_column(traces, columns.indexed[:MAX_PANELS], "by_index")):
        yield plot(_part("by-index", index), "Means by index", draw_by_index, *pair)
    if any(map(has_histogram, traces.drawn)):
        yield plot("work", "Distribution of the work", draw_work)
    for index, part in enumerate(_in_parts(list(columns.heats))):
        yield plot(_part("heats", index), "Heat from each bath", draw_heats, part)
    for name, title, draw in regime_of(columns).figures:
        yield plot(name, title, draw, controls[:MAX_PANELS])
    if columns.density:
        for index, trace in enumerate(evenly(traces.drawn, MAX_ALONE)):
            yield plot(_part("density", index), "Density and potential", draw_density, trace)
    if columns.bloch:
        yield plot("bloch", "Bloch disc", draw_bloch)
    if columns.uncertain:
        yield plot("members", "The members of the ensemble", draw_members)
    if columns.running_total:
        titles = {"cost": "Cost over time", "work": "Work over time", "entropy_production": "Dissipation"}
        yield plot("dissipation", titles[columns.running_total], draw_dissipation)
    if any(trace.best.learning_curve for trace in traces.drawn):
        yield plot("learning", "Learning", draw_learning)


def _with_column(traces: Traces, names: Sequence[str], suffix: str) -> list[tuple[Trace, str]]:
    """A few of the trials, each with those of the variables for which it has the column with that `suffix`."""
    pairs = itertools.product(evenly(traces.drawn, MAX_ALONE), names)
    return [(trace, name) for trace, name in pairs if has_column(trace, f"{name}_{suffix}")]


def _in_parts(names: list[str]) -> list[list[str]]:
    """As few parts as the limit on panels allows, of about equal size."""
    count = max(1, -(-len(names) // MAX_PANELS))
    size = max(1, -(-len(names) // count))
    return [names[first : first + size] for first in range(0, len(names), size)]


def _part(name: str, index: int) -> str:
    return f"{name}-part{index + 1}" if index else name
