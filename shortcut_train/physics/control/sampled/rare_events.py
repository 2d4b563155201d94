"""Conditions on events that hardly any episode had. One that none had may have a probability of 3/n, and not 0 ± 0."""

from collections.abc import Iterator, Mapping

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.sampled.goals import SampledGoals
from shortcut_train.physics.notes import Doubt, Note

_FEW = 10  # episodes, below which their number says little
_UNSEEN = 3  # events, which a scoring misses one time in twenty


def too_rare(
    goals: SampledGoals, readings: Mapping[str, Array], ranges: Mapping[str, tuple[float, float]], tolerance: float
) -> Iterator[Note]:
    """A note for each condition whose bound lies nearer to the usual value than so many episodes can tell.

    `readings` are each episode's, and `ranges` has the values that a reading may take, for those that are random.
    """
    usual = {name: float(np.median(values)) for name, values in readings.items()}
    events = {name: int(np.count_nonzero(readings[name] != usual[name])) for name in ranges}
    rare = [name for name, seen in events.items() if seen < _FEW]
    if not rare:
        return
    means = {name: float(values.mean()) for name, values in readings.items()}
    values = goals.values(means | {name: usual[name] for name in rare})[1:]
    for name in rare:
        episodes = len(readings[name])
        furthest = max(ranges[name], key=lambda end: abs(end - usual[name]))
        possible = usual[name] + (furthest - usual[name]) * (events[name] + _UNSEEN) / episodes
        blurs = np.abs(goals.values(means | {name: possible})[1:] - values)
        rooms = np.abs(goals.bounds - values) + tolerance * goals.scales
        for entry in np.flatnonzero(blurs > rooms):
            more = _FEW * episodes * blurs[entry] / (rooms[entry] * (events[name] + _UNSEEN))
            seen = events[name] or "none"
            yield Doubt.TOO_RARE.note(
                number=goals.numbers[entry], seen=seen, episodes=episodes, blur=blurs[entry], more=more
            )
