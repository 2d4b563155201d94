"""One trial from start to finish: learn, refine, check, judge."""

import socket
import time
import warnings
from collections.abc import Callable
from dataclasses import astuple, fields, replace

import numpy as np
import safetensors.numpy

from shortcut_train.errors import InputError, RunError
from shortcut_train.options import Options, Trial
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import exact_for
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import Sampler, Scoring
from shortcut_train.physics.control.sampled.probe import Probe
from shortcut_train.physics.control.scoring.checks import assess
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.theory import Theory
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.systems.catalogue import AnyProblem, system_of
from shortcut_train.policy.rollouts import RolloutSource
from shortcut_train.refinement.activity import begin_stage, reporting
from shortcut_train.refinement.discontinuities import with_manifolds_tried
from shortcut_train.refinement.refined import Refined
from shortcut_train.refinement.refining import better_of, refine
from shortcut_train.refinement.subproblem import measure
from shortcut_train.results.columns import as_table
from shortcut_train.results.curve import LearningCurve, Snapshot
from shortcut_train.results.result import COLUMNS, Result
from shortcut_train.trial.best_value import with_best_value
from shortcut_train.trial.defaults import recipe_for
from shortcut_train.trial.pace import Pace
from shortcut_train.trial.poles import poles_nearby
from shortcut_train.trial.threads import one_thread
from shortcut_train.trial.verdict import Verdict


def run_trial(
    problem: AnyProblem,
    options: Options,
    trial: Trial,
    checkpoint: bytes | None = None,
    on_snapshot: Callable[[Trial, Snapshot], None] | None = None,
    on_activity: Callable[[str], None] | None = None,
) -> Result:
    """The whole trial in this process. A fault in the user's simulator makes a failed result."""
    try:
        with one_thread(learning=options.episodes > 0):
            training = Training(problem, options, trial, checkpoint)
            for warning in training.probe():
                warnings.warn(warning, stacklevel=1)
            while not training.learned:
                training.learn()
                if on_snapshot:
                    on_snapshot(trial, training.snapshot())
            with reporting(on_activity):
                return training.finish()
    except (InputError, RunError, ArithmeticError, np.linalg.LinAlgError) as error:
        return Result.failure(trial, error)


class Training:
    """A trial under way. Call `probe`, then `learn` until `learned`, then `finish`."""

    def __init__(self, problem: AnyProblem, options: Options, trial: Trial, checkpoint: bytes | None = None) -> None:
        self._began = time.perf_counter()
        self.problem = problem.with_parameters(**trial.parameters)
        self.options = options
        self.trial = trial
        self.system = system_of(self.problem, feedback=options.feedback)
        self.environment = environment = self.system.environment()
        self._recipe = recipe = recipe_for(self.problem, options)
        self.rollouts = recipe.rollouts(environment)
        given = options.start_for(self.problem.parameters, trial.seed)
        if (
            given is not None and len(given) != environment.space.steps.rows
        ):  # `steps` may be a formula of what is varied
            given = environment.space.resample(given)
        self._given = None if given is None else environment.space.project(given)
        self.curve = LearningCurve(recipe.episodes // recipe.batch, recipe.batch)
        self._pace = Pace()
        self._probe: Probe | None = None
        if options.episodes:  # else there is no learner, and torch stays unloaded
            self.learner = recipe.learner(environment, trial.seed, self._given)
        if options.episodes and checkpoint is not None:
            arrays = safetensors.numpy.load(checkpoint)
            self.learner = recipe.resumed(environment, trial.seed, arrays)
            if self.learner.updates:  # else it begins anew, from the protocol of a checkpoint that had to be migrated
                self.curve.sums = arrays["curve"].copy()
            self._pace = Pace.restored(arrays["pace"]) if "pace" in arrays else Pace(self.learner.updates)
            self._began -= float(arrays["seconds"][0])
        self._told = self._pace.done, time.perf_counter()  # as of the last snapshot

    @property
    def learned(self) -> bool:
        return not self.options.episodes or self.learner.updates >= self.learner.total_updates

    def probe(self, sampler: Sampler | None = None) -> tuple[str, ...]:
        """Tries a simulator on a few calls. It does so, and returns warnings, only the first time."""
        if self._probe is not None:
            return ()
        self._probe = self.system.probe(sampler, observed=self._recipe.gives_rule)
        return self._probe.warnings if self._probe else ()

    def learn(self, source: RolloutSource | None = None, seconds: float = 1.0) -> None:
        """Update the policy for about `seconds`, on episodes from `source` or else from this process."""
        began = time.perf_counter()
        while not self.learned and time.perf_counter() - began < seconds:
            metrics = self.learner.update(source or self.rollouts)
            self.curve.add(self._pace.done, astuple(metrics))
            self._pace.done += 1
            if self.options.until_settled and not self.learned:
                skip = self._pace.skip_after(
                    metrics.objective,
                    metrics.distance / self.environment.arrival.unit,
                    metrics.entropy_production * abs(self.environment.cost_unit),
                )
                self.learner.updates = min(self.learner.updates + skip, self.learner.total_updates - 1)

    def snapshot(self) -> Snapshot:
        """What was learned since the last one, and a checkpoint."""
        first, then = self._told
        updates = self._pace.done
        now = time.perf_counter()
        self._told = updates, now
        arrays = {"curve": self.curve.sums, "pace": self._pace.checkpoint(), "seconds": np.array([now - self._began])}
        return Snapshot(
            trial=self.trial.name,
            fraction=self.learner.updates / max(1, self.learner.total_updates),
            points=self.curve.completed(first, updates),
            episodes_per_second=(updates - first) * self.curve.batch / (now - then),
            checkpoint=safetensors.numpy.save(self.learner.checkpoint() | arrays),
        )

    def finish(self, sampler: Sampler | None = None) -> Result:
        self.probe(sampler)
        system = self.system
        theory = self._theory()
        review = self._recipe.review(self.learner, self._given, sampler) if self.options.episodes else None
        learned, weights = (review.controller, self.learner.weights()) if review else (None, None)
        episodes = system.method.scoring_episodes(self._recipe.scoring_episodes, self.options.episodes)
        scoring = Scoring(self.trial.seed, episodes, sampler)
        if isinstance(learned, Rule):
            score = assess(system, learned, scoring).with_doubts(after=[Doubt.NOT_THE_CONTROLLER.note()])
            weights = learned.arrays()
            learned = self.environment.space.project(score.evaluation.trajectory["mean_controls"][:-1])
            found = Refined(learned, "policy")
            protocol = self.environment.space.protocol(learned)
        else:
            found = self._ready_to_deliver(self._refine(learned, theory))
            protocol = self.environment.space.protocol(found.protocol)
            begin_stage("scoring and checking the protocol")
            score = assess(system, protocol, scoring)
        if review and not self.options.refine:
            score = score.with_doubts(before=review.doubts)
        if system.method.sampled or not self.options.refine:
            poles = poles_nearby(system, self.environment.space, found.protocol, score.evaluation, scoring)
            score = score.with_doubts(before=poles)
        result = replace(self._result(learned, found, score.evaluation, theory), protocol=protocol, weights=weights)
        return Verdict(score, theory, self.options, found, system, self._probe).on(result)

    def _theory(self) -> Theory:
        """A target is not out of reach if the proof lets a protocol come within the tolerance of it."""
        theory = self.system.theory(find_limit="if unreachable")
        if theory.least_distance is not None and theory.least_distance <= self.options.tolerance:
            return Theory()
        return theory

    def _refine(self, learned: Array | None, theory: Theory) -> Refined:
        if not self.options.refine:
            assert learned is not None  # the options allow learning or refinement
            if self._given is None or not self.system.method.refinable:  # a sampled score cannot tell which is better
                return Refined(learned, "policy")
            return better_of(self.system.program(), learned, self._given, self.options.tolerance)
        program = self.system.program()
        unreachable = theory.reachable is False
        found = refine(program, learned, self._given, self.trial.seed, self.options.tolerance, unreachable)
        if unreachable or not self.system.goals.requirements:
            return found
        return with_best_value(self.system.goals, found, self.trial.seed, self.options.tolerance)

    def _ready_to_deliver(self, found: Refined) -> Refined:
        """Learning and refinement keep beside the places where a generator jumps, so those are tried now."""
        found = replace(found, protocol=self.system.deliverable(found.protocol))
        discontinuities = self.system.method.find_discontinuities() if self.options.refine else None
        if discontinuities is None:
            return found
        return with_manifolds_tried(discontinuities, found, self._given, self.trial.seed, self.options.tolerance)

    def _result(self, learned: Array | None, found: Refined, scored: Evaluation, theory: Theory) -> Result:
        rl_objective, rl_distance = self._policy_alone(learned, found, scored)
        measured = {
            declared.name: getattr(scored, declared.name) for declared in fields(scored) if declared.name in COLUMNS
        }
        measured["distance_error"] = None if scored.distance is None else scored.distance_error
        return Result(
            trial=self.trial.name,
            seed=self.trial.seed,
            parameters=dict(self.trial.parameters),
            status="reached",
            **measured,
            heats=scored.heats,
            quantities=scored.quantities,
            rl_objective=rl_objective,
            rl_distance=rl_distance,
            exact=theory.exact,
            lower_bound=theory.lower_bound,
            finer_gain=found.finer_gain,
            episodes=self._pace.done * self.curve.batch,
            seconds=time.perf_counter() - self._began,
            start=found.start,
            host=socket.gethostname(),
            problem=self.problem,
            trajectory=as_table(scored.trajectory),
            members=as_table(scored.members) if scored.members else None,
            learning_curve=self.curve.table(self._pace.done),
        )

    def _policy_alone(
        self, learned: Array | None, found: Refined, scored: Evaluation
    ) -> tuple[float | None, float | None]:
        if learned is None:
            return None, None
        if not self.options.refine and found.start == "policy":
            return scored.objective, scored.distance
        exact = exact_for(self.system.program(), learned)
        alone = measure(exact, learned)
        return alone.cost * exact.cost.unit, float(exact.arrival.distance(alone.residual))
