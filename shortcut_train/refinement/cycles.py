"""The search for the best cycle. A constant protocol is a stationary point, and there are often many minima."""

import itertools
from dataclasses import replace
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program, narrowed, on_steps
from shortcut_train.physics.control.spaces.free_duration import FreeDuration
from shortcut_train.refinement.cycle_moves import (
    fastest_switching,
    one_repetition,
    other_pair,
    rearranged,
    repetitions,
    switches_at_every_step,
    with_a_switch_moved,
)
from shortcut_train.refinement.refined import BestConstant, Refined
from shortcut_train.refinement.screening import draw_values, neighbours, scores_of, screened
from shortcut_train.refinement.search import QUICK_SOLVE, Found, Search
from shortcut_train.refinement.starts import Start
from shortcut_train.refinement.subproblem import Solution

# With these counts, every seed found the best known cycle of each problem in the tests.
_BEST_SCREENED = 12
_NEIGHBOURS = 6  # of which the best is solved
_RANDOM_AT_A_TIME = 4
_RANDOM_VALUES = 400  # in all random starts together: on many steps they seldom find a pattern
_ALIKE = 1e-5  # the relative difference below which two costs are one minimum
_AS_GOOD = 1e-3  # a start that comes within this share of the best cycle confirms it
_MANY_MINIMA = 5
_RANKED_AGAIN = 5  # the leading minima of a rough model that are scored on the exact one
_BEFORE_RETIMING = 0.1  # the share of the objective that a moved switch may lose before the period is optimised again
_ROUNDING = 1e-12  # of a cost
_MOST_REARRANGED = 40  # steps: the number of rearrangements grows as their square
_RIVAL = 0.05  # the share of the objective by which a minimum may trail the best, and yet be rearranged
_LEADERS = 6
_MOST_REARRANGEMENTS = 24  # rivals: the best so many, and in all
_TRIED = 10  # rearrangements of each, by their scores
_RELEASED = 3  # the best minima on the thermal scale, which are solved again within the whole bounds
_FEW_STEPS = 20  # up to which twice the steps are searched, if nothing beats standing still


class CycleSearch(Search):
    _on_twice_the_steps: Array | None = None  # a cycle that gains there, where none did on these steps at first

    def like(self, program: Program) -> Self:
        other = super().like(program)
        other._on_twice_the_steps = self._on_twice_the_steps
        return other

    def explore(self, known: list[Start], rng: np.random.Generator) -> None:
        """On the thermal scale first. What is found there goes on within the whole bounds."""
        if (narrow := narrowed(self.program)) is self.program:
            _explore(self, known, rng)
        else:
            _explore_and_widen(self, narrow, known, rng)
        if _stands_still(self) and _is_small(self) and self.program.space.steps.intervals <= _FEW_STEPS:
            self._on_twice_the_steps = _explore_twice_the_steps(self, rng)
        alike = _alike(self)
        _, best = self.best()
        leading = {
            name for name, minimum in self.found if minimum.cost - best.cost <= max(alike, _AS_GOOD * abs(best.cost))
        }
        self.unconfirmed = len(leading) < 2 and len(_distinct(self, alike)) >= _MANY_MINIMA

    def continued_on(self, program: Program, more: list[Start]) -> Self:
        """A rough model's errors may have favoured a cycle with long steps. So the leading minima are ranked again."""
        if program.space.steps.intervals == self.program.space.steps.intervals:
            leaders = _distinct(self, _alike(self))[:_RANKED_AGAIN]
            first = min(leaders, key=lambda minimum: float(program.exactly(minimum.solution.protocol).cost[0]))
            more = more if first is leaders[0] else [*more, (first.start, first.solution.protocol)]
        return super().continued_on(program, more)

    def on_more_steps(self, program: Program, known: list[Start], rng: np.random.Generator) -> Self:
        """The best cycle may repeat more often than fewer steps can."""
        name, best = self.best()
        switching = switches_at_every_step(self.program, best.protocol)
        faster = [(name, fastest_switching(program, best.protocol))] if switching else []
        if program.space.straight.size * program.landscape.effort > QUICK_SOLVE:
            return self.continued_on(program, [*(start for start in known if start[0] == "given"), *faster])
        others = [
            ("screened", start) for start in itertools.islice(screened(narrowed(program), rng, repeating=True), 4)
        ]
        return self.continued_on(program, [*known, *faster, *others])

    def starts_on_twice_the_steps(self, protocol: Array) -> list[Start]:
        worth_trying = self.program.second_order or switches_at_every_step(self.program, protocol)
        starts = [np.tile(protocol, (2, 1)) if worth_trying else None, self._on_twice_the_steps]
        return [("", start) for start in starts if start is not None]

    def conclude(self, found: Refined, best: Solution, rng: np.random.Generator) -> Refined:
        # Constant controls need not meet a side condition, and are no steady state if the formulas have the time.
        comparable = not (self.program.side_conditions.count or self.program.space.steps.timed)
        constant = best_constant(self.program, best, rng) if comparable else _if_idle(self.program, best)
        if constant and self._on_twice_the_steps is not None:
            constant = replace(constant, beaten_on_more_steps=True)
        if constant and not (constant.gain or constant.idle):
            return replace(
                found, protocol=np.tile(constant.controls, (self.program.space.steps.rows, 1)), constant=constant
            )
        return replace(
            found, constant=constant, switches_every_step=switches_at_every_step(self.program, best.protocol)
        )


def _explore_and_widen(search: Search, narrow: Program, known: list[Start], rng: np.random.Generator) -> None:
    program = search.program
    inner = search.like(narrow)
    _explore(inner, known, rng)
    best = inner.best().solution
    search.found += inner.found
    search.attempt([(name, minimum.protocol) for name, minimum in _distinct(inner, _alike(inner))[:_RELEASED]])
    further = [(name, program.space.resample(protocol)) for name, protocol in known]
    further += [
        (f"screened-{n}", start)
        for n, start in enumerate(itertools.islice(screened(program, rng, repeating=True), 4), 1)
    ]
    # Solves that set out from far beyond the thermal scale are slow, so only the promising ones are made.
    scores = scores_of(program, np.array([protocol for _, protocol in further]))
    search.attempt(
        [start for start, score in zip(further, scores, strict=True) if score < best.cost + abs(best.cost) / 2]
    )
    if search.best().solution.cost < best.cost - 1e-3 * abs(best.cost):
        _improve(search, rng)


def _explore_twice_the_steps(search: Search, rng: np.random.Generator) -> Array | None:
    """Where the steps barely allow a gain, few starts lead to it. More steps widen its basin, and show where it lies.

    Returns the best cycle on those steps if it beats standing still. The `search` then goes on from it.
    """
    program = search.program
    finer = search.like(narrowed(on_steps(program, 2 * program.space.steps.intervals)))
    _try_starts(finer, [], rng)
    if (best := finer.best().solution).cost >= _idle_cost(finer) or best.distance > finer.tolerance:
        return None
    _improve(finer, rng)
    for name, minimum in _distinct(finer, _alike(finer))[:_RELEASED]:
        search.attempt([(name, program.space.resample(np.roll(minimum.protocol, by, axis=0))) for by in (0, 1)])
    if not _stands_still(search):
        _improve(search, rng)
    return finer.best().solution.protocol


def _explore(search: Search, known: list[Start], rng: np.random.Generator) -> None:
    _try_starts(search, known, rng)
    _improve(search, rng)


def _try_starts(search: Search, known: list[Start], rng: np.random.Generator) -> None:
    """Solves from the `known` starts, a plain swing, the best of a screening, and random protocols."""
    program = search.program
    search.attempt(
        [(name, program.space.resample(protocol)) for name, protocol in known] + [("swing", program.space.straight)]
    )
    best = np.array(
        list(itertools.islice(screened(program, rng, repeating=True), _BEST_SCREENED if _is_small(search) else 4))
    )
    # Where nearly every cycle loses, the best scores belong to those that do next to nothing, and they lead nowhere.
    gaining = max(2, int(np.sum(scores_of(program, best) < _idle_cost(search))))
    search.attempt([(f"screened-{n}", start) for n, start in enumerate(best[:gaining], 1)])
    _try_random_starts(search, rng)


def _is_small(search: Search) -> bool:
    """Whether a solve is quick enough to make a hundred."""
    return search.program.landscape.effort <= 64


def _idle_cost(search: Search) -> float:
    """A cycle must cost less than this to be of any use."""
    return search.program.cost.idle - 10 * search.program.accuracy.negligible_cost


def _stands_still(search: Search) -> bool:
    """Whether the best cycle costs the same as to let nothing flow."""
    program = search.program
    return abs(search.best().solution.cost - program.cost.idle) <= 10 * program.accuracy.negligible_cost


def _try_random_starts(search: Search, rng: np.random.Generator) -> None:
    """Each step at random within the limits, a few at a time, while they rival the best cycle and few confirm it."""
    program = search.program
    limits = program.space.limits
    idle = _idle_cost(search)
    most = 2 * search.most_starts if _is_small(search) else _RANDOM_AT_A_TIME
    first = len(search.found)
    for tried in range(0, most, _RANDOM_AT_A_TIME):
        gain = idle - search.best().solution.cost
        if gain > 0 and (tried * program.space.straight.size > _RANDOM_VALUES or not _is_small(search)):
            return
        starts = program.space.project(
            rng.uniform(limits.low, limits.high, (_RANDOM_AT_A_TIME, *program.space.straight.shape))
        )
        search.attempt([(f"random-{n}", start) for n, start in enumerate(starts, tried + 1)])
        gains = np.array([idle - minimum.cost for _, minimum in search.found[first:]])
        rivalled = gains[-_RANDOM_AT_A_TIME:].max() >= gain / 2
        confirming = np.abs(gains - gain) < _AS_GOOD * gain
        if gain > 0 and (not rivalled or confirming.sum() >= 3):
            return


def _improve(search: Search, rng: np.random.Generator) -> None:
    """Solves from the best cycle at other paces and at the fastest switching. Then hops while that gains."""
    program = search.program
    name, best = search.best()
    small = _is_small(search)
    leaders = _distinct(search, _alike(search))[: 3 if small else 1]
    rows = np.arange(program.space.steps.rows)
    paces = [rows * times % len(rows) for times in range(2, min(6, len(rows)))] + [rows // 2]
    search.attempt([(name, best.protocol[order]) for order in paces if small])
    search.attempt([(name, fastest_switching(program, minimum.protocol)) for name, minimum in leaders])
    if not small:
        _move_the_switches(search, search.best())
    if isinstance(program.space, FreeDuration):
        for name, minimum in _repeating(search):
            _move_the_switches(search, _best_from(search, [(name, one_repetition(program, minimum.protocol))]))
    switched = search.best().solution
    idle = 0
    patience = min(2 * search.most_starts, 4 * (program.space.steps.rows - 1)) if small else 0
    for _ in range(3 * patience):
        alike = _alike(search)
        minima = _distinct(search, alike)
        name, base = minima[min(len(minima), rng.geometric(0.4)) - 1]
        if switches_at_every_step(program, base.protocol) and rng.random() < 0.5:
            search.attempt([(name, other_pair(program, base.protocol, rng))])
        else:
            near = neighbours(program, base.protocol, _NEIGHBOURS, rng)
            scores = scores_of(program, near)
            scores[np.abs(scores - base.cost) <= alike] = np.inf
            search.attempt([(name, near[scores.argmin()])])
        idle = 0 if search.best().solution.cost < minima[0].solution.cost - alike else idle + 1
        if idle >= patience:
            break
    if small and program.space.steps.rows <= _MOST_REARRANGED:
        _rearrange(search)
    name, best = search.best()
    if best is not switched:
        search.attempt([(name, fastest_switching(program, best.protocol))])


def _rearrange(search: Search) -> None:
    """Where several minima rival the best, they are often the same steps in another order."""
    program = search.program
    done = set[int]()
    for _ in range(_MOST_REARRANGEMENTS):
        minima = _distinct(search, alike := _alike(search))
        rivals = [
            minimum
            for minimum in minima
            if minimum.solution.cost - minima[0].solution.cost < _RIVAL * abs(minima[0].solution.cost)
        ]
        left = [minimum for minimum in rivals[:_LEADERS] if id(minimum.solution) not in done]
        if len(rivals) < 3 or not left:
            return
        name, base = left[0]
        done.add(id(base))
        scores = scores_of(program, starts := rearranged(program, base.protocol))
        distinct = np.unique(np.round((scores - base.cost) / (alike + 1e-300)), return_index=True)
        search.attempt([(name, starts[index]) for index in distinct[1][distinct[0] != 0][:_TRIED]])


def _repeating(search: Search) -> list[Found]:
    """The minima among the two best that repeat within their period."""
    return [
        minimum
        for minimum in _distinct(search, _alike(search))[:2]
        if repetitions(search.program, minimum.solution.protocol) > 1
    ]


def _best_from(search: Search, starts: list[Start]) -> Found:
    before = len(search.found)
    search.attempt(starts)
    return min(
        search.found[before:], key=lambda minimum: (minimum.solution.distance > search.tolerance, minimum.solution.cost)
    )


def _move_the_switches(search: Search, found: Found) -> None:
    """A step earlier or later, while that gains. No slope leads there if the controls switch from bound to bound."""
    program = search.program
    name, best = found
    alike = _alike(search)
    for _ in range(program.space.steps.rows):
        scores = scores_of(program, starts := with_a_switch_moved(program, best.protocol))
        # A free period has not yet followed the move, so a start may score somewhat worse and yet lead further.
        may_lose = _BEFORE_RETIMING * abs(best.cost) if isinstance(program.space, FreeDuration) else -alike
        enough = best.cost + may_lose
        distinct = np.unique(np.round(scores / (alike + 1e-300)), return_index=True)[1]
        if not (promising := [(name, starts[index]) for index in distinct if scores[index] < enough]):
            return
        if (better := _best_from(search, promising).solution).cost >= best.cost - alike:
            return
        best = better


def _alike(search: Search) -> float:
    """The difference of two costs below which they count as one minimum."""
    return _ALIKE * abs(search.best().solution.cost) + 10 * search.program.accuracy.negligible_cost


def _distinct(search: Search, alike: float) -> list[Found]:
    """The minima found, from the best on, each once however it is shifted in time."""
    allowed = [minimum for minimum in search.found if minimum.solution.distance <= search.tolerance] or [search.best()]
    found = sorted(allowed, key=lambda minimum: minimum.solution.cost)
    pairs = itertools.pairwise(found)
    return found[:1] + [minimum for before, minimum in pairs if minimum.solution.cost - before.solution.cost > alike]


def _noise(program: Program) -> float:
    return _ROUNDING + program.accuracy.cost_rounding + (0 if program.second_order else 1e-9)


def _is_idle(program: Program, cost: float) -> bool:
    """Whether a final cost is that of standing still, to within rounding errors."""
    return abs(cost - program.cost.idle) <= _noise(program)


def _if_idle(program: Program, best: Solution) -> BestConstant | None:
    """Where a cycle cannot be compared with constant controls, it can still be compared with standing still."""
    return BestConstant(0.0, best.protocol[0], idle=True) if _is_idle(program, best.cost) else None


def best_constant(program: Program, best: Solution, rng: np.random.Generator) -> BestConstant:
    protocol = best.protocol
    resting = on_steps(program, 1)
    values = np.vstack([protocol.mean(axis=0), protocol[0], draw_values(narrowed(program), (62,), rng)])
    values = np.vstack([values[:2], values[np.argsort(scores_of(resting, values[:, None]))[:3]]])
    costs = [float(resting.exactly(row[None]).cost[0]) for row in values]
    least = min(costs)
    if _is_idle(program, best.cost):
        least = min(least, program.cost.idle)
    gain = least - best.cost if least - best.cost > 1e-6 * abs(least) + _noise(program) else 0.0
    return BestConstant(gain, values[np.argmin(costs)], _is_idle(program, least))
