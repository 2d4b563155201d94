"""The physics of a Markov network: levels whose operators are all diagonal, joined by the baths' links."""

from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.operators import is_diagonal
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.levels.model import LevelModel


class MarkovModel(LevelModel):
    """`kind = "markov"`."""

    def __init__(self, problem: KnownProblem) -> None:
        super().__init__(problem)
        for number, bath in enumerate(problem.baths):
            highest = max((max(link) for link in bath.links or ()), default=0)
            if highest >= self.levels:
                cause = f"names state {highest}. Number the {self.levels} states from 0 to {self.levels - 1}."
                raise BadKey(f"baths[{number}].links", cause)
        for key, operator in self.keyed_operators.items():
            if not is_diagonal(operator):
                raise BadKey(key, 'is not diagonal. Give a value for each state, or set kind = "lindblad".')
