"""The starts that one search draws from its repertoire."""

import itertools

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program
from shortcut_train.refinement.solves import Found, Start
from shortcut_train.refinement.starts.climbing import foothold
from shortcut_train.refinement.starts.repertoire import Move, Repertoire
from shortcut_train.refinement.starts.screening import scores_of

_FOLLOWED_UP = 2  # leading minima
_PREFERENCE = 0.4  # the chance that a hop sets out from the best minimum; otherwise likewise from the next
_RIVAL = 0.3  # of the dissipation: a minimum that is further from the best is no base for hops
_SAME_SCORE = 1e-6


class Proposals:
    """A start that a move makes keeps the name of the fresh one from which it descends."""

    def __init__(self, program: Program, repertoire: Repertoire, rng: np.random.Generator) -> None:
        self._program = program
        self._repertoire = repertoire
        self._rng = rng
        self._openings = repertoire.openings(program, rng)
        self._climbs = itertools.count(1)
        self._followed_up: set[tuple[int, Move]] = set()
        self._scores: list[float] = []  # of the starts that moves have led to, none of which is tried twice
        self.fresh = 0  # how many starts have been drawn that descend from no other

    def first(self, given: list[Start], count: int) -> list[Start]:
        self.fresh += count
        resampled = [(name, self._program.space.resample(protocol)) for name, protocol in given]
        return list(itertools.islice(itertools.chain(resampled, self._openings), count))

    def follow_ups(self, minima: list[Found], most: int) -> list[Start]:
        """Those that the leading `minima` have not had yet."""
        starts: list[Start] = []
        for (name, minimum), move in itertools.product(minima[:_FOLLOWED_UP], self._repertoire.follow_ups):
            if len(starts) < most and (id(minimum), move) not in self._followed_up:
                self._followed_up.add((id(minimum), move))
                starts += [(name, start) for start in self._moved(move, minimum.protocol)]
        return starts

    def draw(self, minima: list[Found]) -> Start:
        """A hop from one of the `minima`, or a fresh start."""
        if minima and self._rng.random() >= self._repertoire.fresh_share and (hopped := self.hop(minima)):
            return hopped[0]
        self.fresh += 1
        return next(self._openings)

    def foothold(self) -> Start:
        self.fresh += 1
        return f"climbed-{next(self._climbs)}", foothold(self._program, self._rng)

    def hop(self, minima: list[Found]) -> list[Start]:
        """One start beside one of the better `minima`, or none if no move had anything new."""
        rng = self._rng
        moves = list(self._repertoire.hops)
        weights = np.array(list(self._repertoire.hops.values()))
        best = minima[0].solution
        minima = [found for found in minima if found.solution.cost - best.cost <= _RIVAL * best.dissipation] or minima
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
        alike = _SAME_SCORE * abs(own) + self._program.accuracy.negligible_cost
        for index in np.argsort(scores):
            if np.abs(known - scores[index]).min() > alike:
                self._scores.append(scores[index])
                return [offered[index]]
        return []
