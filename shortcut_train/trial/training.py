"""One trial from start to finish: learn, refine, check, judge."""

import socket
import time
import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from functools import cached_property

import numpy as np
import safetensors.numpy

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
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.optimised import delivered, own_controls, searched
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.catalogue import AnyProblem, system_of
from shortcut_train.policy.rollouts import RolloutSource
from shortcut_train.refinement.refined import Refined
from shortcut_train.refinement.refining import Settings
from shortcut_train.refinement.running.activity import begin_stage, reporting
from shortcut_train.refinement.running.clock import allowing
from shortcut_train.refinement.running.journal import Journal
from shortcut_train.refinement.search import GIVEN
from shortcut_train.refinement.solves import FAULTS, Workers, solving
from shortcut_train.refinement.subproblem import measure
from shortcut_train.results.columns import as_table
from shortcut_train.results.curve import RefinementSnapshot, Snapshot
from shortcut_train.results.protocol_file import protocol_csv
from shortcut_train.results.result import COLUMNS, Result, awaits_advice
from shortcut_train.trial.comparing import Comparer, SlowDriving, in_the_duration_of, slow_driving
from shortcut_train.trial.defaults import recipe_of_trial
from shortcut_train.trial.doubts import doubts_about_the_limits
from shortcut_train.trial.finding import as_learned, refined
from shortcut_train.trial.learning import Learning
from shortcut_train.trial.poles import poles_nearby
from shortcut_train.trial.remedies import find_remedies
from shortcut_train.trial.threads import one_thread
from shortcut_train.trial.timer import Timer
from shortcut_train.trial.verdict import Verdict
from shortcut_train.trial.watching import Watcher

_GEODESIC = "geodesic"  # the name of that start, and the beginning of its columns' names


def run_trial(
    problem: AnyProblem,
    options: Options,
    trial: Trial,
    checkpoint: bytes | None = None,
    on_snapshot: Callable[[Trial, Snapshot], None] | None = None,
    on_refinement: Callable[[RefinementSnapshot], None] | None = None,
    on_result: Callable[[Result], None] | None = None,
) -> Result:
    """The whole trial in this process. A fault in the user's simulator makes a failed result.

    `on_result` gets a result for which advice is then sought, so that it can be saved first.
    """
    try:
        with one_thread(learning=options.episodes > 0):
            training = Training(problem, options, trial, checkpoint)
            for warning in training.probe():
                warnings.warn(warning, stacklevel=1)
            while not training.learned:
                training.learn()
                if on_snapshot:
                    on_snapshot(trial, training.snapshot())
            result = training.finish(tell=on_refinement)
            if not training.seeks_advice:
                return result
            if on_result:
                on_result(result)
            return training.advised(on_refinement)
    except FAULTS as error:
        return Result.failure(trial, error)


class Training:
    """A trial under way. Call `probe`, then `learn` until `learned`, then `finish`.

    If it then `seeks_advice`, `advised` gives the same result with a fuller message.
    """

    def __init__(self, problem: AnyProblem, options: Options, trial: Trial, checkpoint: bytes | None = None) -> None:
        arrays = {} if checkpoint is None else safetensors.numpy.load(checkpoint)
        self._timer = Timer(options, seconds_before=float(arrays["seconds"][0]) if arrays else 0.0)
        self.problem = problem.with_parameters(**trial.parameters)
        self.options = options
        self.trial = trial
        self._searched = searched(self.problem)
        self.system = system_of(self._searched, feedback=options.feedback)
        self.environment = environment = self.system.environment()
        space = environment.space
        given = options.start_for(self._searched.parameters, trial.seed)
        if given is not None and len(given) != space.steps.rows:  # `steps` may be a formula of what is varied
            given = space.resample(given)
        self._given = None if given is None else space.project(given)
        self.learning = Learning(
            recipe_of_trial(self.system, self._searched, options), environment, options, self._timer
        )
        self.learning.begin(trial.seed, self._given, arrays)
        self._journal = Journal.restored(arrays)
        self._probe: Probe | None = None
        self._unadvised: tuple[Verdict, Result] | None = None
        self._told = self.learning.updates, time.perf_counter()  # as of the last snapshot

    @property
    def learned(self) -> bool:
        return self.learning.is_over

    def probe(self, sampler: Sampler | None = None) -> tuple[str, ...]:
        """Tries a simulator on a few calls. It does so, and returns warnings, only the first time."""
        if self._probe is not None:
            return ()
        self._probe = self.system.probe(sampler, observed=self.learning.recipe.gives_rule)
        return self._probe.warnings if self._probe else ()

    def learn(self, source: RolloutSource | None = None, seconds: float = 1.0) -> None:
        """Update the policy for about `seconds`, on episodes from `source` or else from this process."""
        began = time.perf_counter()
        while not self.learned and time.perf_counter() - began < seconds:
            self.learning.update(source)

    def snapshot(self) -> Snapshot:
        """What was learned since the last one, and a checkpoint."""
        learning = self.learning
        first, then = self._told
        now = time.perf_counter()
        self._told = learning.updates, now
        latest = learning.recipe.latest(learning.learner)
        return Snapshot(
            trial=self.trial.name,
            fraction=learning.learner.updates / max(1, learning.learner.total_updates),
            points=learning.curve.completed(first, learning.updates),
            episodes_per_second=(learning.updates - first) * learning.curve.batch / (now - then),
            checkpoint=self._checkpoint(),
            seconds=self._timer.seconds,
            best_so_far=None if latest is None else self._csv_of(self.environment.space.protocol(latest)),
        )

    def _csv_of(self, found: Protocol) -> bytes:
        return protocol_csv(own_controls(self.problem, found))

    def _checkpoint(self) -> bytes:
        seconds = {"seconds": np.array([self._timer.seconds])}
        return safetensors.numpy.save(self.learning.checkpoint() | self._journal.checkpoint() | seconds)

    def finish(
        self,
        sampler: Sampler | None = None,
        workers: Workers | None = None,
        tell: Callable[[RefinementSnapshot], None] | None = None,
        seconds_apart: float = 1.0,
    ) -> Result:
        """Refines on the `workers` or else in this process, checks and judges. `tell` hears how refinement goes."""
        watcher = tell and Watcher(self._timer, self._journal, self._checkpoint, self._csv_of, tell)
        with reporting(watcher, self.options.tolerance, seconds_apart), solving(self._journal, workers):
            verdict, result = self._judged(sampler)
        judged = verdict.on(result)
        if awaits_advice(judged.message):
            self._unadvised = verdict, result
        return judged

    @property
    def seeks_advice(self) -> bool:
        return self._unadvised is not None

    def advised(self, tell: Callable[[RefinementSnapshot], None] | None = None, seconds_apart: float = 1.0) -> Result:
        assert self._unadvised is not None
        verdict, result = self._unadvised
        watcher = tell and Watcher(self._timer, Journal(), self._checkpoint, self._csv_of, tell)
        with reporting(watcher, self.options.tolerance, seconds_apart), allowing(self._timer.left):
            remedies = find_remedies(self._searched, verdict.found.protocol, self.options.tolerance)
        return replace(verdict, remedies=remedies).on(replace(result, seconds=self._timer.seconds))

    def _judged(self, sampler: Sampler | None) -> tuple[Verdict, Result]:
        """The verdict, and the result to which it is yet to be applied."""
        self.probe(sampler)
        system = self.system
        theory = self._theory()

        learning = self.learning
        if learning.recipe.gives_rule:
            begin_stage("scoring and checking the rule, which can take longer than learning it", is_silent=True)
        review = learning.review(self._given, sampler)
        learned, weights = (review.controller, learning.learner.weights()) if review else (None, None)
        hurried_episodes = learning.episodes if learning.was_hurried else None
        budget = hurried_episodes or self.options.episodes
        episodes = system.method.scoring_episodes(learning.recipe_as_run.scoring_episodes, budget)
        scoring = Scoring(self.trial.seed, episodes, sampler)
        estimates_cut = False
        if isinstance(learned, Rule):
            if self.problem.sees_state:
                learned = learned.with_problem(self.problem.to_data(), system.method.find_estimator().names)
            score = assess(system, learned, scoring).with_doubts(after=[Doubt.NOT_THE_CONTROLLER.note()])
            weights = learned.arrays()
            space = self.environment.space
            learned = space.project(score.evaluation.trajectory["mean_controls"][: space.steps.rows])
            found = Refined(learned, "policy")
            protocol = self.environment.space.protocol(learned)
        else:
            with allowing(self._timer.left_for_refinement, stopped=self._journal.is_ahead) as allowance:
                found = self._found(learned, theory)
            estimates_cut = allowance.ran_out
            problem, protocol = delivered(self.problem, self.environment.space.protocol(found.protocol))
            begin_stage("scoring and checking the protocol")
            if problem is self.problem:
                score = assess(system, protocol, scoring)
            else:  # the actors have the problem of the search
                system = system_of(problem)
                score = assess(system, protocol, replace(scoring, sampler=None))
        if review and not self.options.refine:
            score = score.with_doubts(before=review.doubts)
        if (system.method.sampled or not self.options.refine) and not self.problem.needs_feedback:
            poles = poles_nearby(self.system, self.environment.space, found.protocol, score.evaluation, scoring)
            score = score.with_doubts(before=poles)
        result = self._result(system.problem, learned, found, score.evaluation, theory)
        result = replace(result, protocol=protocol, weights=weights)
        if not self.options.feedback:
            own_scoring = scoring if system is self.system else replace(scoring, sampler=None)
            result = self._compared(result, protocol, Comparer(system, self.options, score.evaluation, own_scoring))
        limits = doubts_about_the_limits(self.options, found, hurried_episodes, estimates_cut=estimates_cut)
        return Verdict(score, theory, self.options, found, system, self._probe, tuple(limits)), result

    def _theory(self) -> Theory:
        """A target is not out of reach if the proof lets a protocol come within the tolerance of it."""
        theory = self.system.theory(find_limit="if unreachable")
        if theory.least_distance is not None and theory.least_distance <= self.options.tolerance:
            return Theory()
        return theory

    def _found(self, learned: Array | None, theory: Theory) -> Refined:
        options = self.options
        space = self.environment.space
        slow = self._slow_driving
        further = ((_GEODESIC, space.project(space.fit(slow.protocol))),) if slow else ()
        if options.refine:
            settings = Settings(self.trial.seed, options.tolerance, options.start_count, further)
            return refined(self.system, learned, self._given, settings, theory)
        assert learned is not None  # the options allow learning or refinement
        given = [] if self._given is None else [(GIVEN, self._given)]
        return as_learned(self.system, learned, [*given, *further], options.tolerance)

    @cached_property
    def _slow_driving(self) -> SlowDriving | None:
        if not self.options.geodesic:
            return None
        begin_stage("finding the geodesic")
        return slow_driving(self.system, self.options.shared_geodesic)

    def _compared(self, result: Result, protocol: Protocol, comparer: Comparer) -> Result:
        comparisons = comparer.with_the_ramp(protocol)
        geodesic = None
        if slow := self._slow_driving:
            geodesic = in_the_duration_of(slow.protocol, protocol)
            comparisons |= {"thermodynamic_length": slow.length} | comparer.with_another(_GEODESIC, geodesic)
        return replace(result, comparisons=comparisons, geodesic_protocol=geodesic, seconds=self._timer.seconds)

    def _result(
        self, problem: ControlledProblem, learned: Array | None, found: Refined, scored: Evaluation, theory: Theory
    ) -> Result:
        """The `problem` has the best values of any parameters that are optimised."""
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
            quantities={name: problem.named[name] for name in problem.optimize} | scored.quantities,
            rl_objective=rl_objective,
            rl_distance=rl_distance,
            exact=theory.exact,
            lower_bound=theory.lower_bound,
            finer_gain=found.finer_gain,
            episodes=self.learning.episodes,
            seconds=self._timer.seconds,
            start=found.start,
            host=socket.gethostname(),
            problem=problem if problem.optimize else self.problem,
            trajectory=as_table(scored.trajectory),
            members=as_table(scored.members) if scored.members else None,
            learning_curve=self.learning.curve.table(self.learning.updates),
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
