"""The direct solve from several starts on one grid, and which of its solutions is the best."""

import itertools
from typing import NamedTuple, Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program
from shortcut_train.refinement.direct import DirectSolver
from shortcut_train.refinement.refined import Refined
from shortcut_train.refinement.starts import Start, has_kicks, hop, starts
from shortcut_train.refinement.subproblem import Solution

QUICK_SOLVE = 16_000  # rows × controls × the size of the state, up to which a solve takes about a second
_FIRST_STARTS = 5
_FINE_HOPS = 10
_WORTH_MISSING = 1e-3  # the share of the dissipation that a protocol must save by not arriving exactly


class Found(NamedTuple):
    start: str  # the name of the one that led to it
    solution: Solution


class Search:
    """It arrives exactly, unless that is costly along a small singular value of the residual's Jacobian.

    Such weak directions are then only penalised, and are as free as `tolerance` allows.
    """

    def __init__(self, program: Program, tolerance: float, unreachable: bool) -> None:
        self.program = program
        self._asked = tolerance
        self._unreachable = unreachable
        self.tolerance = tolerance = max(tolerance, program.accuracy.least_tolerance)
        self.solver = DirectSolver(program)
        self.found: list[Found] = []
        self.unconfirmed = False  # whether there are many minima, and one start alone led to the best
        self._allowed = max(0.99 * tolerance - program.accuracy.replay_margin, tolerance / 2)
        self._exact = min(program.accuracy.exact_arrival, tolerance)
        self._penalty: float | None = None  # on the weak directions; None makes them constraints

    @property
    def most_starts(self) -> int:
        size = self.program.landscape.effort
        return 40 if size <= 4 else 20 if size <= 16 else 10 if size <= 64 else _FIRST_STARTS

    def like(self, program: Program) -> Self:
        """A new search that arrives in the same way."""
        other = type(self)(program, self._asked, self._unreachable)
        other.unconfirmed = self.unconfirmed
        other._penalty = self._penalty
        return other

    def continued_on(self, program: Program, more: list[Start]) -> Self:
        """On other steps or with another accuracy: from the best so far, and from `more` starts."""
        search = self.like(program)
        name, best = self.best()
        some = [(name, program.space.resample(start)) for name, start in [(name, best.protocol), *more]]
        (search.attempt if best.distance <= self.tolerance else search.approach)(some)
        return search

    def on_more_steps(self, program: Program, known: list[Start], rng: np.random.Generator) -> Self:
        """Short steps allow brief strong kicks, and so minima that the coarse grid does not have."""
        if program.space.straight.size * program.landscape.effort > QUICK_SOLVE or self._unreachable:
            return self.continued_on(program, [start for start in known if start[0] == "given"])
        search = self.continued_on(program, list(itertools.islice(starts(program, known, rng), 3)))
        if has_kicks(program, search.best().solution.protocol):
            search.hop(_FINE_HOPS, rng)
        return search

    def starts_on_twice_the_steps(self, protocol: Array) -> list[Start]:
        """Beside the protocol itself."""
        return []

    def conclude(self, found: Refined, best: Solution, rng: np.random.Generator) -> Refined:
        return found

    def explore(self, known: list[Start], rng: np.random.Generator) -> None:
        """A few starts, then more for as long as they disagree, up to a number that falls with the system's size."""
        fresh = starts(self.program, known, rng)
        most = self.most_starts
        for tried in range(_FIRST_STARTS, most + 1, _FIRST_STARTS):
            some = list(itertools.islice(fresh, _FIRST_STARTS))
            if tried == _FIRST_STARTS:
                self._choose_how_to_arrive(*some[0])
            # Where it needed no penalty on a grid, that choice has solved the first start just as the others will be.
            self.attempt(some, solved=int(len(self.found) == 1 and self._penalty == 0))
            best = self.best().solution
            if self._unreachable and self._agreeing(best) >= 2:
                return
            if self._agreeing(best) >= 0.75 * tried and not has_kicks(self.program, best.protocol):
                break
        else:
            self.hop(most, rng)
            self.unconfirmed = self._agreeing(self.best().solution) < 2
        name, best = self.best()
        self._choose_how_to_arrive(name, best.protocol)

    def hop(self, times: int, rng: np.random.Generator) -> None:
        """From the best so far to its neighbours. The start that led there keeps the credit."""
        for _ in range(times):
            name, best = self.best()
            if best.distance > self.tolerance:
                return
            self.found.append(Found(name, self._solve(hop(self.program, best.protocol, rng))))

    def _agreeing(self, best: Solution) -> int:
        return len({name for name, solution in self.found if self._same(solution, best)})

    def _choose_how_to_arrive(self, name: str, start: Array) -> None:
        """Removing a last 10⁻⁷ from a direction that the controls barely move can double the cost."""
        directions = self.solver.directions
        if self._unreachable or directions.strong == len(directions.rows):
            return
        near, penalty = self.solver.within(start, self._allowed, directions.strong, self._penalty or 0)
        if self.program.accuracy.on_a_grid:  # a grid's own error is more than the rest would be
            self.found.append(Found(name, near))
            self._penalty = penalty
            return
        self.found += [Found(name, self.solver.solve(near.protocol)), Found(name, near)]
        self._penalty = None if self.best().solution.distance <= self._exact else penalty

    def attempt(self, starts: list[Start], *, solved: int = 0) -> None:
        """The first `solved` of the `starts` have their solutions among those found already."""
        if not self._unreachable:
            self.found += [Found(name, self._solve(start)) for name, start in starts[solved:]]
            if any(self._arrives(solution) for _, solution in self.found):
                return
        self.approach(starts)

    def approach(self, starts: list[Start]) -> None:
        """For starts that are unlikely to arrive: the cost is minimised only once a protocol has come near enough."""
        for name, start in starts:
            nearest = self.solver.approach(start)
            self.found.append(Found(name, nearest))
            if nearest.distance <= self.tolerance and not self._unreachable:
                self.found.append(Found(name, self._cheapen(start, nearest)))

    def _solve(self, start: Array) -> Solution:
        if self._penalty is None:
            return self.solver.solve(start)
        return self.solver.within(start, self._allowed, self.solver.directions.strong, self._penalty)[0]

    def _cheapen(self, start: Array, nearest: Solution) -> Solution:
        """Lower the cost of a protocol that is near enough, though the constrained solve from `start` was not."""
        solution = self._solve(nearest.protocol)
        return solution if self._arrives(solution) else self.solver.within(start, self._allowed, 0)[0]

    def use_all_the_tolerance(self, solution: Solution) -> Solution:
        """Where arrival is not exact anyway, the answer should not hang on which directions counted as strong."""
        if solution.distance <= self._exact:
            return solution
        cheaper = self.solver.within(solution.protocol, self._allowed, 0)[0]
        saves = solution.cost - cheaper.cost > _WORTH_MISSING * solution.dissipation
        return cheaper if saves and cheaper.distance <= self.tolerance else solution

    def _arrives(self, solution: Solution) -> bool:
        """A loose tolerance frees weak directions, but buys no saving in those that are easy to get right.

        A solve that left more than that had constraints which it could not meet, and its cost means nothing.
        """
        strong = self.solver.directions.rows[: self.solver.directions.strong]
        met = min(1e-6, 10 * self.program.accuracy.exact_arrival)
        misses = self.solver.misses(solution, strong)
        return solution.distance <= self.tolerance and float(np.linalg.norm(misses)) <= met

    def best(self) -> Found:
        """The cheapest of those that arrive, or else that are within the tolerance, or else as near as any."""
        nearest = min(solution.distance for _, solution in self.found)
        limit = max(nearest * (1 + 1e-6), self._exact if self._unreachable else self.tolerance)
        near = [found for found in self.found if found.solution.distance <= limit]
        near = [found for found in near if self._arrives(found.solution)] or near
        least = _cheapest(near)
        exact = _cheapest([found for found in near if found.solution.distance <= self._exact] or near)
        return (
            exact if exact.solution.cost - least.solution.cost <= _WORTH_MISSING * least.solution.dissipation else least
        )

    def _same(self, solution: Solution, best: Solution) -> bool:
        if best.distance > self.tolerance or self._unreachable:
            return solution.distance <= best.distance * (1 + 1e-3)
        # Those that use the tolerance do not all use it to the same last digit.
        alike = (
            1e-6 * abs(best.cost) + 1e-12 + self.program.accuracy.cost_rounding
            if best.distance <= self._exact
            else 1e-2 * best.dissipation
        )
        return solution.distance <= self.tolerance and abs(solution.cost - best.cost) <= alike


def _cheapest(found: list[Found]) -> Found:
    """Of those that tie, the earliest start gets the credit."""
    least = min(solution.cost for _, solution in found)
    return next(candidate for candidate in found if candidate.solution.cost <= least + 1e-9 * abs(least))
