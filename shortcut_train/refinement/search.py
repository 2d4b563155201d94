"""The direct solve from several starts on one grid, and which of its solutions is the best."""

import itertools
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program
from shortcut_train.refinement.budget import POLICY, Budget
from shortcut_train.refinement.direct import DirectSolver
from shortcut_train.refinement.running.activity import offer
from shortcut_train.refinement.running.variant import Variant
from shortcut_train.refinement.solves import Aim, Found, Solves, Start
from shortcut_train.refinement.subproblem import Solution

GIVEN = "given"
_NEGLIGIBLE = 1e-6  # of the cost's least weighty term, and of the way from the plainest protocol's cost to the least
_WORTH_MISSING = 1e-3  # the share of the dissipation that a protocol must save by not arriving exactly
_MANY_ITERATIONS = 300  # from which a solve may have ended at its limit
_MOST_CONTINUATIONS = 6
_ALIKE = 1e-5  # the relative difference below which two costs are one minimum


Prepare = Callable[[Program, Array], Array]


class Search:
    """It arrives exactly, unless that is costly along a small singular value of the residual's Jacobian.

    Such weak directions are then only penalised, and are as free as `tolerance` allows.
    """

    def __init__(self, variant: Variant, tolerance: float, unreachable: bool) -> None:
        self.variant = variant
        self.program = program = variant.program
        self.unreachable = unreachable
        self._asked = tolerance
        self.tolerance = tolerance = max(tolerance, program.accuracy.least_tolerance)
        self._solves = Solves(variant, partial(offer, program))
        self.solver = self._solves.solver
        self.found: list[Found] = []
        self.from_policy: list[Found] = []  # kept apart, so that the search goes the same way with learning or without
        self.unconverged = False  # whether the best solve was still gaining when it had to end
        self._allowed = max(0.99 * tolerance - program.accuracy.replay_margin, tolerance / 2)
        self._exact = min(program.accuracy.exact_arrival, tolerance)
        self._penalty: float | None = None  # on the weak directions; None makes them constraints

    @property
    def iterations(self) -> int:
        return self._solves.iterations

    def like(self, variant: Variant) -> Self:
        """A new search that arrives in the same way."""
        other = type(self)(variant, self._asked, self.unreachable)
        other._penalty = self._penalty
        return other

    def continued_on(self, variant: Variant, more: Iterable[Start] = ()) -> Self:
        """On other steps or with another accuracy: from the best so far, and from `more` starts."""
        search = self.like(variant)
        name, best = self.best()
        some = [(name, variant.program.space.resample(start)) for name, start in [(name, best.protocol), *more]]
        (search.attempt if best.distance <= self.tolerance else search.approach)(some)
        return search

    # Solving

    def begin(self, starts: list[Start], learned: Array | None, budget: Budget) -> None:
        """The first starts, and the policy's protocol."""
        self.choose_how_to_arrive(*starts[0])
        # Where it needed no penalty on a grid, that choice has solved the first start just as the others will be.
        solved = int(len(self.found) == 1 and self._penalty == 0)
        for name, _ in starts[:solved]:
            budget.spend(name)
        policy = [] if learned is None else [(POLICY, self.program.space.resample(learned))]
        if not self.unreachable:
            self._set_policy_apart(self._solve_each([*policy, *starts[solved:]], budget))
            if self._has_arrived():
                return
        self._set_policy_apart(self._approach_each([*policy, *starts], budget if self.unreachable else None))

    def try_policy(self, learned: Array | None) -> None:
        """For a search that began without it."""
        if learned is not None:
            self.from_policy += self._solve_each([(POLICY, self.program.space.resample(learned))])

    def _set_policy_apart(self, solved: list[Found]) -> None:
        for found in solved:
            (self.from_policy if found.start == POLICY else self.found).append(found)
        self.found = self.found or list(self.from_policy)  # if there was time for no other start

    def attempt(self, starts: Iterable[Start], budget: Budget | None = None, prepare: Prepare | None = None) -> None:
        """The `starts` may be drawn one by one, while earlier ones are solved. They count against the `budget`.

        Whoever solves a start first lets `prepare` improve it.
        """
        if self.unreachable:
            self.found += self._approach_each(list(starts), budget)
            return
        starts, again = (starts, starts) if isinstance(starts, list) else itertools.tee(starts)
        self.found += self._solve_each(starts, budget, prepare)
        if not self._has_arrived():
            self.approach(list(again))

    def approach(self, starts: list[Start]) -> None:
        """For starts that are unlikely to arrive: the cost is minimised only once a protocol has come near enough."""
        self.found += self._approach_each(starts)

    def _has_arrived(self) -> bool:
        return any(self._arrives(solution) for _, solution in self.found)

    def _solve_each(
        self, starts: Iterable[Start], budget: Budget | None = None, prepare: Prepare | None = None
    ) -> list[Found]:
        def is_enough(found: Found) -> bool:
            may_end = budget is not None and budget.asked is None and found.start != POLICY
            return may_end and self.is_unbeatable(found.solution)

        ended = budget.spend if budget else None
        aim = partial(_prepared_first, prepare, self._aim) if prepare else self._aim
        return self._solves.each(aim, starts, at_least_one=not self.found, ended=ended, enough=is_enough)

    def _approach_each(self, starts: list[Start], budget: Budget | None = None) -> list[Found]:
        ended = budget.spend if budget else None
        nearest = self._solves.each(DirectSolver.approach, starts, at_least_one=not self.found, ended=ended)
        if self.unreachable:
            return nearest
        near = [number for number, (_, solution) in enumerate(nearest) if solution.distance <= self.tolerance]
        # The constrained solves from these starts did not arrive, but one from a protocol that is near enough may.
        cheaper = self._solves.each(self._aim, [(starts[n][0], nearest[n].solution.protocol) for n in near])
        failed = [starts[n] for n, (_, solution) in zip(near, cheaper, strict=False) if not self._arrives(solution)]
        penalised = self._solves.each(partial(DirectSolver.within, allowed=self._allowed, constrained=0), failed)
        return [*nearest, *(found for found in cheaper if self._arrives(found.solution)), *penalised]

    @property
    def _aim(self) -> Aim:
        if self._penalty is None:
            return DirectSolver.solve
        strong = self.solver.directions.strong
        return partial(DirectSolver.within, allowed=self._allowed, constrained=strong, penalty=self._penalty)

    def within(self, start: Array, allowed: float, constrained: int, penalty: float = 0.0) -> Solution:
        """What `DirectSolver.within` gives. It is not added to those `found`."""
        aim = partial(DirectSolver.within, allowed=allowed, constrained=constrained, penalty=penalty)
        return self._solves.one(aim, start)

    def choose_how_to_arrive(self, name: str, start: Array) -> None:
        """Removing a last 10⁻⁷ from a direction that the controls barely move can double the cost."""
        directions = self.solver.directions
        if self.unreachable or directions.strong == len(directions.rows):
            return
        near = self.within(start, self._allowed, directions.strong, self._penalty or 0)
        if self.program.accuracy.on_a_grid:  # a grid's own error is more than the rest would be
            self.found.append(Found(name, near))
            self._penalty = near.penalty
            return
        self.found += [*self._solves.each(DirectSolver.solve, [(name, near.protocol)]), Found(name, near)]
        self._penalty = None if self.best().solution.distance <= self._exact else near.penalty

    def follow_up_a_long_solve(self) -> None:
        """The best solve may have ended at its limit of iterations. It goes on for as long as that gains."""
        for _ in range(_MOST_CONTINUATIONS):
            name, best = self.best()
            if best.iterations < _MANY_ITERATIONS or best.distance > self.tolerance or self.is_unbeatable(best):
                self.unconverged = False
                return
            self.found += self._solve_each([(name, best.protocol)])
            gain = best.cost - self.best().solution.cost
            self.unconverged = gain > max(_WORTH_MISSING * best.dissipation, self.alike(best))
            if not self.unconverged:
                return

    def use_all_the_tolerance(self, solution: Solution) -> Solution:
        """Where arrival is not exact anyway, the answer should not hang on which directions counted as strong."""
        if solution.distance <= self._exact:
            return solution
        cheaper = self.within(solution.protocol, self._allowed, 0)
        saves = solution.cost - cheaper.cost > _WORTH_MISSING * solution.dissipation
        return cheaper if saves and cheaper.distance <= self.tolerance else solution

    # Comparing

    def _arrives(self, solution: Solution) -> bool:
        """A loose tolerance frees weak directions, but buys no saving in those that are easy to get right.

        A solve that left more than that had constraints which it could not meet, and its cost means nothing.
        """
        if not (len(solution.residual) or len(solution.excess)):
            return solution.distance <= self.tolerance
        strong = self.solver.directions.rows[: self.solver.directions.strong]
        met = min(1e-6, 10 * self.program.accuracy.exact_arrival)
        misses = self.solver.misses(solution, strong)
        return solution.distance <= self.tolerance and float(np.linalg.norm(misses)) <= met

    def is_unbeatable(self, solution: Solution) -> bool:
        """Whether it arrives at a cost that is next to the least which any protocol could have."""
        return solution.cost <= self._negligible_cost and self._arrives(solution)

    @cached_property
    def _negligible_cost(self) -> float:
        least = self.program.cost.least
        if least == -np.inf:
            return least
        plainest = float(self.program.estimate(self.program.space.straight[None]).cost[0])
        return least + _NEGLIGIBLE * min(self.program.cost.finest, plainest - least)

    def best(self, among: list[Found] | None = None) -> Found:
        """The cheapest of those that arrive, or else that are within the tolerance, or else as near as any."""
        among = among or self.found
        nearest = min(solution.distance for _, solution in among)
        limit = max(nearest * (1 + 1e-6), self._exact if self.unreachable else self.tolerance)
        near = [found for found in among if found.solution.distance <= limit]
        near = [found for found in near if self._arrives(found.solution)] or near
        least = _cheapest(near)
        exact = _cheapest([found for found in near if found.solution.distance <= self._exact] or near)
        return (
            exact if exact.solution.cost - least.solution.cost <= _WORTH_MISSING * least.solution.dissipation else least
        )

    def alike(self, best: Solution) -> float:
        """The difference of two costs below which they are one minimum, where this is the `best`."""
        accuracy = self.program.accuracy
        # Those that use the tolerance do not all use it to the same last digit.
        if len(best.residual) and best.distance > self._exact:
            return 1e-2 * best.dissipation
        share = max(_ALIKE, accuracy.slight_gain)
        return share * best.dissipation + 1e-12 + accuracy.cost_rounding + 10 * accuracy.negligible_cost

    def same(self, solution: Solution, best: Solution) -> bool:
        """Whether it is as good as the `best`."""
        if best.distance > self.tolerance or self.unreachable:
            return solution.distance <= best.distance * (1 + 1e-3)
        return solution.distance <= self.tolerance and abs(solution.cost - best.cost) <= self.alike(best)

    def minima(self) -> list[Found]:
        """From the best on, each once, however it is shifted in time."""
        best = self.best()
        alike = self.alike(best.solution)
        minima = [best]
        for found in sorted(self.found, key=lambda found: found.solution.cost):
            if found.solution.distance <= self.tolerance and found.solution.cost > minima[-1].solution.cost + alike:
                minima.append(found)
        return minima


def _prepared_first(prepare: Prepare, aim: Aim, solver: DirectSolver, start: Array) -> Solution:
    return aim(solver, prepare(solver.program, start))


def _cheapest(found: list[Found]) -> Found:
    """Of those that tie, the earliest start gets the credit."""
    least = min(solution.cost for _, solution in found)
    return next(candidate for candidate in found if candidate.solution.cost <= least + 1e-9 * abs(least))
