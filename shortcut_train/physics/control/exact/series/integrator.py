"""The integrator of a large quantum system. Its boundaries are those of any sparse model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.adjoint import AdjointIntegrator
from shortcut_train.physics.control.exact.integrator import EFFORT_WITHOUT_MAPS
from shortcut_train.physics.control.exact.series.episode import SeriesEpisode
from shortcut_train.physics.control.exact.series.plan import Plan
from shortcut_train.physics.control.program import Accuracy
from shortcut_train.physics.numerics.series.dynamics import BySeries

_TAIL = 1e-13
_LAST_DIGIT = 1e-16
_LEARNING_TAIL = 1e-6
_ERROR = 2e-10  # of the polynomials that stand for the generator along a leg
_LEARNING_ERROR = 1e-4
_ROUGH_TAIL = 1e-9
_ROUGH_ERROR = 1e-7
_SLIGHT_GAIN = 3e-4
_QUICK_STEP = 4e5  # multiplications, up to which a step counts as quick
_EFFORT_OF_A_QUICK_STEP = 64  # the size of a dense state whose step takes about as long
_CALLS = 30_000  # multiplications that take as long as the calls that each leg needs


@dataclass(frozen=True, eq=False)
class SeriesIntegrator(AdjointIntegrator):
    """Its dynamics is `BySeries`."""

    is_for_many_levels = True

    @property
    def _series(self) -> BySeries:
        return cast("BySeries", self.dynamics)

    def _plan(self, arguments: Array, numbers: Array) -> Plan:
        tail, error = (_ROUGH_TAIL, _ROUGH_ERROR) if self.accuracy.slight_gain else (_TAIL, _ERROR)
        if self.is_for_learning:
            tail, error = _LEARNING_TAIL, _LEARNING_ERROR
        tail = _LAST_DIGIT if self.keeps_all_digits else tail
        return Plan(self._series, self.steps, self.parts, numbers, arguments, tail, error)

    def episode(self, arguments: Array) -> SeriesEpisode:
        numbers = self.lasting_steps
        return SeriesEpisode(self._series, self._plan(arguments[numbers], numbers), len(arguments))

    def multiplications(self, start: Array, arguments: Array) -> float:
        """Roughly how many an episode takes. Calls count as so many as take the same time."""
        numbers = self.lasting_steps
        lanes = self._series.states_of(self.dynamics.without_flows(start, 1)[0]).shape[1]
        return sum(_CALLS + leg.multiplications(lanes) for leg in self._plan(arguments[numbers], numbers).legs)

    def effort(self, start: Array, arguments: Callable[[], Array]) -> int:
        is_quick = self.multiplications(start, arguments()) <= _QUICK_STEP * self.steps.intervals
        return _EFFORT_OF_A_QUICK_STEP if is_quick else EFFORT_WITHOUT_MAPS

    def rough(self) -> Self:
        if self.accuracy.slight_gain:
            return self
        return replace(self, accuracy=Accuracy(exact_arrival=1e-7, slight_gain=_SLIGHT_GAIN))

    def exact(self) -> Self:
        return replace(self, accuracy=Accuracy()) if self.accuracy.slight_gain else self

    def advance(self, states: Array, arguments: Array, step: int) -> Array:
        plan = self._plan(arguments, np.full(len(states), step))
        dynamics = self._series
        return np.array(
            [dynamics.end_of(plan.follow(lane, dynamics.states_of(end))) for lane, end in enumerate(states)]
        )

    def path(self, start: Array, arguments: Array) -> Array:
        episode = self.episode(arguments)
        episode.follow(start)
        return episode.path

    def exact_end(self, start: Array, arguments: Array) -> Array:
        return self.episode(arguments).follow(start)
