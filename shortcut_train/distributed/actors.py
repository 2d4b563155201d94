"""A trial's actors. Each holds its own copy of the problem, and runs its share of the episodes and of the starts."""

import contextlib
import itertools
import pickle
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import ray
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

from shortcut_train.distributed.parcel import unpack_problem
from shortcut_train.distributed.worker import end_users_code, prepare_worker
from shortcut_train.errors import InputError, RunError
from shortcut_train.options import Options
from shortcut_train.physics.control.sampled.episodes import Task
from shortcut_train.physics.problem.optimised import searched
from shortcut_train.physics.systems.catalogue import AnyProblem, system_of
from shortcut_train.policy.rollouts import Request, Rollouts, Trajectories
from shortcut_train.refinement.direct import DirectSolver
from shortcut_train.refinement.running.activity import keep_reporting
from shortcut_train.refinement.running.variant import Route, follow
from shortcut_train.refinement.solves import Answer, Order
from shortcut_train.trial.defaults import recipe_for

_RETRIES = 3  # of one batch; a simulator that crashes its process every time must not loop for ever
_LOST_SECONDS = 30.0
_CLOSING_SECONDS = 30.0
_QUICK_SECONDS = 0.3  # while solves take less, each actor has a second one waiting, so that it never idles


class RolloutActor:
    """Every request says all that it needs, so an actor that Ray restarts gives the same episodes again."""

    def __init__(self, parcel: bytes, options: Options) -> None:
        self._parcel = parcel
        self._options = options
        self._problem: AnyProblem | None = None
        self._current: tuple[Mapping[str, float], Rollouts] | None = None
        self._solver: tuple[bytes, DirectSolver] | None = None
        if ray.is_initialized():
            prepare_worker(self.close)

    def close(self) -> None:
        ran_users_code = self._problem is not None and self._problem.is_code
        self._problem = self._current = self._solver = None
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

    def solve(self, program: bytes, order: bytes) -> bytes:
        """The pickled answer to a pickled order. The `program` is the trial's parameters and a route, pickled too."""
        return pickle.dumps(pickle.loads(order).carry_out(lambda: self._solver_for(program)))

    def is_ready(self) -> bool:
        return True

    def _solver_for(self, program: bytes) -> DirectSolver:
        if self._solver is None or self._solver[0] != program:
            parameters, route = pickle.loads(program)
            self._solver = program, DirectSolver(follow(route, self._problem_with(parameters)))
        return self._solver[1]

    def _problem_with(self, parameters: Mapping[str, float]) -> AnyProblem:
        self._problem = self._problem or unpack_problem(self._parcel)
        return searched(self._problem.with_parameters(**parameters))

    def _rollouts_for(self, parameters: Mapping[str, float]) -> Rollouts:
        """The rollouts of the problem with these parameters. They are kept until a trial with others asks."""
        if self._current is None or self._current[0] != parameters:
            problem = self._problem_with(parameters)
            environment = system_of(problem, feedback=self._options.feedback).environment()
            rollouts = recipe_for(problem, self._options).rollouts(environment)
            self._current = parameters, rollouts
        return self._current[1]


class ActorsLost(Exception):
    """A trial's CPUs went with a node, and the cluster has no others free."""


def _ended(calls: list[ray.ObjectRef], count: int) -> list[ray.ObjectRef]:
    """Waits until `count` of the `calls` have ended, and returns those in their order."""
    lost_at = None
    while True:
        ended, _ = ray.wait(calls, num_returns=count, timeout=1)
        if len(ended) == count:
            return ended
        keep_reporting()
        group = ray.util.get_current_placement_group()
        if ray.util.placement_group_table(group)["state"] == "CREATED":
            lost_at = None
        elif lost_at is None:
            lost_at = time.monotonic()
        elif time.monotonic() - lost_at > _LOST_SECONDS:
            raise ActorsLost("A node was lost, and no CPU came free for its actors.")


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
        calls: list[Any] = [
            actor.collect.remote(pickle.dumps((self.parameters, request, part)))
            for part, (request, actor) in enumerate(zip(requests, itertools.cycle(self.actors)))
        ]
        parts: list[Any] = ray.get(_ended(calls, len(calls)))
        for part in parts:
            if isinstance(part, str):
                raise RunError(part)
        return [pickle.loads(part) for part in parts]


@dataclass
class ActorSolves:
    """Refinement's workers. Ray gives the solve of an actor that dies to its replacement."""

    actors: list[ray.actor.ActorHandle]
    parameters: Mapping[str, float]
    _most_load: int = 1  # the solves that an actor may have at a time
    _have_started: bool = False

    def carry_out(self, route: Route, orders: Iterator[Order]) -> Iterator[Answer]:
        if not self._have_started:  # an order says how long it may take, so it must not wait for a process to load
            _ended([actor.is_ready.remote() for actor in self.actors], len(self.actors))
            self._have_started = True
        program = pickle.dumps((dict(self.parameters), route))
        calls: dict[ray.ObjectRef, tuple[int, float]] = {}  # each with its actor's number, and when it was sent
        loads = [0] * len(self.actors)
        while True:
            while min(loads) < self._most_load and (order := next(orders, None)):
                number = loads.index(min(loads))
                calls[self.actors[number].solve.remote(program, pickle.dumps(order))] = number, time.monotonic()
                loads[number] += 1
            if not calls:
                return
            (call,) = _ended(list(calls), 1)
            number, sent = calls.pop(call)
            loads[number] -= 1
            self._most_load = 2 if time.monotonic() - sent < _QUICK_SECONDS else 1
            yield pickle.loads(ray.get(call))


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
