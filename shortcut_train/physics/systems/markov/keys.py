"""The keys of a Markov network."""

from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.levels.keys import LevelKeys


class MarkovKeys(LevelKeys):
    """`kind = "markov"`. Each bath makes jumps along its `links`."""

    bath_keys = ("links", "spectrum", "cutoff", "force")

    def check(self, problem: KnownProblem) -> None:
        super().check(problem)
        if not problem.baths:
            raise BadKey("baths", "is missing. Add at least one; in a file, head each one with [[baths]].")
