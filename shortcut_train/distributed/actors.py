"""Rollout actors: each holds its own copy of the environment and runs its share of every batch."""

import contextlib
import itertools
import pickle
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import ray
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from shortcut_train.distributed.parcel import unpack_problem
from shortcut_train.distributed.worker import end_users_code, prepare_worker
from shortcut_train.errors import InputError, RunError
from shortcut_train.options import Options
from shortcut_train.physics.control.sampled.episodes import Task
from shortcut_train.physics.systems.catalogue import AnyProblem, system_of
from shortcut_train.policy.rollouts import Request, Rollouts, Trajectories
from shortcut_train.trial.defaults import recipe_for

_RETRIES = 3  # of one batch; a simulator that crashes its process every time must not loop for ever
_LOST_SECONDS = 30.0
_CLOSING_SECONDS = 30.0


class RolloutActor:
    """Every request says all that it needs, so an actor that Ray restarts gives the same episodes again."""

    def __init__(self, parcel: bytes, options: Options) -> None:
        self._parcel = parcel
        self._options = options
        self._problem: AnyProblem | None = None
        self._current: tuple[Mapping[str, float], Rollouts] | None = None
        if ray.is_initialized():
            prepare_worker(self.close)

    def close(self) -> None:
        ran_users_code = self._problem is not None and self._problem.is_code
        self._problem = self._current = None
        if ran_users_code:
            end_users_code()

    def collect(self, message: bytes) -> bytes | str:
        """The pickled episodes (None if there are none for this actor), or the message of a fault in the user's code.

        Ray passes bytes as they are; its own serialiser would add a third to the cost of a round trip.
        """
        parameters, request, part = pickle.loads(message)
        try:
            rollouts = self._rollouts_for(parameters)
            if not isinstance(request, Request):
                return pickle.dumps(request.run(rollouts.environment), protocol=5)
            parts = min(self._options.actors, rollouts.most_parts(request.episodes))
            trajectories = rollouts.collect(request, part, parts) if part < parts else None
            return pickle.dumps(trajectories, protocol=5)
        except (InputError, RunError) as error:
            return str(error)

    def _rollouts_for(self, parameters: Mapping[str, float]) -> Rollouts:
        """The rollouts of the problem with these parameters. They are kept until a trial with others asks."""
        if self._current is None or self._current[0] != parameters:
            self._problem = self._problem or unpack_problem(self._parcel)
            problem = self._problem.with_parameters(**parameters)
            environment = system_of(problem, feedback=self._options.feedback).environment()
            rollouts = recipe_for(problem, self._options).rollouts(environment)
            self._current = parameters, rollouts
        return self._current[1]


class ActorsLost(Exception):
    """A trial's CPUs went with a node, and the cluster has no others free."""


@dataclass
class ActorRollouts:
    """A rollout source that sends one message to each actor for each update."""

    actors: list[ray.actor.ActorHandle]
    parameters: Mapping[str, float]

    def collect(self, request: Request) -> Trajectories:
        parts = self._ask([request] * len(self.actors))
        return Trajectories.join([part for part in parts if part is not None])

    def sample(self, tasks: Sequence[Task[Any]]) -> list[Any]:
        """Run a simulator's probe or scoring on the actors, so that it never runs in the learner and none idles."""
        return self._ask(tasks)

    def _ask(self, requests: Sequence[Request | Task[Any]]) -> list[Any]:
        calls = [
            actor.collect.remote(pickle.dumps((self.parameters, request, part)))
            for part, (request, actor) in enumerate(zip(requests, itertools.cycle(self.actors)))
        ]
        lost_at = None
        while True:
            try:
                parts: list[Any] = ray.get(calls, timeout=5)
                break
            except ray.exceptions.GetTimeoutError:
                group = ray.util.get_current_placement_group()
                if ray.util.placement_group_table(group)["state"] == "CREATED":
                    lost_at = None
                    continue
                if lost_at is None:
                    lost_at = time.monotonic()
                if time.monotonic() - lost_at > _LOST_SECONDS:
                    raise ActorsLost("A node was lost, and no CPU came free for its rollout actors.") from None
        for part in parts:
            if isinstance(part, str):
                raise RunError(part)
        return [pickle.loads(part) for part in parts]


def start_actors(parcel: bytes, options: Options) -> list[Any]:
    """Start one rollout actor in each bundle of the calling trial's placement group."""
    group = ray.util.get_current_placement_group()
    assert group is not None
    # Task events would add a fifth to each round trip, and fill the dashboard with one line for every update.
    settings: dict[str, Any] = {"max_restarts": -1, "max_task_retries": _RETRIES, "enable_task_events": False}
    remote = ray.remote(num_cpus=1, **settings)(RolloutActor)
    return [
        remote.options(scheduling_strategy=PlacementGroupSchedulingStrategy(group, bundle)).remote(parcel, options)
        for bundle in range(options.actors)
    ]


def stop_actors(actors: list[Any]) -> None:
    with contextlib.suppress(ray.exceptions.RayError):
        closing = [actor.close.options(max_task_retries=0).remote() for actor in actors]
        ray.wait(closing, num_returns=len(closing), timeout=_CLOSING_SECONDS)
    for actor in actors:
        ray.kill(actor)
