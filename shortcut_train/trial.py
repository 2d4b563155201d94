"""One trial from start to finish: problem → learn → refine → replay → result."""

import contextlib
import socket
import time
from collections.abc import Callable, Iterator
from dataclasses import astuple, replace

import numpy as np
import safetensors.numpy
import torch
from threadpoolctl import threadpool_limits

from shortcut_train.errors import RunError
from shortcut_train.options import Options, Trial
from shortcut_train.physics.any_problem import AnyProblem, make_environment
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.evaluation import SCORING_EPISODES, Evaluation, score
from shortcut_train.physics.model_environment import ModelEnvironment
from shortcut_train.physics.problem import Problem
from shortcut_train.physics.protocol import Protocol
from shortcut_train.physics.sampling import Sampler
from shortcut_train.physics.theory import Theory, analyse
from shortcut_train.policy.direct import measure
from shortcut_train.policy.learner import Learner
from shortcut_train.policy.refinement import refine
from shortcut_train.policy.rollouts import Rollouts, RolloutSource
from shortcut_train.policy.settings import recipe_for
from shortcut_train.results.curve import LearningCurve, Snapshot
from shortcut_train.results.result import Result, as_table


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """These matrices are too small to gain from threads, and one thread gives the same sums on every machine."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)


def run_trial(
    problem: AnyProblem,
    options: Options,
    trial: Trial,
    checkpoint: bytes | None = None,
    on_snapshot: Callable[[Trial, Snapshot], None] | None = None,
) -> Result:
    """The whole trial in this process. A fault in the user's simulator makes a failed result."""
    try:
        with one_thread():
            training = Training(problem, options, trial, checkpoint)
            while not training.learned:
                snapshot = training.learn()
                if on_snapshot:
                    on_snapshot(trial, snapshot)
            return training.finish()
    except (RunError, ArithmeticError, np.linalg.LinAlgError) as error:
        return Result.failure(trial, error)


class Training:
    """A trial under way. Call `learn` until `learned`, then `finish`."""

    def __init__(self, problem: AnyProblem, options: Options, trial: Trial, checkpoint: bytes | None = None) -> None:
        self._began = time.perf_counter()
        self.problem, self.options, self.trial = problem.with_parameters(**trial.parameters), options, trial
        self.environment = make_environment(self.problem)
        recipe = recipe_for(self.problem, options)
        self.rollouts = Rollouts(self.environment, recipe)
        self.learner = Learner(self.environment, recipe, trial.seed)
        self.curve = LearningCurve(self.learner.total_updates, recipe.batch)
        if checkpoint is not None:
            arrays = safetensors.numpy.load(checkpoint)
            self.learner.restore(arrays)
            self.curve.sums = arrays["curve"].copy()
            self._began -= float(arrays["seconds"][0])

    @property
    def learned(self) -> bool:
        return self.learner.updates >= self.learner.total_updates

    def learn(self, source: RolloutSource | None = None, seconds: float = 1.0) -> Snapshot:
        """Update the policy for about `seconds`, on episodes from `source` or else from this process."""
        began, first = time.perf_counter(), self.learner.updates
        while not self.learned and time.perf_counter() - began < seconds:
            update = self.learner.updates
            self.curve.add(update, astuple(self.learner.update(source or self.rollouts)))
        arrays = {"curve": self.curve.sums, "seconds": np.array([time.perf_counter() - self._began])}
        return Snapshot(
            trial=self.trial.name,
            fraction=self.learner.updates / max(1, self.learner.total_updates),
            points=self.curve.completed(first, self.learner.updates),
            episodes_per_second=(self.learner.updates - first) * self.curve.batch / (time.perf_counter() - began),
            checkpoint=safetensors.numpy.save(self.learner.checkpoint() | arrays),
        )

    def finish(self, sampler: Sampler | None = None) -> Result:
        problem, options, environment = self.problem, self.options, self.environment
        theory = analyse(problem)
        if theory.reachable is False:
            theory = analyse(problem, find_limit=True)  # for the message
        learned = self.rollouts.noise_free(self.learner.policy.snapshot()) if options.episodes else None
        values, start, immovable = learned, "policy", 0.0
        if options.refine and isinstance(environment, ModelEnvironment):
            unreachable = theory.reachable is False
            refined = refine(
                environment,
                learned,
                seed=self.trial.seed,
                tolerance=options.tolerance,
                unreachable=unreachable,
            )
            values, start, immovable = refined.protocol, refined.start, refined.immovable
        assert values is not None  # the options allow learning or refinement
        protocol = Protocol.on_equal_steps(problem, values)
        fresh_episodes = min(SCORING_EPISODES, max(1000, options.episodes // 5))
        scored = score(problem, protocol, seed=self.trial.seed, episodes=fresh_episodes, sampler=sampler)
        rl_objective, rl_distance = self._policy_alone(learned, scored)
        result = Result(
            trial=self.trial.name,
            seed=self.trial.seed,
            parameters=dict(self.trial.parameters),
            status="reached",
            objective=scored.objective,
            objective_error=scored.objective_error,
            entropy_production=scored.entropy_production,
            work=scored.work,
            heat=scored.heat,
            distance=scored.distance,
            distance_error=None if scored.distance is None else scored.distance_error,
            rl_objective=rl_objective,
            rl_distance=rl_distance,
            exact=theory.exact,
            lower_bound=theory.lower_bound,
            replay_error=scored.replay_error,
            episodes=self.learner.updates * self.curve.batch,
            seconds=time.perf_counter() - self._began,
            start=start,
            host=socket.gethostname(),
            problem=problem,
            protocol=protocol,
            trajectory=as_table(scored.trajectory),
            learning_curve=self.curve.table(),
            weights=self.learner.weights() if options.episodes else None,
        )
        return _judge(result, scored, theory, options, immovable)

    def _policy_alone(self, learned: Array | None, scored: Evaluation) -> tuple[float | None, float | None]:
        if learned is None:
            return None, None
        if not self.options.refine or not isinstance(self.environment, ModelEnvironment):
            return scored.objective, scored.distance
        alone = measure(self.environment, learned)
        return alone.cost * self.environment.cost_unit, alone.distance


def _judge(result: Result, scored: Evaluation, theory: Theory, options: Options, immovable: float) -> Result:
    if scored.disagreement:
        return replace(result, status="failed", message=scored.disagreement)
    if theory.reachable is False:
        nearest = "This is the closest approach found." if options.refine else ""
        return replace(result, status="unreachable", message=f"{theory.message} {nearest}".strip())
    distance = max(scored.distance or 0.0, scored.replay_distance or 0.0)
    if (distance if scored.certain_distance is None else scored.certain_distance) <= options.tolerance:
        return _check_bound(result)
    message = f"The protocol ends {distance:.3g} from the target, beyond the tolerance of {options.tolerance:g}. "
    if immovable > options.tolerance:
        message += (
            f"The controls cannot move the state in a direction that the target needs ({immovable:.3g} of the "
            'distance). Use a free target (target = "free"), or add another control.'
        )
    elif options.refine:
        message += (
            "Nothing proves it out of reach. Try a longer duration, wider bounds or more steps; where the controls "
            'barely move the state in some direction, add another control or use a free target (target = "free").'
        )
    else:
        message += "Try more episodes or a longer duration" + (
            ", or refinement." if scored.replay_error is not None else "."
        )
    return replace(result, status="not_reached", message=message)


def _check_bound(result: Result) -> Result:
    """A replayed protocol that arrives outranks a formula that says it cannot exist."""
    bound, objective, problem = result.lower_bound, result.objective, result.problem
    if bound is None or objective is None or (result.distance or 0) > 1e-12 or not isinstance(problem, Problem):
        return result
    if objective >= bound - 1e-6 * (abs(bound) + (1 / problem.beta if problem.minimize == "work" else 1)):
        return result
    message = f"The protocol beats the bound {bound:.9g}, so the bound is wrong and is withheld. Please report this."
    return replace(result, exact=None, lower_bound=None, message=message)
