"""The statistics of tallies, from sampled episodes."""

from collections.abc import Iterator, Mapping

import numpy as np

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.of_models import ModelQuantities
from shortcut_train.physics.control.goals.tallies import ENERGY_VARIANCES, Tally
from shortcut_train.physics.control.sampled.goals import variance_readings
from shortcut_train.physics.notes import Doubt, Note

_LARGEST = 1e100  # of an episode's exponential, so that its square is a number
_FEWEST = 100  # episodes, below which a scoring is meant as a glance
# Where the chance of more than x falls as x^(−1/k), the variance is infinite from k = 1/2 on, and the mean from k = 1.
_NO_VARIANCE = 0.5
_HOPELESS = 0.7  # from where no affordable number of episodes gives the mean


def needs_heat(quantities: ModelQuantities) -> bool:
    tallies = (*quantities.exponentials.values(), *(variance.tally for variance in ENERGY_VARIANCES.values()))
    return any(tally.released != tally.stored for tally in tallies)


def readings_of_tallies(quantities: ModelQuantities, totals: Mapping[str, Array]) -> dict[str, Array]:
    """Each episode's share of each statistic, from its work and, if that `needs_heat`, its heat."""

    def values(tally: Tally) -> Array:
        return tally.stored * totals["work"] + (tally.stored - tally.released) * totals.get("heat", 0.0)

    readings = {name: variance_readings(values(variance.tally)) for name, variance in ENERGY_VARIANCES.items()}
    for name, tally in quantities.exponentials.items():
        readings[name] = np.exp(np.minimum(values(tally), np.log(_LARGEST) + 1))
    return readings


def doubts_about_exponentials(quantities: ModelQuantities, readings: Mapping[str, Array]) -> Iterator[Note]:
    """Hill's estimator gives the k of each one's tail, from the largest of its `readings`."""
    for name in quantities.exponentials:
        values = np.sort(readings[name])
        if not 0 < values[-1] < _LARGEST:
            raise RunError(f"quantities.{name} is beyond the range of numbers. Take an exp_work nearer to 0.")
        count = len(values)
        if count < _FEWEST:
            continue
        tail = values[-round(min(count / 5, 3 * count**0.5)) :] + 1e-300
        shape = float(np.mean(np.log(tail) - np.log(tail[0])))
        if shape > _NO_VARIANCE:
            few = 1 + int(values[::-1].cumsum().searchsorted(values.sum() / 10))
            doubt = Doubt.MAY_DIVERGE if shape > _HOPELESS else Doubt.FEW_CARRY_THE_MEAN
            yield doubt.note(name=name, few=few, episodes=count)
