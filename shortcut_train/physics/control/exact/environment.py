"""The one environment of all models that are solved exactly."""

from dataclasses import replace
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment, Exploration, Outcome
from shortcut_train.physics.control.exact.discretisation import Discretisation
from shortcut_train.physics.control.spaces.base import detour

Episodes = tuple[Array, list[Array]]  # the states with their flows (episodes, width), and the controls so far


class ExactEnvironment(Environment):
    def __init__(self, parts: Discretisation) -> None:
        self._parts = parts
        self.space = parts.space
        self.arrival = parts.arrival
        self.side_conditions = parts.system.goals.side_conditions
        self.cost_unit = parts.objective.unit
        limits = parts.space.limits
        self.exploration = Exploration(
            self._first_guess(), parts.units, limits.high - limits.low, parts.precession_units
        )

    def _first_guess(self) -> Array:
        """With no drive at all a device is on a saddle, where mirrored episodes show no slope."""
        parts = self._parts
        if parts.system.model.drive_scale is not None and parts.boundary.causal:
            return detour(self.space, parts.units)
        return self.space.first_guess

    def reset(self, episodes: int, rng: np.random.Generator) -> Episodes:
        return self._parts.dynamics.without_flows(self._parts.start, episodes), []

    def step(self, states: Any, controls: Array, step: int) -> tuple[Episodes, Array]:
        """Where the state depends on the steps to come, the controls are only collected, and `finish` pays."""
        parts = self._parts
        before, earlier_rows = states
        if not parts.boundary.causal:
            return (before, [*earlier_rows, controls]), np.zeros(len(before))
        steps = self.space.steps
        rows = [*earlier_rows[-1:], controls]
        arguments = steps.arguments(np.stack(rows, axis=1))[:, -1]
        after = parts.boundary.learning.advance(before, arguments, step) if steps.lengths[step] else before
        if not parts.objective.additive:
            return (after, rows), np.zeros(len(before))
        costs = parts.objective.cost(np.array([before, after]))
        # The first step's work also holds the energy that the final controls would add to the start.
        return (after, rows), costs[1] - (costs[0] if step else 0)

    def finish(self, states: Any) -> Outcome:
        parts = self._parts
        ends, rows = states
        if not parts.boundary.causal:
            return parts.estimate(np.stack(rows, axis=1))
        outcome = parts.outcome(ends)
        return replace(outcome, cost=np.zeros(len(ends))) if parts.objective.additive else outcome

    def run(self, protocols: Array, rng: np.random.Generator) -> Outcome:
        return self._parts.estimate(protocols)

    def observe(self, states: Any, episodes: int) -> Array:
        parts = self._parts
        seen = parts.system.observe(parts.dynamics.decode(states[0][:, : parts.dynamics.size]))
        return seen if parts.boundary.causal else seen[:, :0]
