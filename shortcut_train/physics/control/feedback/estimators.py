"""From a record of readings to what a rule sees. An estimator knows only the readings and its own controls."""

import itertools
import typing
from typing import Any

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.base import ControlledProblem

_TIME_SCALES = np.array([1, 2, 6, 18, 54])  # of the moving averages, in readings. The first is the reading itself


class Estimator(typing.Protocol):
    """Its memory is that of a batch of episodes. `held` (episodes, controls) are the controls in force at a reading."""

    @property
    def readings(self) -> int:
        """How many numbers are read before each step."""

    @property
    def names(self) -> list[str]:
        """Of the features."""

    def initial(self, episodes: int) -> Any: ...

    def updated(self, memory: Any, readings: Array, held: Array, step: int) -> Any:
        """After the `readings` (episodes, readings) that precede this step."""

    def features(self, memory: Any, held: Array) -> Array:
        """What the rule sees, (episodes, k)."""

    def predicted(self, memory: Any, controls: Array, step: int) -> Any:
        """After this step has held the `controls`."""


class LastReadings:
    """`feedback = "readings"`, and all that a simulator observes."""

    def __init__(self, readings: int) -> None:
        self.readings = readings
        self.names = [f"reading {number}" for number in range(readings)]

    def initial(self, episodes: int) -> None:
        return None

    def updated(self, memory: Array | None, readings: Array, held: Array, step: int) -> Array:
        return readings

    def features(self, memory: Array, held: Array) -> Array:
        return memory

    def predicted(self, memory: Array, controls: Array, step: int) -> Array:
        return memory


class MovingAverages:
    """`feedback = "state"` where there is no exact filter. The memory is (episodes, time scales, readings).

    Each is a plain mean until it has had as many readings as its time scale, and an exponential one from then on.
    """

    def __init__(self, problem: ControlledProblem, readings: int) -> None:
        self.readings = readings
        self._slewed = slew_limited(problem)
        last = LastReadings(readings).names
        averages = [f"{name}, averaged over {scale}" for scale in _TIME_SCALES[1:] for name in last]
        self.names = [*last, *averages, *itertools.compress(problem.controls, self._slewed)]

    def initial(self, episodes: int) -> tuple[Array, int]:
        return np.zeros((episodes, len(_TIME_SCALES), self.readings)), 0

    def updated(self, memory: tuple[Array, int], readings: Array, held: Array, step: int) -> tuple[Array, int]:
        averages, count = memory
        shares = 1 / np.minimum(_TIME_SCALES, count + 1)[:, None]
        return averages + shares * (readings[:, None] - averages), count + 1

    def features(self, memory: tuple[Array, int], held: Array) -> Array:
        return np.hstack([memory[0].reshape(len(held), -1), held[:, self._slewed]])

    def predicted(self, memory: tuple[Array, int], controls: Array, step: int) -> tuple[Array, int]:
        return memory


def slew_limited(problem: ControlledProblem) -> Array:
    """(controls,): which have a `max_slew`. Their present values are then a part of the state."""
    return np.array([control.max_slew is not None for control in problem.controls.values()])


def estimator_for_readings(problem: ControlledProblem, readings: int) -> Estimator:
    """For a system that has no exact filter."""
    return MovingAverages(problem, readings) if problem.sees_state else LastReadings(readings)


def refuse_other_readings(estimator: Estimator, readings: int) -> None:
    if estimator.readings != readings:
        raise InputError(f"The policy takes {estimator.readings} measurements, and the problem has {readings}.")
