"""Running episodes under a policy. NumPy alone, so that rollout actors need no torch."""

import os
from dataclasses import dataclass, fields
from typing import Protocol

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.environment import Environment, Outcome
from shortcut_train.policy.features import cosines
from shortcut_train.policy.recipes import ActionScale, Recipe

SIMULATOR_BLOCK = 64  # episodes that share one stream of a simulator's random numbers
_NOISE_STREAM, _SIMULATOR_STREAM = 0, 1


@dataclass(frozen=True)
class Request:
    """One update's episodes. All their random numbers follow from `seed` and `update`."""

    seed: int
    update: int
    episodes: int
    noise: float
    policy: tuple[Array, ...]  # open loop: the mean actions (steps, controls); else weights, biases, … and limit


@dataclass(frozen=True)
class Trajectories:
    """Episodes along the first axis. In an open loop, episodes 2k and 2k + 1 have opposite noise."""

    noise: Array  # (episodes, steps, controls): the standard normal numbers that were drawn
    observations: Array  # (episodes, steps, size); size 0 in an open loop
    costs: Array  # (episodes, steps); in an open loop, one column with the total
    overshoot: Array  # (episodes,): the squared distance of the actions from what the limits allowed
    residual: Array  # (episodes, k)
    entropy_production: Array  # (episodes,); NaN for a simulator
    process: Array  # (episodes,): the id of the process that ran each

    @classmethod
    def join(cls, parts: list["Trajectories"]) -> "Trajectories":
        if len(parts) == 1:
            return parts[0]
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


class RolloutSource(Protocol):
    """A loop in the learner's own process, or Ray actors."""

    def collect(self, request: Request) -> Trajectories: ...


def most_actors(batch: int, stochastic: bool) -> int:
    """How many parts a batch can be split into."""
    return -(-batch // (SIMULATOR_BLOCK if stochastic else 2))


class Rollouts:
    def __init__(self, environment: Environment, recipe: Recipe) -> None:
        self.environment, self.recipe = environment, recipe
        self.scale = ActionScale.of(environment, recipe)

    def collect(self, request: Request, part: int = 0, parts: int = 1) -> Trajectories:
        """Share number `part` of the episodes. The whole batch's noise is drawn, so `parts` never changes it."""
        stochastic = self.environment.stochastic
        block, blocks = SIMULATOR_BLOCK if stochastic else 2, most_actors(request.episodes, stochastic)
        first, last = (min(request.episodes, block * (blocks * edge // parts)) for edge in (part, part + 1))
        rng = np.random.default_rng([request.seed, _NOISE_STREAM, request.update])
        if not self.recipe.open_loop:
            noise = rng.standard_normal((request.episodes, *self.scale.offset.shape), dtype=np.float32)
            return self._feedback(request, noise[first:last], rng)
        drawn = rng.standard_normal((request.episodes // 2, *self.scale.offset.shape), dtype=np.float32)
        noise = np.repeat(drawn[first // 2 : last // 2], 2, axis=0)
        noise[1::2] *= -1
        deviations = cosines(noise.shape[1], 1) @ noise if self.recipe.smooth_noise else noise
        wished = self.scale.offset + self.scale.unit * (request.policy[0] + request.noise * deviations)
        controls = self.environment.limits.clip(wished)
        outcome = self._simulate(request, controls, first) if stochastic else self.environment.run(controls, rng)
        excess = (wished - controls) / self.scale.unit
        overshoot = np.einsum("bsc,bsc->b", excess, excess)
        return _trajectories(noise, noise[..., :0], outcome.cost[:, None], overshoot, outcome)

    def noise_free(self, policy: tuple[Array, ...]) -> Array:
        """The policy's own protocol, (steps, controls)."""
        if self.recipe.open_loop:
            return self.environment.limits.clip(self.scale.offset + self.scale.unit * policy[0])
        noise = np.zeros((1, *self.scale.offset.shape), dtype=np.float32)
        return self._follow(policy, noise, np.random.default_rng(0))[0][0]

    def _simulate(self, request: Request, controls: Array, first: int) -> Outcome:
        """Both halves of each pair get the same random numbers, so their difference shows the action's effect."""
        cost, residuals = np.zeros(len(controls)), []
        for start in range(0, len(controls), SIMULATOR_BLOCK):
            stream = [request.seed, _SIMULATOR_STREAM, request.update, first + start]
            halves = [slice(start + half, start + SIMULATOR_BLOCK, 2) for half in (0, 1)]
            plus, minus = (self.environment.run(controls[half], np.random.default_rng(stream)) for half in halves)
            cost[halves[0]], cost[halves[1]] = plus.cost, minus.cost
            residuals.append(np.hstack([plus.residual, minus.residual]).reshape(2 * len(plus.cost), -1))
        return Outcome(cost, np.concatenate(residuals))

    def _feedback(self, request: Request, noise: Array, rng: np.random.Generator) -> Trajectories:
        _, observations, costs, end = self._follow(request.policy, request.noise * noise, rng)
        return _trajectories(noise, observations, costs, np.zeros(len(noise)), end)

    def _follow(
        self, policy: tuple[Array, ...], deviations: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array, Outcome]:
        environment, (episodes, steps, _) = self.environment, deviations.shape
        observations = np.empty((episodes, steps, environment.observation_size), dtype=np.float32)
        controls, costs = np.empty(deviations.shape), np.empty((episodes, steps))
        states, previous = environment.reset(episodes, rng), environment.limits.initial
        for step in range(steps):
            observations[:, step] = environment.observe(states)
            actions = network_mean(policy, observations[:, step]) + deviations[:, step]
            wished = self.scale.offset[step] + self.scale.unit * actions
            controls[:, step] = previous = environment.limits.clip_step(wished, previous, step)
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


def _trajectories(noise: Array, observations: Array, costs: Array, overshoot: Array, end: Outcome) -> Trajectories:
    produced = np.full(len(noise), np.nan) if end.entropy_production is None else end.entropy_production
    process = np.full(len(noise), os.getpid(), dtype=np.int32)
    return Trajectories(noise, observations, costs, overshoot, end.residual, produced, process)
