"""The search on the manifolds where a generator is discontinuous, such as those of equal gaps in a common bath.

Each promising manifold is tried for the whole protocol. Then rows are moved on and off them, for as long as that gains.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import (
    MOST_DENSE_VALUES,
    Discontinuities,
    Program,
    Resolution,
    exact_for,
    narrowed,
    on_steps,
)
from shortcut_train.physics.control.spaces.manifolds import Manifolds
from shortcut_train.physics.control.spaces.tied import TiedSpace
from shortcut_train.refinement.budget import Budget
from shortcut_train.refinement.conclusion import concluded
from shortcut_train.refinement.refined import Refined
from shortcut_train.refinement.refining import Settings, strategy_for
from shortcut_train.refinement.running.activity import aside, begin_stage
from shortcut_train.refinement.running.clock import allowing_a_share, out_of_time
from shortcut_train.refinement.running.variant import Variant
from shortcut_train.refinement.search import Search
from shortcut_train.refinement.starts.screening import draw_values, scores_of
from shortcut_train.refinement.subproblem import Solution, beats, measure

_START = "equal-gaps"
_STREAM = 5
_COARSE_STEPS = 20
_STEPS_OF_A_LARGE_STATE = 10
_SMALL_STATE = 16
_DRAWN = 32  # protocols of two plateaus, by which manifolds are ranked
_JUMP = 1e-5  # the least change of an outcome, of order 1, for which a manifold matters
_MOST_TRIED = 4  # manifolds for the whole protocol
_STARTS = 2  # on each of those, beside the protocol found before
_MOVES = 2  # that are solved in each round
_MOST_ROUNDS = 6
_CLEARLY_CONSERVED = 1e-3  # a distance in directions that nothing moves
_FOR_EXPLORING = 0.6  # the share of the time which is left


class _Candidate(NamedTuple):
    space: TiedSpace
    solution: Solution  # with the values to deliver


def with_manifolds_tried(
    discontinuities: Discontinuities, found: Refined, given: Array | None, settings: Settings
) -> Refined:
    """What was `found` beside the manifolds, unless a protocol on them is better. Both are ready to be delivered."""
    begin_stage("trying equal gaps")
    with allowing_a_share() as allowance, aside():
        best = _best_of_all(discontinuities, found, given, settings)
    out_of_time = found.out_of_time or allowance.ran_out
    return replace(best, starts=found.starts, out_of_time=out_of_time, too_few_starts=found.too_few_starts)


def _best_of_all(discontinuities: Discontinuities, found: Refined, given: Array | None, settings: Settings) -> Refined:
    program, manifolds = discontinuities
    tolerance = settings.tolerance
    rng = np.random.default_rng([settings.seed, _STREAM])
    few = _COARSE_STEPS if program.landscape.effort <= _SMALL_STATE else _STEPS_OF_A_LARGE_STATE
    steps = min(program.space.steps.intervals, few)
    candidate = None
    if settings.starts != 1 and not out_of_time():
        coarse = _ManifoldSearch(on_steps(program.at_resolution(Resolution.ROUGH), steps), manifolds, tolerance)
        with allowing_a_share(_FOR_EXPLORING):
            candidate = coarse.explore(found.protocol, rng)
    rivals = []
    if candidate:
        rivals.append(_finished(program, candidate.space, _START, candidate.solution.protocol, tolerance, rng))
    if given is not None:
        numbers = manifolds.numbers_of(given[:, : len(program.space.limits.names)])
        if numbers.any() and _is_one_for_each_step(program, numbers):
            space = TiedSpace(program.space, manifolds, numbers)
            rivals.append(_finished(program, space, "given", given, tolerance, rng))
        rivals.append(Refined(given, "given"))
    best = _measured(program, found)
    for rival in rivals:
        solution = _measured(program, rival)
        # The best value of a condition that cannot be met says more than a closer approach.
        may_replace = found.best_for is None or solution.distance <= tolerance
        if may_replace and beats(solution, best, tolerance):
            found, best = rival, solution
    return found


def _measured(program: Program, found: Refined) -> Solution:
    return measure(exact_for(program, found.protocol), found.protocol)


def _tied(program: Program, manifolds: Manifolds, numbers: Array) -> Program:
    return program.in_space(TiedSpace(program.space, manifolds, numbers))


def _space_of(tied: Program) -> TiedSpace:
    assert isinstance(tied.space, TiedSpace)
    return tied.space


def _is_one_for_each_step(program: Program, numbers: Array) -> bool:
    """A ramp is on a manifold only if both its knots are."""
    of_the_knots = program.space.steps.arguments(numbers[:, None])
    return bool(np.all(of_the_knots == of_the_knots[:, :1]))


def _finished(
    program: Program, space: TiedSpace, name: str, start: Array, tolerance: float, rng: np.random.Generator
) -> Refined:
    """From a `start` in that `space` to a result on the program's own steps, at full accuracy."""
    steps = _steps_to_solve_on(program)
    space = space.on_steps(steps)
    start = space.project(space.resample(start))
    found = Refined(start, name)
    with contextlib.suppress(InputError):  # as in `_solved`
        search = Search(Variant(exact_for(program.in_space(space), start)), tolerance, unreachable=False)
        search.attempt([(name, start)])
        found = concluded(search, strategy_for(search.program, Budget(), None, rng), tolerance)
    if steps < program.space.steps.intervals:
        return Refined(program.space.project(program.space.fit(space.protocol(found.protocol))), name)
    values = space.delivered(found.protocol)
    constant = found.constant and replace(found.constant, controls=values[0])
    return replace(found, protocol=values, constant=constant)


def _steps_to_solve_on(program: Program) -> int:
    """Tied variables need dense matrices. A protocol on a divisor of the steps is the same on all of them."""
    steps = program.space.steps.intervals
    most = MOST_DENSE_VALUES // len(program.space.limits.names)
    if steps <= most:
        return steps
    return next((fewer for fewer in range(most, _COARSE_STEPS, -1) if steps % fewer == 0), most)


class _ManifoldSearch:
    """The `program` is exact on the manifolds too, and has few steps."""

    def __init__(self, program: Program, manifolds: Manifolds, tolerance: float) -> None:
        self._program = program
        self._manifolds = manifolds
        self._tolerance = tolerance
        self._rows = program.space.steps.rows
        self._tried: set[bytes] = set()

    def _on(self, number: int) -> Program:
        """With all rows on that manifold."""
        return _tied(self._program, self._manifolds, np.full(self._rows, number))

    def explore(self, before: Array, rng: np.random.Generator) -> _Candidate | None:
        """The best protocol, if that uses a manifold. `before` is the best that was found beside them."""
        before = self._program.space.resample(before)
        ranked = sorted(self._promising(before, rng), key=lambda promising: promising[0])[:_MOST_TRIED]
        if not ranked:
            return None
        apart = self._on(0)
        donors = [self._solved(apart, [before]), *(self._solved(tied, starts) for _, tied, starts in ranked)]
        found = [donor for donor in donors if donor is not None]
        best = self._best(found)
        for _ in range(_MOST_ROUNDS):
            if out_of_time():
                break
            moved = [self._solved(tied, [start]) for tied, start in self._best_moves(best, found)]
            better = self._best([best, *filter(None, moved)])
            if better is best:
                break
            best = better
        return best if best.space.numbers.any() else None

    def _best(self, candidates: list[_Candidate]) -> _Candidate:
        best = candidates[0]
        for candidate in candidates[1:]:
            best = candidate if beats(candidate.solution, best.solution, self._tolerance) else best
        return best

    def _promising(self, before: Array, rng: np.random.Generator) -> Iterator[tuple[float, Program, list[Array]]]:
        """For each manifold on which the outcome jumps: its best score, its program, and some starts."""
        program = self._program
        plateaus = draw_values(narrowed(program), (_DRAWN, 2), rng)
        drawn = plateaus[:, (2 * np.arange(self._rows)) // self._rows]
        protocols = np.array([before, program.space.straight, *drawn])
        apart = self._on(0)
        for number in range(1, len(self._manifolds.all)):
            if out_of_time():
                return
            tied = self._on(number)
            numbers = _space_of(tied).numbers
            if not (numbers.any() and _is_one_for_each_step(program, numbers)):
                continue
            starts = tied.space.project(protocols)
            if _differ(tied, apart, starts[:8]):
                scores = scores_of(tied, starts)
                yield scores.min(), tied, [starts[0], *starts[1 + np.argsort(scores[1:])[:_STARTS]]]

    def _solved(self, tied: Program, starts: list[Array]) -> _Candidate | None:
        """None if a formula fails where a dependent control has been led beyond its bounds."""
        space = _space_of(tied)
        self._tried.add(space.numbers.tobytes())
        with contextlib.suppress(InputError):
            search = Search(Variant(tied), self._tolerance, unreachable=False)
            first = measure(self._program, space.delivered(space.project(starts[0])))
            # A manifold often conserves something that the target changes, and a solve would take long to fail.
            if search.solver.immovable(first) > max(self._tolerance, _CLEARLY_CONSERVED):
                return _Candidate(space, first)
            search.attempt([(_START, start) for start in starts])
            return _Candidate(space, measure(self._program, space.delivered(search.best().solution.protocol)))
        return None

    def _best_moves(self, best: _Candidate, donors: list[_Candidate]) -> Iterator[tuple[Program, Array]]:
        """The `best` with its first rows, its last or a single one on a donor's manifolds: those that score best."""
        rows = np.arange(self._rows)
        cuts = rows[1:, None]
        parts = np.vstack([rows < cuts, rows >= cuts, rows == rows[:, None]])
        moves = []
        for donor in donors:
            space = donor.space
            for values in (donor.solution.protocol, space.delivered(space.project(best.solution.protocol))):
                for part in parts:
                    numbers = np.where(part, space.numbers, best.space.numbers)
                    if numbers.tobytes() not in self._tried and _is_one_for_each_step(self._program, numbers):
                        moves.append((numbers, np.where(part[:, None], values, best.solution.protocol)))
        if not moves:
            return
        starts = self._program.space.project(np.array([start for _, start in moves]))
        chosen: dict[bytes, int] = {}
        for index in np.argsort(scores_of(self._program, starts)):
            chosen.setdefault(moves[index][0].tobytes(), index)
        for index in list(chosen.values())[:_MOVES]:
            yield _tied(self._program, self._manifolds, moves[index][0]), starts[index]


def _differ(first: Program, second: Program, protocols: Array) -> bool:
    one = first.estimate(protocols)
    other = second.estimate(protocols)
    changes = (one.cost - other.cost, one.residual - other.residual, one.excess - other.excess)
    return any(np.any(np.abs(change) > _JUMP) for change in changes)
