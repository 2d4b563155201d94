"""What a protocol does to the system: its state (panel (c) of the paper's figures), and what it dissipates."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from shortcut_train.loading import BUILT_INS
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.validation import Naming
from shortcut_train.physics.systems.quantum.readings import BLOCH
from shortcut_train.reporting.drawing.labels import DISTANCE, OBJECTIVES, literal, with_unit
from shortcut_train.reporting.drawing.sheet import Drawing, Sheet, widen
from shortcut_train.reporting.drawing.style import INK, sample
from shortcut_train.reporting.drawing.traces import Trace, Traces, column, exact_line
from shortcut_train.reporting.selection import has_target
from shortcut_train.results.columns import most_changing
from shortcut_train.results.drawn import is_a_gate_alone
from shortcut_train.results.result import Result

_VISIBLE = 1e-3  # a Bloch component below this would be drawn as a flat line
_EVENLY_MIXED = " A gate has no initial state, so the one drawn begins as an even mixture of the gate's levels."
SAMPLED = " Values at the ends of the steps are joined by straight lines."


def state_columns(traces: Traces, limit: int) -> list[str]:
    """The trajectory's columns that describe the state. Of too many populations, those that change most."""

    def change(name: str) -> float:
        return max(np.ptp(column(trace.best, name)) for trace in traces.drawn)

    names = traces.columns.populations
    if len(names) > 2:
        return most_changing({name: change(name) for name in names}, limit)
    return [name for name in traces.columns.bloch if name != "sigma_y" or change(name) > _VISIBLE] or [names[1]]


def state_label(problem: ControlledProblem, name: str) -> str:
    if name.endswith(("_mean", "_spread")):
        variable, _, moment = name.rpartition("_")
        label, unit = problem.naming(variable)
        return with_unit(Naming(f"{moment} of {label or variable}", unit), "", room=1.1)
    if name in ("mean", "variance"):
        return f"{name} of $x$"
    return f"⟨$σ_{name[-1]}$⟩" if name in BLOCH else f"population $p_{{{name[2:]}}}$"


def _of_a_product(state: str) -> str:
    """No line breaks between a name and its value."""
    return "population of\n" + literal(state.replace(" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}"), room=1.1)


def draw_states(traces: Traces, names: Sequence[str], note: str = "") -> Drawing:
    products = traces.columns.product_states
    labels = [
        _of_a_product(products[name]) if name in products else state_label(traces.problem, name) for name in names
    ]
    as_in_paper = names == ["p_1"] and traces.drawn[0].problem.name in BUILT_INS
    sheet = Sheet(traces.time_label, ["population $p_-$"] if as_in_paper else labels)
    for panel, name in zip(sheet.panels, names, strict=True):
        traces.against_time(sheet, panel, partial(history, name))
        for trace in traces.drawn:
            if trace.exact is not None:
                bloch = trace.exact.bloch
                values = bloch[:, BLOCH.index(name)] if name in BLOCH else (1 - bloch[:, 2]) / 2
                exact_line(sheet, panel, trace, traces.time(trace, trace.exact.times), values)
            if (target := target_of(trace, name)) is not None:
                mark_target(sheet, panel, trace, float(traces.time(trace, np.array(trace.duration))), target)
        widen(panel, 0.05 if name in BLOCH else 1e-4)
    caption = "The state under the delivered protocol."
    if as_in_paper:
        caption += " p₋ is the population of the level that is the lower for λ > 0."
    elif names[0] in products:
        caption += " Each subsystem is named with its n, z, m or level."
    elif names[0] not in BLOCH:
        caption += " States are numbered from 0, in the basis in which the problem is written."
    return traces.finish(sheet, caption + about_the_start(traces) + SAMPLED + note)


def about_the_start(traces: Traces) -> str:
    """A sentence for the caption, if the state that is drawn is none of the user's choice."""
    return _EVENLY_MIXED if is_a_gate_alone(traces.problem) else ""


def draw_dissipation(traces: Traces) -> Drawing:
    if traces.columns.running_total == "cost":
        panels = {"cost": "mean cost so far"}
        caption = "The simulator's mean cost so far, the end's cost included."
    elif traces.columns.running_total == "work":
        panels = {"work": with_unit(Naming(unit=traces.problem.naming("work").unit), "mean work so far")}
        caption = "The mean work so far. The last point has the final jump too."
    else:
        panels = {"entropy_production": OBJECTIVES["entropy_production"]}
        caption = "The entropy produced up to each time."
        if all(map(has_target, traces.runs)):
            panels["distance"] = DISTANCE
            caption = "(a) The entropy produced up to each time. (b) The distance that remains to the target."
    sheet = Sheet(traces.time_label, list(panels.values()))
    for panel, name in zip(sheet.panels, panels, strict=True):
        traces.against_time(sheet, panel, partial(history, name))
        widen(panel, 0.0 if name in ("cost", "work") else 1e-6)
    return traces.finish(sheet, caption + SAMPLED)


def history(name: str, result: Result) -> tuple[Array, Array]:
    return column(result, "t"), column(result, name)


def target_of(trace: Trace, name: str) -> float | None:
    return float(trace.target[name]) if trace.target else None


def mark_target(sheet: Sheet, panel: Axes, trace: Trace, x: float, y: float) -> None:
    panel.plot(x, y, "*", color=trace.colour, markersize=6.5, mec=INK, mew=0.3, zorder=5, gid="target")
    sheet.key["target"] = sample(marker="*", markersize=6.5, mec=INK, mew=0.3)
