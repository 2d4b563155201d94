"""How a search between two ends explores, and carries its best protocol to finer steps."""

import itertools
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program
from shortcut_train.refinement.budget import Budget
from shortcut_train.refinement.exploration import Exploration
from shortcut_train.refinement.refined import Refined
from shortcut_train.refinement.running.variant import Variant
from shortcut_train.refinement.search import Search
from shortcut_train.refinement.solves import Start
from shortcut_train.refinement.starts.between_ends import BETWEEN_ENDS, has_kicks
from shortcut_train.refinement.starts.repertoire import Repertoire
from shortcut_train.refinement.starts.rugged import RUGGED
from shortcut_train.refinement.subproblem import Solution

QUICK_SOLVE = 16_000  # rows × controls × the size of the state, up to which a solve takes about a second
_FINE_HOPS = (5, 5)  # in rounds


@dataclass
class Strategy:
    budget: Budget
    rng: np.random.Generator
    given: list[Start]  # the user's own start and the geodesic, if there are such
    repertoire: ClassVar[Repertoire] = BETWEEN_ENDS

    def exploration(self, search: Search) -> Exploration:
        return Exploration(search, self.repertoire, self.budget, self.rng)

    def explore(self, search: Search, learned: Array | None) -> None:
        self.exploration(search).run(self.given, learned)
        search.choose_how_to_arrive(search.best().start, search.best().solution.protocol)

    def affords_more_starts(self, program: Program) -> bool:
        return self.budget.allows_extras and program.space.straight.size * program.landscape.effort <= QUICK_SOLVE

    def on_more_steps(self, search: Search, finer: Variant) -> Search:
        """Short steps allow brief strong kicks, and so minima that the coarse grid does not have."""
        program = finer.program
        if search.unreachable or not self.affords_more_starts(program):
            return search.continued_on(finer, self.given)
        fresh = itertools.chain(self.given, self.repertoire.openings(program, self.rng))
        search = search.continued_on(finer, itertools.islice(fresh, 3))
        if has_kicks(program, search.best().solution.protocol):
            exploration = self.exploration(search)
            for count in _FINE_HOPS:
                exploration.hop(count)
        return search

    def on_exact_model(self, search: Search, exact: Variant) -> Search:
        return search.continued_on(exact, self.given)

    def starts_on_twice_the_steps(self, program: Program, protocol: Array) -> list[Start]:
        """Beside the protocol itself."""
        return []

    def conclude(self, program: Program, found: Refined, best: Solution) -> Refined:
        return found


class RuggedStrategy(Strategy):
    """For a quantum device of many levels."""

    repertoire = RUGGED
