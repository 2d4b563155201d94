"""Reward against episodes: panel (a) of the paper's figures."""

import numpy as np
from matplotlib.axes import Axes

from shortcut_train.results.figures.labels import DISTANCE
from shortcut_train.results.figures.markers import FLOOR
from shortcut_train.results.figures.selection import has_target
from shortcut_train.results.figures.sheet import Drawing, Sheet
from shortcut_train.results.figures.traces import Traces, band

_REWARDS = {
    "fast": "The fast recipe's reward is minus the cost and a Lagrange term for the miss. Its multiplier is learned "
    "too, so the reward need not rise all the way.",
    "paper": "The paper recipe's reward is −(1 − ζ)Σ − ζΔd, with ζ = 0.9.",
}


def draw_learning(traces: Traces) -> Drawing:
    metrics = {"reward": "mean reward"} | ({"distance": DISTANCE} if all(map(has_target, traces.runs)) else {})
    sheet = Sheet("episodes", list(metrics.values()))
    for panel, name in zip(sheet.panels, metrics, strict=True):
        for trace in traces.drawn:
            curves = [curve for result in trace.results if (curve := result.learning_curve)]
            if not curves:
                continue
            episodes = curves[0]["episodes"].to_numpy()
            seeds = [np.maximum(c[name].to_numpy(), FLOOR if name == "distance" else -np.inf) for c in curves]
            marker = "o" if len(episodes) < 5 else ""  # one update makes no line
            panel.plot(episodes, seeds[0], color=trace.colour, linewidth=0.9, marker=marker, ms=3, gid=trace.best.trial)
            band(sheet, panel, trace, episodes, seeds)
        if name == "distance":
            panel.set_yscale("log")
            low, high = panel.get_ylim()
            margin = max(1.0, np.sqrt(10 * low / high))  # a decade at least, so that there are ticks
            panel.set_ylim(low / margin, high * margin)
    note = _keep_rewards_legible(sheet.panels[0], traces)
    budgets = [run.options.episodes for run in traces.runs if run.options.episodes]
    if max(budgets) > 5 * min(budgets):
        sheet.panels[0].set_xscale("log")
    caption = "Means over the training episodes, with the exploration noise and before any refinement."
    recipes = sorted({run.options.recipe for run in traces.runs})
    return traces.finish(sheet, " ".join([caption, *(_REWARDS[recipe] for recipe in recipes)]) + note)


def _keep_rewards_legible(panel: Axes, traces: Traces) -> str:
    """A multiplier grows without end if no protocol arrives, and its reward would flatten every other curve."""
    arriving = [
        curve["reward"].to_numpy()
        for trace in traces.drawn
        if trace.best.status == "reached" and (curve := trace.best.learning_curve)
    ]
    rewards = np.concatenate(arriving) if arriving else np.zeros(1)
    low, high = rewards.min(), rewards.max()
    bottom, top = panel.get_ylim()
    if not 0 < 5 * (high - low) < top - bottom:
        return ""
    panel.set_ylim(max(bottom, low - 0.3 * (high - low)), min(top, high + 0.1 * (high - low)))
    return " The reward's scale is set by the best seeds that arrive; other curves may leave it."
