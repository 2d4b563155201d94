"""A feedback policy: its rule, and some episodes under it."""

from itertools import product

import numpy as np
from matplotlib import colormaps

from shortcut_train.physics.control.rule import Rule
from shortcut_train.reporting.drawing.labels import axis_label, literal, time_label, with_unit
from shortcut_train.reporting.drawing.sheet import Drawing, Sheet
from shortcut_train.reporting.drawing.style import DISTINCT, sample
from shortcut_train.reporting.drawing.traces import Trace, Traces, column
from shortcut_train.reporting.figures.network import has_column
from shortcut_train.reporting.selection import evenly

_TIMES = 5
_EPISODES = 3
_PANELS = 4
_POINTS = 4000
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


def draw_stationary_rule(traces: Traces, trace: Trace) -> Drawing:
    rule = _rule_of(trace)
    controls = list(trace.problem.controls)
    varying = [
        component
        for component in np.flatnonzero(rule.scale).tolist()
        if has_column(trace, f"sample_observation_{component}")
    ]
    pairs = list(product(varying or [0], range(len(controls))))
    drawn = pairs[:_PANELS]
    sheet = Sheet("", [axis_label(trace.problem, controls[control], 1.1) for _, control in drawn], share_x=False)
    for panel, (component, control) in zip(sheet.panels, drawn, strict=True):
        names = f"sample_observation_{component}", f"sample_control_{control}"
        seen, done = (column(trace.best, name)[:-1].ravel()[:_POINTS] for name in names)
        size = 3.5 if len(np.unique(seen)) <= _FEW_VALUES else 1.0
        panel.plot(seen, done, "o", markersize=size, markeredgewidth=0, color=DISTINCT[0], gid="rule", rasterized=True)
        panel.set_xlabel(_observation(trace, component, len(rule.scale), 2.5))
    sheet.panels[0].set_title(traces.name_of(trace), loc="right")
    caption = "The control that the rule chose, against what it saw, at many readings in the stationary state."
    if len(pairs) > _PANELS:
        caption += f" Drawn are the first {_PANELS} of {len(pairs)} pairs of an observation and a control."
    return sheet.finish(caption)


def draw_episodes(traces: Traces, trace: Trace) -> Drawing:
    rule = _rule_of(trace)
    controls = list(trace.problem.controls)[: _PANELS - 2]
    is_filtered = bool(rule.features) and has_column(trace, "sample_reading_0")
    columns = {"sample_reading_0": _reading(trace, 0, "reading", 1.1)} if is_filtered else {}
    columns |= {
        "sample_observation_0": _observation(trace, 0, len(rule.scale), 1.1),
        **{f"sample_control_{index}": axis_label(trace.problem, name, 1.1) for index, name in enumerate(controls)},
        "sample_cost": "cost so far",
    }
    sheet = Sheet(time_label(trace.problem), list(columns.values()))
    for panel, name in zip(sheet.panels, columns, strict=True):
        style = "steps-post" if name.startswith("sample_control") else "default"
        for values, colour in zip(column(trace.best, name).T[:_EPISODES], DISTINCT, strict=False):
            look = (
                {"marker": ".", "markersize": 2, "linewidth": 0} if name == "sample_reading_0" else {"linewidth": 0.9}
            )
            panel.plot(column(trace.best, "t"), values, color=colour, drawstyle=style, gid=name, **look)
    sheet.panels[0].set_title(traces.name_of(trace), loc="right")
    seen = (
        "what was read before each step, what the filter made of it"
        if is_filtered
        else "what was observed before each step"
    )
    return sheet.finish(
        f"The first {_EPISODES} episodes of the scoring, a colour for each: {seen}, what the policy did, and what "
        "that cost."
    )


def _rule_of(trace: Trace) -> Rule:
    rule = trace.best.policy
    assert rule is not None
    return rule


def _observation(trace: Trace, component: int, size: int, room: float) -> str:
    if features := _rule_of(trace).features:
        return literal(features[component], room)
    return _reading(trace, component, "observation" if size == 1 else f"observation {component}", room)


def _reading(trace: Trace, component: int, usual: str, room: float) -> str:
    namings = trace.problem.observation_namings
    return with_unit(namings[component], usual, room) if component < len(namings) else usual
