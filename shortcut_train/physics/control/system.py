"""What the rest of the package may ask of a kind of system."""

import typing
from collections.abc import Sequence

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.columns import Columns
from shortcut_train.physics.control.environment import Environment
from shortcut_train.physics.control.goals.goals import AnyGoals
from shortcut_train.physics.control.method import Method
from shortcut_train.physics.control.program import Program
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import Sampler, Scoring
from shortcut_train.physics.control.sampled.probe import Probe
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.scoring.score import Score
from shortcut_train.physics.control.theory import FindLimit, Theory
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.uncertain import Member


class System(typing.Protocol):
    """One problem, as its kind solves it. A kind has these members, and need not inherit from this class."""

    @property
    def problem(self) -> ControlledProblem: ...

    @property
    def goals(self) -> AnyGoals: ...

    @property
    def method(self) -> Method:
        """How it is solved, and what that allows."""

    @property
    def columns(self) -> Columns:
        """What its results and trajectories hold."""

    def check(self) -> None:
        """Refuse what this kind may not have. A file is checked on loading, and a user's code before training."""

    def environment(self) -> Environment:
        """What learning runs, on the problem's equal steps."""

    def program(self) -> Program:
        """What refinement solves, if the method is `refinable`."""

    def score(self, controller: Protocol | Rule, scoring: Scoring) -> Score:
        """What a protocol or a feedback rule costs. The `scoring` matters only where episodes are sampled."""

    def estimate(
        self, protocol: Protocol, like: Evaluation, scoring: Scoring, members: Sequence[Member] | None = None
    ) -> Evaluation:
        """A score without a replay, about as exact as the one that it is `like`. An ensemble may get new `members`."""

    def theory(self, find_limit: FindLimit = "never") -> Theory:
        """What is known without training."""

    def probe(self, sampler: Sampler | None, *, observed: bool) -> Probe | None:
        """What a few calls show of a system that is known only by its episodes. Any other gives None."""

    def deliverable(self, values: Array) -> Array:
        """Values for which `score` gives what `environment` gave for these."""

    def to_qutip(self, protocol: Protocol, *, keep_dims: bool) -> dict[str, typing.Any]:
        """The arguments of `qutip.mesolve`. A kind that has no such matrices raises an InputError."""
