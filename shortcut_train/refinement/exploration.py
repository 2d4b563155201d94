"""The search among starts: rounds of fresh starts and of moves, until a budget is spent or nothing more is gained.

A round's starts follow from the seed and from the rounds before it. So they can be solved side by side, and neither
the number of workers nor a restart changes them.
"""

import itertools

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.refinement.budget import Budget
from shortcut_train.refinement.running.clock import allowing_a_share
from shortcut_train.refinement.running.solves import Found, Start
from shortcut_train.refinement.search import Search
from shortcut_train.refinement.starts.repertoire import Move, Repertoire
from shortcut_train.refinement.starts.screening import scores_of

_FIRST_ROUND = 5
_ROUND = 8
_FEWEST_ROUNDS = 12  # of a budget that the user sets; a large one has larger rounds, which keep more workers busy

_PATIENCES = 3  # that make up the usual budget
_AGREEMENT = 0.75  # the share of the fresh starts that must lead to the best for it to be the only minimum that matters
_FOLLOWED_UP = 2  # leading minima
_PREFERENCE = 0.4  # the chance that a hop sets out from the best minimum; otherwise likewise from the next
_AS_GOOD = 1e-3  # of the dissipation: a start that comes this near to the best confirms it
_MANY_MINIMA = 3


class Exploration:
    def __init__(self, search: Search, repertoire: Repertoire, budget: Budget, rng: np.random.Generator) -> None:
        self._search = search
        self._program = search.program
        self._repertoire = repertoire
        self._budget = budget
        self._rng = rng
        self._openings = repertoire.openings(self._program, rng)
        self._fresh: list[Start] = []
        self._followed_up: set[tuple[int, Move]] = set()
        self._scores: list[float] = []  # of the starts that moves have led to, none of which is tried twice
        self._idle = 0  # starts since the last gain
        effort = self._program.landscape.effort
        share = 1 if effort <= 4 else 1 / 2 if effort <= 16 else 1 / 4 if effort <= 64 else 0
        self._patience = min(round(share * repertoire.patience), 4 * self._program.space.straight.size)

    def run(self, given: list[Start], learned: Array | None = None) -> None:
        """From the `given` starts, the policy's protocol, and then the repertoire."""
        self._budget.plan(2 * _FIRST_ROUND + _PATIENCES * self._patience)
        known = [(name, self._program.space.resample(protocol)) for name, protocol in given]
        count = min(_FIRST_ROUND, self._budget.planned)
        self._fresh = [*known, *itertools.islice(self._openings, count - len(known))]
        with allowing_a_share() as allowance:
            self._search.begin(self._fresh[:], learned, self._budget)
        if not allowance.ran_out:
            self._go_on(count)
        minima = self._search.minima()
        is_spent = self._budget.done == self._budget.asked
        is_sure = self._is_unbeatable(minima) or (count == _FIRST_ROUND and self.is_settled(minima))
        self._budget.fell_short = is_spent and not is_sure

    def improve(self) -> None:
        """Goes on from a best minimum that was found in another way, unless the user has set the budget."""
        if self._budget.asked is None:
            self._budget.plan(_FIRST_ROUND + 2 * self._patience)
            self._go_on(self._budget.done)

    def hop(self, count: int) -> None:
        """One round of hops from the best minimum, beyond the budget."""
        best = self._search.best()
        if best.solution.distance <= self._search.tolerance:
            self._search.attempt([start for _ in range(count) for start in self._hopped([best])])

    def _go_on(self, spent: int) -> None:
        search = self._search
        while spent < self._budget.planned:
            minima = search.minima()
            if self._budget.asked is None and self._is_unbeatable(minima):
                return
            follow_ups = self._follow_ups(minima[:_FOLLOWED_UP], self._budget.planned - spent)
            size = min(self._round_size(minima, len(follow_ups)), self._budget.planned - spent)
            if not size:
                return
            drawn = (self._draw(minima) for _ in range(size - len(follow_ups)))
            with allowing_a_share() as allowance:
                search.attempt(itertools.chain(follow_ups, drawn), self._budget)
            if allowance.ran_out:
                return
            spent += size
            self._idle = self._idle + size if search.same(minima[0].solution, search.best().solution) else 0

    def _round_size(self, minima: list[Found], follow_ups: int) -> int:
        if self._budget.asked:
            return max(_ROUND, self._budget.asked // _FEWEST_ROUNDS, follow_ups)
        return follow_ups if self.is_settled(minima) else max(follow_ups, min(_ROUND, self._patience))

    # When to end

    def _is_unbeatable(self, minima: list[Found]) -> bool:
        return any(self._search.is_unbeatable(solution) for _, solution in [minima[0], *self._search.from_policy])

    def is_settled(self, minima: list[Found]) -> bool:
        """Whether further starts are unlikely to find anything better."""
        search = self._search
        best = minima[0].solution
        agreeing = len({name for name, solution in search.found if search.same(solution, best)})
        if search.unreachable and agreeing >= 2:
            return True
        all_agree = bool(self._fresh) and agreeing >= _AGREEMENT * len(self._fresh)
        if all_agree and not self._repertoire.may_hide_better(self._program, best.protocol):
            return True
        return self._idle >= self._patience

    # What to try next

    def _follow_ups(self, leaders: list[Found], most: int) -> list[Start]:
        starts: list[Start] = []
        for (name, minimum), move in itertools.product(leaders, self._repertoire.follow_ups):
            if len(starts) < most and (id(minimum), move) not in self._followed_up:
                self._followed_up.add((id(minimum), move))
                starts += [(name, start) for start in self._moved(move, minimum.protocol)]
        return starts

    def _draw(self, minima: list[Found]) -> Start:
        """A hop or a fresh start."""
        has_arrived = minima[0].solution.distance <= self._search.tolerance and not self._search.unreachable
        if has_arrived and self._rng.random() >= self._repertoire.fresh_share and (hopped := self._hopped(minima)):
            return hopped[0]
        self._fresh.append(next(self._openings))
        return self._fresh[-1]

    def _hopped(self, minima: list[Found]) -> list[Start]:
        """From one of the better minima, whose start keeps the credit. It is empty if no move had anything new."""
        rng = self._rng
        moves = list(self._repertoire.hops)
        weights = np.array(list(self._repertoire.hops.values()))
        for _ in moves:
            name, base = minima[min(len(minima), rng.geometric(_PREFERENCE)) - 1]
            move = moves[rng.choice(len(moves), p=weights / weights.sum())]
            if starts := self._moved(move, base.protocol):
                return [(name, starts[0])]
        return []

    def _moved(self, move: Move, protocol: Array) -> list[Array]:
        """The best of what the `move` offers, if that is new. Scores tell so, as they ignore a shift in time."""
        offered = move(self._program, protocol, self._rng)
        if not len(offered):
            return []
        offered = self._program.space.project(offered)
        own, *scores = scores_of(self._program, np.concatenate([protocol[None], offered]))
        known = np.array([own, *self._scores])
        alike = 1e-6 * abs(own) + self._program.accuracy.negligible_cost
        for index in np.argsort(scores):
            if np.abs(known - scores[index]).min() > alike:
                self._scores.append(scores[index])
                return [offered[index]]
        return []


def is_unconfirmed(search: Search) -> bool:
    """Whether there are many minima, and one start alone led to the best."""
    everything = [*search.found, *search.from_policy]
    _, best = search.best(everything)
    near = max(search.alike(best), _AS_GOOD * best.dissipation)
    leading = {
        name
        for name, solution in everything
        if solution.distance <= search.tolerance and solution.cost - best.cost <= near
    }
    return len(leading) < 2 and len(search.minima()) >= _MANY_MINIMA
