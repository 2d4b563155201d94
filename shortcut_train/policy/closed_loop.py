"""Exploring around a policy that watches the state, whose snapshot is weights, biases, … and the limit."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment, Outcome, observation_size
from shortcut_train.policy.rollouts import Request, Rollouts, Trajectories


class ClosedLoopRollouts(Rollouts):
    """controls = the middle of the bounds + the environment's units × action."""

    def __init__(self, environment: Environment) -> None:
        super().__init__(environment)
        self._observation_size = observation_size(environment)

    def _run(self, request: Request, first: int, last: int, rng: np.random.Generator) -> Trajectories:
        noise = rng.standard_normal((request.episodes, *self.shape), dtype=np.float32)[first:last]
        _, observations, costs, end = self._follow(request.policy, request.noise * noise, rng)
        return Trajectories.of(noise, observations, costs, np.zeros(len(noise)), end)

    def noise_free(self, policy: tuple[Array, ...]) -> Array:
        return self._follow(policy, np.zeros((1, *self.shape), dtype=np.float32), np.random.default_rng(0))[0][0]

    def _follow(
        self, policy: tuple[Array, ...], deviations: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array, Outcome]:
        environment = self.environment
        limits = self.environment.space.limits
        episodes, steps, _ = deviations.shape
        observations = np.empty((episodes, steps, self._observation_size), dtype=np.float32)
        controls = np.empty(deviations.shape)
        costs = np.empty((episodes, steps))
        states = environment.reset(episodes, rng)
        previous = limits.initial
        middle = (limits.low + limits.high) / 2
        for step in range(steps):
            observations[:, step] = environment.observe(states, episodes)
            actions = network_mean(policy, observations[:, step]) + deviations[:, step]
            previous = environment.space.project_row(middle + environment.exploration.units * actions, step, previous)
            controls[:, step] = previous
            states, costs[:, step] = environment.step(states, previous, step)
        end = environment.finish(states)
        costs[:, -1] += end.cost
        return controls, observations, costs, end


def network_mean(policy: tuple[Array, ...], observations: Array) -> Array:
    """The forward pass of `network.StatePolicy`."""
    *hidden, weight, bias, limit = policy
    for layer in range(0, len(hidden), 2):
        observations = np.maximum(observations @ hidden[layer] + hidden[layer + 1], 0)
    return limit * np.tanh(observations @ weight + bias)
