"""The search among starts: rounds of fresh starts and of moves, until a budget is spent or nothing more is gained.

A round's starts follow from the seed and from the rounds before it. So they can be solved side by side, and neither
the number of workers nor a restart changes them. `make bench ARGS="--only search"` measures the whole.
"""

import itertools

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.refinement.budget import Budget
from shortcut_train.refinement.running.clock import allowing_a_share, seconds_left
from shortcut_train.refinement.search import Search
from shortcut_train.refinement.solves import Found, Start
from shortcut_train.refinement.starts.climbing import climbed
from shortcut_train.refinement.starts.proposals import Proposals
from shortcut_train.refinement.starts.repertoire import Repertoire, idle_cost
from shortcut_train.refinement.subproblem import Solution

_FIRST_ROUND = 5
_ROUND = 8
_CLIMBING_ROUND = 4  # one in so many rounds consists of climbed starts; fewer on many steps, where a climb is slow
_GROWTH = 0.25  # under a budget that the user sets, a round adds this share to the starts, to keep many workers busy
_PATIENCES = 3  # that make up the usual budget
_ITERATIONS_OF_A_START = 50  # solves that take longer count as several starts, so that stiff problems get fewer
_SLIGHT = 1e-4  # of the dissipation: a gain that does not renew the search's patience
_AGREEMENT = 0.75  # the share of the fresh starts that must lead to the best for it to be the only minimum that matters
_AS_GOOD = 1e-3  # of the dissipation: a start that comes this near to the best confirms it
# Under a time limit, time is kept for polishing the best: as much as so many first rounds, and at most this share.
_ROUNDS_KEPT = 4
_MOST_KEPT = 0.4


class Exploration:
    def __init__(self, search: Search, repertoire: Repertoire, budget: Budget, rng: np.random.Generator) -> None:
        self._search = search
        self._program = program = search.program
        self._repertoire = repertoire
        self._budget = budget
        self._proposals = Proposals(program, repertoire, rng)
        self._most_kept = _MOST_KEPT * min(1.0, budget.polishing)
        self._idle = 0  # starts since the last gain
        by_effort = next(starts for effort, starts in repertoire.most_patience if program.landscape.effort <= effort)
        self._most_patience = min(by_effort, 16 * program.space.straight.size)

    def run(self, given: list[Start], learned: Array | None = None) -> None:
        """From the `given` starts, the policy's protocol, and then the repertoire."""
        budget = self._budget
        budget.plan(3 * _FIRST_ROUND + _PATIENCES * self._most_patience)
        count = min(_FIRST_ROUND, budget.planned)
        with allowing_a_share(1 - self._most_kept) as first_round:
            self._search.begin(self._proposals.first(given, count), learned, budget)
        if not first_round.ran_out:
            needed = _ROUNDS_KEPT * first_round.seconds_used * budget.polishing
            with allowing_a_share(1 - min(self._most_kept, needed / max(seconds_left(), 1e-9))):
                self._go_on(budget.planned - count)
        if budget.done == budget.asked:
            minima = self._search.minima()
            is_sure = self._is_unbeatable(minima) or (count == _FIRST_ROUND and self._is_settled(minima))
            budget.fell_short = not is_sure

    def improve(self) -> None:
        """Goes on from a best minimum that was found in another way, unless the user has set the budget."""
        if self._budget.asked is None:
            starts = _FIRST_ROUND + 2 * self._most_patience
            self._budget.plan(starts)
            with allowing_a_share(1 - self._most_kept):
                self._go_on(starts)

    def hop(self, count: int) -> None:
        """One round of hops from the best minimum, beyond the budget."""
        best = self._search.best()
        if self._has_arrived(best):
            self._search.attempt([start for _ in range(count) for start in self._proposals.hop([best])])

    def _go_on(self, starts_left: int) -> None:
        search = self._search
        proposals = self._proposals
        asked = self._budget.asked
        climbing_round = max(_CLIMBING_ROUND, self._program.space.steps.rows // 2)
        for number in itertools.count(1):
            minima = search.minima()
            if not starts_left or (not asked and self._is_unbeatable(minima)):
                return
            if asked:
                size = max(_ROUND, int(_GROWTH * (asked - starts_left)))
            else:
                size = 0 if self._is_settled(minima) else min(_ROUND, self._patience(minima))
            has_arrived = self._has_arrived(minima[0])
            climbs = self._repertoire.climbs and number % climbing_round == 0 and size > 0
            follow_ups = proposals.follow_ups(minima, starts_left) if has_arrived and not climbs else []
            size = min(max(size, len(follow_ups)), starts_left)
            if not size:
                return
            bases = minima if has_arrived else []
            drawn = (proposals.foothold() if climbs else proposals.draw(bases) for _ in range(size - len(follow_ups)))
            iterations = search.iterations
            with allowing_a_share() as allowance:
                search.attempt(itertools.chain(follow_ups, drawn), self._budget, climbed if climbs else None)
            if allowance.ran_out:
                return
            work = max(size, (search.iterations - iterations) // _ITERATIONS_OF_A_START)
            starts_left = max(0, starts_left - (size if asked else work))
            self._idle = 0 if self._has_gained_on(minima[0].solution) else self._idle + work

    def _has_gained_on(self, before: Solution) -> bool:
        search = self._search
        best = search.best().solution
        is_slight = before.distance <= search.tolerance and before.cost - best.cost < _SLIGHT * best.dissipation
        return not (search.same(before, best) or (is_slight and not search.unreachable))

    def _has_arrived(self, best: Found) -> bool:
        return best.solution.distance <= self._search.tolerance and not self._search.unreachable

    def _is_unbeatable(self, minima: list[Found]) -> bool:
        return any(self._search.is_unbeatable(solution) for _, solution in [minima[0], *self._search.from_policy])

    def _is_settled(self, minima: list[Found]) -> bool:
        """Whether further starts are unlikely to find anything better."""
        search = self._search
        best = minima[0].solution
        agreeing = len({name for name, solution in search.found if search.same(solution, best)})
        if search.unreachable and agreeing >= 2:
            return True
        if agreeing >= _AGREEMENT * self._proposals.fresh > 0 and self._repertoire.is_plain(self._program, best):
            return True
        return self._idle >= self._patience(minima)

    def _patience(self, minima: list[Found]) -> int:
        """The starts without a gain after which to end. The more minima have been seen, the more are still unseen."""
        if minima[0].solution.cost >= idle_cost(self._program):  # standing still attracts most starts
            return max(self._most_patience // 2, _FIRST_ROUND)
        return min(self._most_patience, self._repertoire.patience(self._program, minima[0].solution, len(minima)))


def is_unconfirmed(search: Search, repertoire: Repertoire) -> bool:
    """Whether there are many minima, and one start alone led to the best."""
    everything = [*search.found, *search.from_policy]
    _, best = search.best(everything)
    limit = best.cost + max(search.alike(best), _AS_GOOD * best.dissipation)
    leading = {name for name, found in everything if found.distance <= search.tolerance and found.cost <= limit}
    return len(leading) < 2 and len(search.minima()) >= repertoire.many_minima
