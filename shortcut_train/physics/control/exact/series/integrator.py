"""The integrator of a large quantum system. Its boundaries are those of any sparse model."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.adjoint import AdjointIntegrator
from shortcut_train.physics.control.exact.series.episode import SeriesEpisode
from shortcut_train.physics.control.exact.series.plan import Plan
from shortcut_train.physics.numerics.series.dynamics import BySeries

_TAIL = 1e-13
_LAST_DIGIT = 1e-16
_LEARNING_TAIL = 1e-6
_ERROR = 2e-10  # of the polynomials that stand for the generator along a leg
_LEARNING_ERROR = 1e-4
_CALLS = 30_000  # multiplications that take as long as the calls that each leg needs


@dataclass(frozen=True, eq=False)
class SeriesIntegrator(AdjointIntegrator):
    """Its dynamics is `BySeries`."""

    @property
    def _series(self) -> BySeries:
        return cast("BySeries", self.dynamics)

    def _plan(self, arguments: Array, numbers: Array) -> Plan:
        tail, error = (_LEARNING_TAIL, _LEARNING_ERROR) if self.is_for_learning else (_TAIL, _ERROR)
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
