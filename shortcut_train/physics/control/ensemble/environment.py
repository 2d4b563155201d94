"""Learning one protocol for all members of an ensemble."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.ensemble.weighting import Weighting
from shortcut_train.physics.control.environment import Environment, Outcome


class EnsembleEnvironment(Environment):
    """Its states are a list with those of each member. The typical member says how to explore."""

    def __init__(self, members: Sequence[Environment], weighting: Weighting) -> None:
        self._members = members
        self._weighting = weighting
        self.space = members[weighting.typical].space
        self.exploration = members[weighting.typical].exploration
        self.arrival = weighting.arrival
        self.side_conditions = weighting.side_conditions
        self.cost_unit = weighting.cost_unit

    def reset(self, episodes: int, rng: np.random.Generator) -> list[Any]:
        return [member.reset(episodes, rng) for member in self._members]

    def step(self, states: Any, controls: Array, step: int) -> tuple[list[Any], Array]:
        stepped = [member.step(state, controls, step) for member, state in zip(self._members, states, strict=True)]
        after, costs = zip(*stepped, strict=True)
        return list(after), self._weighting.of_cost @ np.array(costs)

    def finish(self, states: Any) -> Outcome:
        pairs = zip(self._members, states, strict=True)
        return self._weighting.combined([member.finish(state) for member, state in pairs])

    def run(self, protocols: Array, rng: np.random.Generator) -> Outcome:
        return self._weighting.combined([member.run(protocols, rng) for member in self._members])

    def observe(self, states: Any, episodes: int) -> Array:
        """The mean state, since one protocol serves all."""
        seen = [member.observe(state, episodes) for member, state in zip(self._members, states, strict=True)]
        return np.tensordot(self._weighting.weights, seen, axes=1)
