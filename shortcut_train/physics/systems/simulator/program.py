"""A simulator that has no noise, as refinement sees it. Derivatives come from differences of whole episodes."""

from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.constraints import Arrival, SideConditions
from shortcut_train.physics.control.environment import Outcome
from shortcut_train.physics.control.program import Cost, Derivatives, Landscape, Program
from shortcut_train.physics.control.spaces.base import ControlSpace
from shortcut_train.physics.systems.simulator.environment import SimulatorEnvironment
from shortcut_train.physics.systems.simulator.problem import SimulatorProblem

_STEP = 1e-4  # in a control's units
_EPISODES_AT_ONCE = 1024


class _InUnits(Arrival):
    def __init__(self, units: Array | float) -> None:
        self._units = units

    def distance(self, residual: Array) -> Array:
        return self.miss(residual * self._units)

    def miss(self, residual: Array) -> Array:
        return np.linalg.norm(residual, axis=-1)


class SimulatorProgram(Program):
    """The cost and the residual are in the `outcome_units` (1 + k,)."""

    def __init__(self, problem: SimulatorProblem, space: ControlSpace, outcome_units: Array) -> None:
        self._problem = problem
        self._outcome_units = outcome_units
        self._own = SimulatorEnvironment(problem, space)
        self.space = space
        self.landscape = Landscape(self._own.units, 32)
        self.cost = Cost(float(outcome_units[0]))
        self._residual_units = outcome_units[1:] if len(outcome_units) > 1 else 1.0
        self.arrival = _InUnits(self._residual_units)
        self.side_conditions = SideConditions()

    def estimate(self, protocols: Array) -> Outcome:
        end = self._own.run(protocols, np.random.default_rng(0))
        costs, residual = self._own.linearised(end.cost[:, None], end.residual, end.readings)
        return Outcome(costs[:, 0] / self.cost.unit, residual / self._residual_units)

    def in_space(self, space: ControlSpace) -> Self:
        return self if space is self.space else type(self)(self._problem, space, self._outcome_units)

    def derivatives(self, protocol: Array) -> Derivatives:
        """To second order, and one-sided at a bound, beyond which a simulator need not work."""
        limits = self.space.limits
        count = protocol.size
        step = np.broadcast_to(_STEP * self.landscape.units, protocol.shape)
        side = ((protocol - step < limits.low) * 1.0 - (protocol + step > limits.high)).ravel()
        shifts = np.concatenate([[0], np.where(side, side, 1), np.where(side, 2 * side, -1)])
        places = np.concatenate([[0], np.arange(count), np.arange(count)])
        parts = []
        for first in range(0, len(shifts), _EPISODES_AT_ONCE):
            moved = places[first : first + _EPISODES_AT_ONCE]
            by = shifts[first : first + _EPISODES_AT_ONCE]
            protocols = np.tile(protocol.ravel(), (len(moved), 1))
            protocols[np.arange(len(moved)), moved] += by * step.ravel()[moved]
            outcome = self.estimate(protocols.reshape(-1, *protocol.shape))
            parts.append(np.column_stack([outcome.cost, outcome.residual]))
        here, near, far = (values.T for values in np.split(np.concatenate(parts), [1, count + 1]))
        slopes = np.where(side, side * (4 * near - far - 3 * here), near - far) / (2 * _STEP)
        return Derivatives(float(here[0, 0]), here[1:, 0], slopes[0], slopes[1:], np.zeros(0), slopes[:0])
