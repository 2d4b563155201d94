"""Running a finished protocol or rule on a simulator, in batches that any process can take."""

import typing
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment, Outcome
from shortcut_train.physics.control.feedback.estimators import Estimator
from shortcut_train.physics.control.rule import Rule

_LARGEST_CALL = 1000
_FEWEST_CALLS = 20  # so that their scatter gives an error bar, should the episodes of a call not be independent
SCORING_STREAM = 3  # keeps these random numbers apart from those of training
_KEPT = 100  # episodes

Controller = Array | Rule  # an open-loop protocol (steps, controls), or a rule that watches


@dataclass(frozen=True)
class Episodes:
    """Whole episodes under a rule."""

    observations: Array  # (episodes, steps, k)
    controls: Array  # (episodes, steps, controls)
    costs: Array  # (episodes, steps); the last includes the end's

    @classmethod
    def join(cls, parts: Sequence["Episodes"]) -> "Episodes":
        return cls(
            *map(np.concatenate, zip(*((part.observations, part.controls, part.costs) for part in parts), strict=True))
        )


def follow(
    environment: Environment, rule: Rule, deviations: Array, rng: np.random.Generator
) -> tuple[Episodes, Outcome]:
    """One episode for each of `deviations` (episodes, steps, controls), which are added to what the rule wishes."""
    states = environment.reset(len(deviations), rng)
    seen = []
    applied = list[Array]()
    costs = []
    for step in range(environment.space.steps.rows):
        seen.append(environment.measure(states, len(rule.scale)))
        wished = rule.wish(seen[-1], step) + deviations[:, step]
        applied.append(rule.allowed(wished, step, applied[-1] if step else None))
        states, cost = environment.step(states, applied[-1], step)
        costs.append(cost)
    end = environment.finish(states)
    costs[-1] = costs[-1] + end.cost
    return Episodes(*(np.stack(part, axis=1) for part in (seen, applied, costs))), end


@dataclass(frozen=True)
class Samples:
    costs: Array  # (episodes,)
    residual: Array  # (episodes, k)
    readings: Array  # (episodes, r)
    so_far: Array  # (steps + 1,): the cost until each time, summed over the episodes
    controls: Array  # (steps, controls), summed likewise
    kept: Episodes | None = None  # those of its episodes that are among a rule's very first


@dataclass(frozen=True)
class SampleRequest:
    controller: Controller
    seed: int
    first: int  # the number of its first episode
    episodes: int
    stream: int

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.stream, self.first])

    def outcome(self, environment: Environment) -> Outcome:
        """Only how the episodes of an open-loop protocol end, which an environment may find faster."""
        assert not isinstance(self.controller, Rule)
        return environment.run(np.broadcast_to(self.controller, (self.episodes, *self.controller.shape)), self._rng())

    def run(self, environment: Environment) -> Samples:
        rng = self._rng()
        if isinstance(self.controller, Rule):
            return self._watching(environment, self.controller, rng)
        states = environment.reset(self.episodes, rng)
        total = np.zeros(self.episodes)
        so_far = np.zeros(len(self.controller) + 1)
        for step, values in enumerate(self.controller):
            states, cost = environment.step(states, np.tile(values, (self.episodes, 1)), step)
            total += cost
            so_far[step + 1] = total.sum()
        end = environment.finish(states)
        so_far[-1] += end.cost.sum()
        return Samples(total + end.cost, end.residual, end.readings, so_far, self.episodes * self.controller)

    def _watching(self, environment: Environment, rule: Rule, rng: np.random.Generator) -> Samples:
        run, end = follow(environment, rule, np.zeros((self.episodes, *rule.offset.shape)), rng)
        keep = max(0, _KEPT - self.first)
        kept = Episodes(run.observations[:keep], run.controls[:keep], run.costs[:keep])
        so_far = np.append(0, run.costs.sum(axis=0).cumsum())
        return Samples(run.costs.sum(axis=1), end.residual, end.readings, so_far, run.controls.sum(axis=0), kept)


def goals_of(environment: Environment, parts: Sequence[Samples]) -> tuple[Array, Array]:
    """Each episode's part in the cost (episodes,) and in the residual (episodes, k), for calls under one controller."""
    costs, residual = environment.linearised(
        np.concatenate([part.costs for part in parts])[:, None],
        np.concatenate([part.residual for part in parts]),
        np.concatenate([part.readings for part in parts]),
    )
    return costs[:, 0], residual


T_co = TypeVar("T_co", covariant=True)


class Task(typing.Protocol[T_co]):
    def run(self, environment: Any) -> T_co: ...


Sampler = Callable[[Sequence[Task[Any]]], list[Any]]  # runs tasks in other processes, each with its own environment


@dataclass(frozen=True)
class Scoring:
    """How episodes are drawn to score a protocol. A `sampler` runs them in other processes."""

    seed: int
    episodes: int
    sampler: Sampler | None
    is_rough: bool = False  # whether the episodes are so few that the effort of each batch of them matters
    estimator: Estimator | None = None  # a rule's own, if that may have been trained on another problem


def run_tasks(tasks: Sequence[Task[T_co]], environment: Environment, sampler: Sampler | None) -> list[T_co]:
    return sampler(tasks) if sampler else [task.run(environment) for task in tasks]


def sample_requests(
    controller: Controller, seed: int, episodes: int, stream: int = SCORING_STREAM, fewest_calls: int = _FEWEST_CALLS
) -> list[SampleRequest]:
    """All have the same size, but perhaps for a smaller last one."""
    size = min(_LARGEST_CALL, max(2, episodes // fewest_calls))
    return [
        SampleRequest(controller, seed, first, min(size, episodes - first), stream)
        for first in range(0, episodes, size)
    ]
