"""A feedback policy: its rule, and some episodes under it."""

from itertools import product

import numpy as np
from matplotlib import colormaps

from shortcut_train.physics.control.rule import Rule
from shortcut_train.reporting.drawing.labels import axis_label, time_label, with_unit
from shortcut_train.reporting.drawing.sheet import Drawing, Sheet
from shortcut_train.reporting.drawing.style import DISTINCT, sample
from shortcut_train.reporting.drawing.traces import Trace, Traces, column
from shortcut_train.reporting.selection import evenly

_TIMES = 5
_EPISODES = 3
_PANELS = 4
_FEW_VALUES = 8  # an observation with no more than these is taken to be discrete


def draw_rule(traces: Traces, trace: Trace) -> Drawing:
    rule = _rule_of(trace)
    controls = list(trace.problem.controls)
    size = len(rule.scale)
    pairs = list(product(range(min(size, _PANELS)), range(len(controls))))[:_PANELS]
    sheet = Sheet("", [axis_label(trace.problem, controls[control], 1.1) for _, control in pairs], share_x=False)
    steps = evenly(range(len(rule.offset)), _TIMES)
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(steps)))
    for panel, (component, control) in zip(sheet.panels, pairs, strict=True):
        seen = column(trace.best, f"sample_observation_{component}")[:-1]
        discrete = len(np.unique(seen)) <= _FEW_VALUES
        for step, colour in zip(steps, colours, strict=True):
            values = np.unique(seen[step])
            points = discrete or len(values) == 1
            values = values if points else np.linspace(values[0], values[-1], 100)
            observations = np.tile(rule.centre[step], (len(values), 1))
            observations[:, component] = values
            answers = rule.allowed(rule.wish(observations, step), step, None)[:, control]
            look = {"marker": "o", "markersize": 3.5, "linewidth": 0.4} if points else {"linewidth": 1.0}
            panel.plot(values, answers, color=colour, gid=f"rule {step}", **look)
        panel.set_xlabel(_observation(trace, component, size, 2.5))
    sheet.panels[0].set_title(traces.name_of(trace), loc="right")
    caption = "The control for the step that begins at each time, over the range of what was observed then."
    if size > 1:
        caption += " The other components of the observation are held at their usual values."
    if size * len(controls) > _PANELS:
        caption += f" Drawn are the first {_PANELS} of {size * len(controls)} pairs of an observation and a control."
    if np.isfinite(rule.max_change).any():
        caption += " The control moves towards this value as far as max_slew allows."
    key = [
        (f"{rule.times[step]:.3g}", sample(colour, linewidth=2.5)) for step, colour in zip(steps, colours, strict=True)
    ]
    return sheet.finish(caption, key, time_label(trace.problem))


def draw_episodes(traces: Traces, trace: Trace) -> Drawing:
    rule = _rule_of(trace)
    controls = list(trace.problem.controls)[: _PANELS - 2]
    columns = {
        "sample_observation_0": _observation(trace, 0, len(rule.scale), 1.1),
        **{f"sample_control_{index}": axis_label(trace.problem, name, 1.1) for index, name in enumerate(controls)},
        "sample_cost": "cost so far",
    }
    sheet = Sheet(time_label(trace.problem), list(columns.values()))
    for panel, name in zip(sheet.panels, columns, strict=True):
        style = "steps-post" if name.startswith("sample_control") else "default"
        for values, colour in zip(column(trace.best, name).T[:_EPISODES], DISTINCT, strict=False):
            panel.plot(rule.times, values, color=colour, linewidth=0.9, drawstyle=style, gid=name)
    sheet.panels[0].set_title(traces.name_of(trace), loc="right")
    return sheet.finish(
        f"The first {_EPISODES} episodes of the scoring, a colour for each: what was observed before each step, what "
        "the policy did, and what that cost."
    )


def _rule_of(trace: Trace) -> Rule:
    rule = trace.best.policy
    assert rule is not None
    return rule


def _observation(trace: Trace, component: int, size: int, room: float) -> str:
    usual = "observation" if size == 1 else f"observation {component}"
    namings = trace.problem.observation_namings
    return with_unit(namings[component], usual, room) if component < len(namings) else usual
