"""When a simulator's scoring has too few episodes for what it found."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.notes import Doubt

_COARSE = 0.1  # of the mean cost
_TOP = 0.01  # the share of the episodes that may not make up...
_DOMINANT = 0.25  # ...this share of all deviations. For a Gaussian they make up 0.04, and for its square 0.08
_ENOUGH_EVENTS = 100  # episodes that carry the variance: with these, even a mean of rare events is nearly Gaussian
_FEWEST = 100  # scorings this short are of a simulator without noise, or meant as a glance


def coarse_scoring(costs: Array, error: float, *, has_residual: bool, what: str = "protocol") -> tuple[str, ...]:
    """A sentence if the mean of `costs` (episodes,) is not known to a tenth of itself."""
    count = len(costs)
    mean = float(costs.mean())
    values, tallies = np.unique(costs, return_counts=True)
    if count < _FEWEST:
        return ()
    if len(values) == 1:
        # A whole number looks like a count of events. Beside a residual, a flat cost only asks for arrival.
        if has_residual or not float(values[0]).is_integer():
            return ()
        finding = (
            f"all {count:,} episodes cost exactly {values[0]:g}, which shows only that other outcomes are rarer than "
            f"about {3 / count:.2g}"
        )
    elif error <= _COARSE * abs(mean):
        return ()
    elif (rare := count - tallies.max()) < count / 10:
        finding = f"it rests on the {rare} of {count:,} episodes that did not cost {values[tallies.argmax()]:g}"
    else:
        finding = f"{count:,} episodes leave an error of {error:.2g} on an objective of {mean:.2g}"
    return (Doubt.COARSE_SCORING.note(finding=finding, what=what, more=50 * count),)


def heavy_tail(values: Array, name: str) -> tuple[str, ...]:
    """A sentence if a few of the `values` (episodes,) dominate their mean. Larger ones were then likely missed."""
    deviations = np.sort(np.abs(values - np.median(values)))
    if len(values) < _FEWEST or deviations[-1] <= 1e-9 * np.abs(values).max():
        return ()
    deviations /= deviations[-1]
    top = round(_TOP * len(values))
    share = deviations[-top:].sum() / deviations.sum()
    events = np.sum(deviations**2) ** 2 / np.sum(deviations**4)
    if share < _DOMINANT or events >= _ENOUGH_EVENTS:
        return ()
    few = min(top, int(np.count_nonzero(deviations)))
    return (Doubt.HEAVY_TAIL.note(name=name, few=few, episodes=len(values), percent=100 * share),)


def first_heavy_tail(costs: Array, residual: Array, components: int = 0) -> tuple[str, ...]:
    """The first that shows in the `costs` or the `residual`, whose entries after `components` are conditions."""
    tails = heavy_tail(costs, "cost")
    for index, values in enumerate(residual.T):
        tails += heavy_tail(values, "residual" if index < components else "of a condition")
    return tails[:1]
