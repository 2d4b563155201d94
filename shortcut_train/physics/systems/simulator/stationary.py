"""A simulator under a rule that runs for ever. Its `cost` is then per unit time."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.feedback.environment import Loop
from shortcut_train.physics.control.feedback.estimators import LastReadings
from shortcut_train.physics.control.feedback.plant import Draws, Reading, Totals
from shortcut_train.physics.control.feedback.system import LoopSystem
from shortcut_train.physics.control.goals.goals import AnyGoals
from shortcut_train.physics.control.spaces.choice import space_of
from shortcut_train.physics.systems.simulator.environment import SimulatorEnvironment
from shortcut_train.physics.systems.simulator.problem import SimulatorProblem
from shortcut_train.physics.systems.simulator.system import check_observed

_PROBED = (64, 16)  # episodes and steps


class StationarySimulator(LoopSystem):
    """Its episodes are those of the hidden system already, so it has no replay."""

    problem: SimulatorProblem

    def __init__(self, problem: SimulatorProblem) -> None:
        goals: AnyGoals = problem.goals_with(lambda: SimulatorPlant(problem).spread_of_the_rate())
        super().__init__(goals, lambda: space_of(problem), self._loop)

    def _loop(self) -> Loop:
        check_observed(self.problem)
        plant = SimulatorPlant(self.problem)
        draws = Draws(np.random.default_rng(0))
        readings = plant.read(plant.start(2, draws)[0], np.zeros(0), 0, draws, all_books=False).readings
        return Loop(plant, LastReadings(readings.shape[1]))

    def check(self) -> None:
        check_observed(self.problem)


@dataclass(frozen=True)
class _Calls:
    batches: list[Any]  # one for each copy, since a simulator draws its own random numbers
    steps: int  # that are done


class SimulatorPlant:
    effort = 1.0

    def __init__(self, problem: SimulatorProblem) -> None:
        self._environment = SimulatorEnvironment(problem, space_of(problem))
        self._interval = problem.duration

    def start(self, episodes: int, draws: Draws) -> tuple[_Calls, Totals]:
        generators = [copy.deepcopy(draws.rng) for _ in range(draws.copies)]
        return _Calls([self._environment.reset(episodes // draws.copies, rng) for rng in generators], 0), {}

    def read(self, state: _Calls, held: Array, step: int, draws: Draws, all_books: bool) -> Reading:
        readings = np.vstack([self._environment.measure(batch) for batch in state.batches])
        return Reading(state, readings, {}, innovations=readings[:, :0])

    def hold(
        self, state: _Calls, held: Array, controls: Array, step: int, draws: Draws, all_books: bool
    ) -> tuple[_Calls, Totals]:
        pairs = zip(state.batches, np.split(controls.copy(), len(state.batches)), strict=True)
        time = state.steps * self._interval
        batches, costs = zip(
            *(self._environment.hold(batch, own, time, self._interval) for batch, own in pairs), strict=True
        )
        return _Calls(list(batches), state.steps + 1), {"cost": np.concatenate(costs)}

    def finish(self, state: _Calls, held: Array) -> Totals:
        return {}

    def quantities(self, totals: Totals, time: float) -> Totals:
        return {"cost": totals["cost"] / time}

    def spread_of_the_rate(self) -> float:
        """A typical difference between two steps' costs per unit time, under controls that jump about."""
        episodes, steps = _PROBED
        limits = self._environment.space.limits
        draws = Draws(np.random.default_rng(0))
        state, _ = self.start(episodes, draws)
        costs = []
        for kicks in np.random.default_rng(1).uniform(-0.1, 0.1, (steps, episodes, len(limits.low))):
            controls = limits.initial + kicks * (limits.high - limits.low)
            state = self.read(state, controls, 0, draws, all_books=False).state
            state, totals = self.hold(state, controls, controls, 0, draws, all_books=False)
            costs.append(totals["cost"])
        return float(np.std(costs)) / self._interval or 1.0
