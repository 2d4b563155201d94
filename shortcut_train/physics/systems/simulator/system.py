"""A user's simulator. Of one that was read from a run folder, only the columns and the method can be asked."""

import contextlib
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from shortcut_train.errors import InputError, RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.columns import Columns, columns_of
from shortcut_train.physics.control.ensemble.members import member_problem, where_possible
from shortcut_train.physics.control.environment import Environment
from shortcut_train.physics.control.method import Method
from shortcut_train.physics.control.program import MOST_DENSE_VALUES, Program
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import Sampler, SampleRequest, Scoring, run_tasks, sample_requests
from shortcut_train.physics.control.sampled.free_duration import environment_with_goals
from shortcut_train.physics.control.sampled.probe import Probe, ProbeRequest, cost_spread, probes, typical_units
from shortcut_train.physics.control.sampled.program import DifferencedProgram
from shortcut_train.physics.control.sampled.rules import check_rule_possible, refuse_misfit, with_rule_columns
from shortcut_train.physics.control.sampled.with_goals import SampledMember
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.scoring.score import Score
from shortcut_train.physics.control.spaces.base import ControlSpace
from shortcut_train.physics.control.spaces.choice import space_of
from shortcut_train.physics.control.theory import FindLimit, Theory
from shortcut_train.physics.problem.features import refuse_ramps
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.uncertain import Member, members_of
from shortcut_train.physics.systems.simulator.determinism import refuse_noise
from shortcut_train.physics.systems.simulator.environment import SimulatorEnvironment
from shortcut_train.physics.systems.simulator.problem import HOLDS_ITS_CONTROLS, SimulatorProblem
from shortcut_train.physics.systems.simulator.scoring import summary

# The usual tolerances.
_WITH_NOISE = 5e-3
_WITHOUT_NOISE = 1e-6


class SimulatedSystem:
    """A `System` that is known only by its episodes."""

    def __init__(self, problem: SimulatorProblem) -> None:
        self.problem = problem
        self._tolerance = _WITHOUT_NOISE if problem.deterministic else _WITH_NOISE
        self.goals = problem.goals_with(lambda: cost_spread(SimulatorEnvironment(problem, space_of(problem))))

    @property
    def method(self) -> Method:
        return Method(
            sampled=True,
            refinable=self.problem.deterministic,
            tolerance=self._tolerance,
            most_steps_refined=lambda: MOST_DENSE_VALUES // len(self.problem.controls),
            check_observed=lambda: check_observed(self.problem),
        )

    @property
    def columns(self) -> Columns:
        columns = columns_of(self.goals, "cost")
        quantities = tuple(name for name in self.goals.quantities.available if name in columns.quantities)
        return replace(columns, quantities=quantities, traded=quantities)

    def theory(self, find_limit: FindLimit = "never") -> Theory:
        return Theory()

    def to_qutip(self, protocol: Protocol, *, keep_dims: bool) -> dict[str, Any]:
        raise InputError("A simulator has no Hamiltonian, so its protocol cannot be run in QuTiP.")

    # Episodes

    def _member(self, member: Member, space: ControlSpace) -> SampledMember:
        problem = member_problem(self.problem, member)
        return SampledMember(member, SimulatorEnvironment(problem, space), SimulatedSystem(problem).goals)

    @cached_property
    def _members(self) -> list[SampledMember]:
        """Each makes its simulator only once, whatever the steps."""
        return [self._member(member, space_of(self.problem)) for member in members_of(self.problem.uncertain)]

    def _environment_in(self, space: ControlSpace, members: Sequence[SampledMember] | None = None) -> Environment:
        problem = self.problem
        if not (self.goals.columns or problem.uncertain):
            return SimulatorEnvironment(problem, space)
        in_space = [
            sampled._replace(environment=SimulatorEnvironment(cast(SimulatorProblem, sampled.goals.problem), space))
            for sampled in members or self._members
        ]
        return environment_with_goals(in_space, self.goals, noisy=not problem.deterministic)

    def environment(self) -> Environment:
        return self._environment_in(space_of(self.problem))

    def program(self) -> Program:
        units = typical_units(self.environment())
        return DifferencedProgram(self._environment_in, space_of(self.problem), self.goals.side_conditions, units)

    def deliverable(self, values: Array) -> Array:
        return values

    def probe(self, sampler: Sampler | None, *, observed: bool) -> Probe:
        return run_tasks([ProbeRequest(observed)], self.environment(), sampler)[0]

    # Checks

    def check(self) -> None:
        """Raises an InputError if a short trial shows the problem not to be what it says."""
        for sampled in self._members:
            _ = cast(SimulatorProblem, sampled.goals.problem).instance  # which refuses parameters that do not suit it
        if not self.problem.deterministic:
            return
        environment = self.environment()
        # A fault in the simulator is its trial's to report, and what it prints must not get among the results.
        with contextlib.suppress(RunError), contextlib.redirect_stdout(sys.stderr):
            refuse_noise(environment, probes(environment))

    # Scoring

    def score(self, controller: Protocol | Rule, scoring: Scoring) -> Score:
        if isinstance(controller, Rule):
            return Score(self._under_feedback(controller, scoring))
        return Score(self._sampled(controller, scoring))

    def estimate(
        self, protocol: Protocol, like: Evaluation, scoring: Scoring, members: Sequence[Member] | None = None
    ) -> Evaluation:
        if members is None:
            return self._sampled(protocol, scoring)
        space = space_of(self.problem, like=protocol)

        def tried(member: Member) -> SampledMember:
            sampled = self._member(member, space)
            SampleRequest(space.steps.arguments_of(protocol), 0, 0, 2, 0).run(sampled.environment)
            return sampled

        kept, working = where_possible(members, tried)
        reweighted = [sampled._replace(member=member) for member, sampled in zip(kept, working, strict=True)]
        return self._sampled(protocol, replace(scoring, sampler=None), reweighted)

    def _sampled(self, protocol: Protocol, scoring: Scoring, members: list[SampledMember] | None = None) -> Evaluation:
        if not self.problem.restrictions:
            refuse_ramps(protocol, f"{HOLDS_ITS_CONTROLS} Give it as short steps.")
        # On the problem's own steps, the very space of training: a sampler's actors hold that environment.
        space = space_of(self.problem)
        values = space.fit(protocol)
        if not _is_the_same(protocol, space.protocol(values)):
            space = space_of(self.problem, like=protocol)
            values = space.steps.arguments_of(protocol)
            scoring = replace(scoring, sampler=None)
        environment = self._environment_in(space, members)
        if self.problem.deterministic:
            refuse_noise(environment, values[None])
            scoring = Scoring(scoring.seed, 2, None)
        parts = run_tasks(sample_requests(values, scoring.seed, scoring.episodes), environment, scoring.sampler)
        scored = summary(environment, self.goals, parts, protocol.times, "protocol", self._tolerance)
        scored = replace(scored, violations=space.violations(protocol))
        return replace(scored, objective_error=0.0, distance_error=0.0) if self.problem.deterministic else scored

    def _under_feedback(self, rule: Rule, scoring: Scoring) -> Evaluation:
        environment = self.environment()
        refuse_misfit(environment, rule)
        if rule.trained_on is not None:
            raise InputError(
                "This policy sees the state of the model on which it was trained. To run it on a simulator between "
                "two ends, give the readings to result.controller() in a loop of your own."
            )
        parts = run_tasks(sample_requests(rule, scoring.seed, scoring.episodes), environment, scoring.sampler)
        scored = summary(environment, self.goals, parts, rule.times, "policy", self._tolerance)
        return with_rule_columns(scored, parts, environment.space.limits)


def check_observed(problem: SimulatorProblem) -> None:
    if not callable(getattr(problem.instance, "observe", None)):
        raise InputError(
            "Feedback needs to know what is measured. Give the simulator a method observe(state, rng) that returns "
            "it as an array (episodes, k): `shortcut-train example demon` shows one."
        )
    check_rule_possible(problem)


def _is_the_same(protocol: Protocol, other: Protocol) -> bool:
    """Its times may differ by the rounding error of a logarithm."""
    if not np.array_equal(protocol.arguments, other.arguments):
        return False
    return bool(np.allclose(protocol.times, other.times, rtol=1e-13, atol=0))
