"""How the search for a cycle differs: it looks on the thermal scale first, and compares with standing still."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program, narrowed, on_steps
from shortcut_train.refinement.budget import Budget
from shortcut_train.refinement.refined import BestConstant, Refined
from shortcut_train.refinement.running.activity import aside
from shortcut_train.refinement.running.variant import Variant
from shortcut_train.refinement.search import Search
from shortcut_train.refinement.solves import Start
from shortcut_train.refinement.starts.cycles import CYCLES, fastest_switching, switches_at_every_step
from shortcut_train.refinement.starts.repertoire import idle_cost
from shortcut_train.refinement.starts.screening import draw_values, scores_of, screened
from shortcut_train.refinement.strategy import Strategy
from shortcut_train.refinement.subproblem import Solution

_RANKED_AGAIN = 5  # the leading minima of a rough model that are scored on the exact one
_ROUNDING = 1e-12  # of a cost
_RELEASED = 3  # the best minima on the thermal scale, which are solved again within the whole bounds
_SCREENED = 4  # further starts within the whole bounds, or on more steps
_FEW_STEPS = 20  # up to which twice the steps are searched, if nothing beats standing still
_SMALL_STATE = 64  # likewise


@dataclass
class CycleStrategy(Strategy):
    _on_twice_the_steps: Array | None = None  # a cycle that gains there, where none did on these steps at first
    repertoire = CYCLES

    def explore(self, search: Search, learned: Array | None) -> None:
        program = search.program
        narrow = search.variant.then(narrowed)
        if narrow is search.variant or not self.budget.allows_extras:
            self.exploration(search).run(self.given, learned)
        else:
            self._explore_and_widen(search, search.like(narrow))
            search.try_policy(learned)
        is_small = program.landscape.effort <= _SMALL_STATE and program.space.steps.intervals <= _FEW_STEPS
        if _stands_still(search) and is_small and self.budget.allows_extras:
            self._explore_twice_the_steps(search)

    def _explore_and_widen(self, search: Search, inner: Search) -> None:
        """What the `inner` search finds on the thermal scale goes on within the whole bounds."""
        program = search.program
        self.exploration(inner).run(self.given)
        best = inner.best().solution
        search.found += inner.found
        further = [(name, program.space.resample(protocol)) for name, protocol in self.given]
        further += self._screened(program)
        # Solves that set out from far beyond the thermal scale are slow, so only the promising ones are made.
        scores = scores_of(program, np.array([protocol for _, protocol in further]))
        promising = itertools.compress(further, scores < best.cost + abs(best.cost) / 2)
        search.attempt([*((name, minimum.protocol) for name, minimum in inner.minima()[:_RELEASED]), *promising])
        if search.best().solution.cost < best.cost - 1e-3 * abs(best.cost):
            self.exploration(search).improve()

    def _screened(self, program: Program) -> list[Start]:
        best = itertools.islice(screened(program, self.rng, repeating=True), _SCREENED)
        return [(f"screened-{number}", start) for number, start in enumerate(best, 1)]

    def _explore_twice_the_steps(self, search: Search) -> None:
        """Where the steps barely allow a gain, few starts lead to it. More steps widen its basin, and show it."""
        space = search.program.space
        with aside():
            finer = search.like(search.variant.then(on_steps, 2 * space.steps.intervals).then(narrowed))
            replace(self, budget=Budget()).exploration(finer).run([])
        best = finer.best().solution
        if best.cost >= idle_cost(finer.program) or best.distance > finer.tolerance:
            return
        self._on_twice_the_steps = best.protocol
        shifted = itertools.product(finer.minima()[:_RELEASED], (0, 1))
        search.attempt([(name, space.resample(np.roll(found.protocol, by, axis=0))) for (name, found), by in shifted])
        if not _stands_still(search):
            self.exploration(search).improve()

    def on_more_steps(self, search: Search, finer: Variant) -> Search:
        """The best cycle may repeat more often than fewer steps can."""
        name, best = search.best()
        more = list(self.given)
        if self.budget.allows_extras and switches_at_every_step(search.program, best.protocol):
            more.append((name, fastest_switching(finer.program, best.protocol)))
        if self.affords_more_starts(finer.program):
            more += self._screened(narrowed(finer.program))
        return search.continued_on(finer, more)

    def on_exact_model(self, search: Search, exact: Variant) -> Search:
        """A rough model's errors may have favoured a cycle with long steps. So the leading minima are ranked again."""
        leaders = search.minima()[:_RANKED_AGAIN]
        first = min(leaders, key=lambda minimum: float(exact.program.exactly(minimum.solution.protocol).cost[0]))
        more = [] if first is leaders[0] else [(first.start, first.solution.protocol)]
        return search.continued_on(exact, [*self.given, *more])

    def starts_on_twice_the_steps(self, program: Program, protocol: Array) -> list[Start]:
        worth_trying = program.second_order or switches_at_every_step(program, protocol)
        starts = [np.tile(protocol, (2, 1)) if worth_trying else None, self._on_twice_the_steps]
        return [("", start) for start in starts if start is not None]

    def conclude(self, program: Program, found: Refined, best: Solution) -> Refined:
        # Constant controls need not meet a side condition, and are no steady state if the formulas have the time.
        shaping = program.space.limits.shaping
        if shaping and not shaping.may_stand_still:
            return found
        comparable = not (program.side_conditions.count or program.space.steps.timed)
        constant = best_constant(program, best, self.rng) if comparable else _if_idle(program, best)
        if constant and self._on_twice_the_steps is not None:
            constant = replace(constant, beaten_on_more_steps=True)
        if constant and not (constant.gain or constant.idle):
            return replace(found, protocol=np.tile(constant.controls, (program.space.steps.rows, 1)), constant=constant)
        return replace(found, constant=constant, switches_every_step=switches_at_every_step(program, best.protocol))


def _stands_still(search: Search) -> bool:
    """Whether the best cycle costs the same as to let nothing flow."""
    program = search.program
    return abs(search.best().solution.cost - program.cost.idle) <= 10 * program.accuracy.negligible_cost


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
