"""Chains that explore around a stationary rule. As between two ends, a group of four shares the system's noise."""

from typing import cast

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment, Outcome
from shortcut_train.physics.control.feedback.environment import LoopEnvironment, RunsAway
from shortcut_train.physics.control.feedback.plant import Draws
from shortcut_train.physics.control.rule import Rule
from shortcut_train.policy.adaptive.antithetic import GROUP
from shortcut_train.policy.rollouts import NOISE_STREAM, SIMULATOR_STREAM, Request, Rollouts, Trajectories

_FEWEST_STEPS = 3  # after which a state may run away, and still leave something to learn from


class StationaryRollouts(Rollouts):
    """The policy's snapshot is the length of a chain, the size of each control's noise, and the arrays of its rule.

    Every chain begins in the initial state, so a request says all that it needs, and no actor keeps anything.
    """

    def __init__(self, environment: Environment, call: int) -> None:
        super().__init__(environment)
        self.block = call

    def _run(self, request: Request, first: int, last: int, rng: np.random.Generator) -> Trajectories:
        return Trajectories.join([self._call(request, call) for call in range(first // self.block, last // self.block)])

    def _call(self, request: Request, call: int) -> Trajectories:
        """Chains whose state runs away are cut short, and their remaining steps repeat the last."""
        environment = cast("LoopEnvironment", self.environment)
        length, sizes, *arrays = request.policy
        rule = Rule(*arrays)
        exploring = np.random.default_rng([request.seed, NOISE_STREAM, request.update, call])
        noise = exploring.standard_normal((self.block, int(length), len(sizes)), dtype=np.float32)
        common = np.random.default_rng([request.seed, SIMULATOR_STREAM, request.update, call])
        batch = environment.begin(self.block, Draws(common, copies=GROUP))
        seen = list[Array]()
        rates = list[Array]()
        innovations = list[Array]()
        for deviations in (sizes * noise).swapaxes(0, 1):
            try:
                features = environment.measure(batch)
                environment.act(batch, rule.allowed(rule.wish(features, 0) + deviations, 0, batch.held))
            except RunsAway:
                if len(seen) < _FEWEST_STEPS:
                    raise
                break
            seen.append(features)
            innovations.append(batch.innovations)
            rates.append(environment.rates(batch.taken()))
        rows = np.arange(int(length)).clip(max=len(seen) - 1)

        def by_step(values: list[Array]) -> Array:
            return np.stack(values, axis=1)[:, rows]

        nothing = np.zeros((self.block, 0))
        end = Outcome(np.zeros(self.block), nothing, quantities=by_step(rates), innovations=by_step(innovations))
        return Trajectories.of(noise, by_step(seen), nothing, np.zeros(self.block), end)
