"""A user's simulator. Of one that was read from a run folder, only the portrait can be asked."""

from shortcut_train.physics.environments.sampling import Sampler
from shortcut_train.physics.environments.simulator import SimulatorEnvironment
from shortcut_train.physics.evidence.evaluation import SCORING_EPISODES, Evaluation, sample
from shortcut_train.physics.problems.protocol import Protocol
from shortcut_train.physics.problems.simulator import SimulatorProblem
from shortcut_train.physics.systems.base import Portrait, System


class SimulatedSystem(System):
    stochastic = True

    def __init__(self, problem: SimulatorProblem) -> None:
        self.problem = problem

    @property
    def portrait(self) -> Portrait:
        return Portrait("cost", "cost")

    def environment(self) -> SimulatorEnvironment:
        return SimulatorEnvironment(self.problem)

    def score(
        self, protocol: Protocol, *, seed: int = 0, episodes: int = SCORING_EPISODES, sampler: Sampler | None = None
    ) -> Evaluation:
        return sample(self.problem, protocol.fitted_to(self.problem), seed, episodes, sampler)
