"""A user's simulator. Of one that was read from a run folder, only the portrait can be asked."""

import contextlib
import sys
from dataclasses import replace

import numpy as np

from shortcut_train.errors import InputError, RunError
from shortcut_train.physics.control.program import MOST_DENSE_VALUES, Program
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import Sampler, run_tasks
from shortcut_train.physics.control.sampled.scoring import sample, sample_rule
from shortcut_train.physics.control.scoring.evaluation import SCORING_EPISODES, Evaluation
from shortcut_train.physics.control.spaces.choice import space_of
from shortcut_train.physics.control.system import Portrait, System
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.simulator.determinism import refuse_noise
from shortcut_train.physics.systems.simulator.environment import SimulatorEnvironment
from shortcut_train.physics.systems.simulator.probe import Probe, ProbeRequest
from shortcut_train.physics.systems.simulator.problem import HOLDS_ITS_CONTROLS, SAMPLED, SimulatorProblem
from shortcut_train.physics.systems.simulator.program import SimulatorProgram


class SimulatedSystem(System):
    simulated = True

    def __init__(self, problem: SimulatorProblem) -> None:
        self.problem = problem
        self.refinable = problem.deterministic

    @property
    def portrait(self) -> Portrait:
        if not self.problem.has_formula:
            return Portrait("cost", "cost")
        names = self.problem.objective.names
        prices = frozenset(self.problem.depends_on(names) & self.problem.named.keys())
        return Portrait("objective", "cost", quantities=SAMPLED, traded=SAMPLED, prices=prices)

    def environment(self) -> SimulatorEnvironment:
        return SimulatorEnvironment(self.problem)

    def program(self) -> Program:
        return SimulatorProgram(self.problem, space_of(self.problem), self.environment().typical_units())

    @property
    def most_steps_refined(self) -> int:
        return MOST_DENSE_VALUES // len(self.problem.controls)

    def check_observed(self) -> None:
        if not callable(getattr(self.problem.instance, "observe", None)):
            raise InputError(
                "Feedback needs to know what is measured. Give the simulator a method observe(state, rng) that returns "
                "it as an array (episodes, k): `shortcut-train example demon` shows one."
            )

    def score_rule(self, rule: Rule, *, seed: int, episodes: int, sampler: Sampler | None = None) -> Evaluation:
        return sample_rule(self.environment(), rule, seed, episodes, sampler)

    def probe(self, sampler: Sampler | None, *, observed: bool) -> Probe:
        return run_tasks([ProbeRequest(observed)], self.environment(), sampler)[0]

    def miss(self, scored: Evaluation, probe: Probe | None) -> tuple[float, float]:
        """Each component of the residual is allowed three of its own standard errors."""
        if scored.residual is None or scored.residual_error is None or probe is None:
            return 0.0, 0.0
        means, errors = np.array([scored.residual, scored.residual_error]) / probe.residual_units
        return float(np.linalg.norm(np.maximum(np.abs(means) - 3 * errors, 0))), float(np.linalg.norm(errors))

    def check_claims(self) -> None:
        _ = self.problem.instance
        if not self.problem.deterministic:
            return
        environment = self.environment()
        # A fault in the simulator is its trial's to report, and what it prints must not get among the results.
        with contextlib.suppress(RunError), contextlib.redirect_stdout(sys.stderr):
            refuse_noise(environment, environment.probes())

    def score(
        self, protocol: Protocol, *, seed: int = 0, episodes: int = SCORING_EPISODES, sampler: Sampler | None = None
    ) -> Evaluation:
        protocol = protocol.fitted_to(self.problem)
        if protocol.ends is not None:
            raise InputError(f"The protocol has ramps. {HOLDS_ITS_CONTROLS} Give it as short steps.")
        if not self.problem.deterministic:
            return sample(self.problem, protocol, seed, episodes, sampler)
        refuse_noise(SimulatorEnvironment(self.problem, space_of(self.problem, like=protocol)), protocol.values[None])
        return replace(sample(self.problem, protocol, seed, 2, None), objective_error=0.0, distance_error=0.0)
