"""Either kind of problem, and the environment that runs it."""

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.environment import Environment
from shortcut_train.physics.model_environment import ModelEnvironment
from shortcut_train.physics.problem import Problem
from shortcut_train.physics.simulator import SimulatorEnvironment, SimulatorProblem

AnyProblem = Problem | SimulatorProblem


def make_environment(problem: AnyProblem, durations: Array | None = None) -> Environment:
    """On the problem's equal steps, unless other `durations` are given."""
    if isinstance(problem, SimulatorProblem):
        return SimulatorEnvironment(problem, durations)
    return ModelEnvironment(problem, durations)
