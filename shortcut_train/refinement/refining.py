"""Finishing the job exactly: starts are compared on a rough model with few steps, and the best goes on from there."""

import contextlib
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program, Resolution, at_resolution, exact_for, on_steps
from shortcut_train.refinement.budget import POLICY, Budget
from shortcut_train.refinement.conclusion import concluded
from shortcut_train.refinement.cycles import CycleStrategy
from shortcut_train.refinement.direct import DirectSolver
from shortcut_train.refinement.exploration import is_unconfirmed
from shortcut_train.refinement.refined import Refined
from shortcut_train.refinement.running.activity import begin_stage, offer, offer_start
from shortcut_train.refinement.running.clock import allowing_a_share, is_overdue
from shortcut_train.refinement.running.variant import Variant
from shortcut_train.refinement.search import GIVEN, Search
from shortcut_train.refinement.solves import Found, Solves, Start
from shortcut_train.refinement.strategy import RuggedStrategy, Strategy
from shortcut_train.refinement.subproblem import beats, false_gain, measure

_MOST_RESOLUTIONS = 3
_MOST_HALVINGS = 4
_START_STREAM = 4
_POLICY_STREAM = 6
_COARSE_STEPS = 40
_MIDDLE_STEPS = 200  # twice the usual steps, and a grid on the way to many more
# Under a time limit, the share of the time which is left that each stage may take.
_FOR_THE_GRID = 0.25
_FOR_THE_STARTS = 0.95
_FOR_MORE_STEPS = 0.6


@dataclass(frozen=True)
class Settings:
    seed: int
    tolerance: float
    starts: int | None = None  # how many the user asks for
    further: tuple[Start, ...] = ()  # which count as given too, such as the geodesic


def refine(
    variant: Variant, learned: Array | None, given: Array | None, settings: Settings, *, unreachable: bool = False
) -> Refined:
    """The cheapest protocol found that arrives, or else the closest approach. `given` is the user's own start.

    The search takes no notice of the `learned` protocol. If that leads to something better, it has a search of its own.
    """
    program = variant.program
    rest = program.space.project(np.tile(program.space.limits.initial, (program.space.steps.rows, 1)))
    if program.cost.least == 0:
        resting = measure(program, rest)
        if resting.distance <= 1e-14 and abs(resting.cost) <= 1e-14:
            return Refined(rest, "initial", finer_gain=0.0)
    known = [(name, protocol) for name, protocol in ((GIVEN, given), (POLICY, learned)) if protocol is not None]
    known += settings.further
    if is_overdue():
        return _as_it_stands(program, known or [("ramp", program.space.straight)], settings.tolerance)
    begin_stage("refining from several starts")
    for _, protocol in known or [("", program.space.straight)]:
        offer_start(program, protocol)
    budget = Budget(settings.starts, _polishing(program))
    strategy_with = partial(strategy_for, program, budget, given, further=settings.further)
    strategy = strategy_with(np.random.default_rng([settings.seed, _START_STREAM]))

    with allowing_a_share() as allowance:
        with allowing_a_share(_FOR_THE_GRID):
            rough = _in_short_enough_pieces(_rough(variant, settings.tolerance))
        with allowing_a_share(_FOR_THE_STARTS):
            explored, finer = _explored(rough, strategy, learned, settings.tolerance, unreachable)
            policys_strategy = strategy_with(np.random.default_rng([settings.seed, _POLICY_STREAM]))
            rival = _from_the_policy(explored, policys_strategy)
        budget.end()
        search = _polished(rival or explored, finer, policys_strategy if rival else strategy)
        if rival:
            without = _polished(explored, finer, strategy)
            if not beats(search.best().solution, without.best().solution, search.tolerance):
                search = without
    if is_overdue():
        name, best = search.best()
        standing = _as_it_stands(program, [(name, best.protocol), *known], settings.tolerance)
        return replace(standing, starts=budget.done)
    search.found += [Found(name, measure(search.program, protocol)) for name, protocol in known]
    offer(search.program, search.best().solution, final=True)

    found = concluded(search, strategy, settings.tolerance)
    is_thorough = not (allowance.ran_out or budget.fell_short)
    best = search.best().solution
    is_negligible = settings.starts is None and search.is_unbeatable(best)
    return replace(
        found,
        left_to_gain=(best.cost - search.program.cost.least) * abs(program.cost.unit) if is_negligible else None,
        start=_credited(found.start, explored),
        unconfirmed=is_thorough and not is_negligible and is_unconfirmed(explored, strategy.repertoire),
        constant=found.constant if is_thorough else None,
        unconverged=search.unconverged and not allowance.ran_out,
        starts=budget.done,
        out_of_time=allowance.ran_out,
        too_few_starts=budget.fell_short,
    )


def _as_it_stands(program: Program, candidates: list[Start], tolerance: float) -> Refined:
    """The best of some protocols on any steps, where there is no time for a solve."""
    fitted = [(name, program.space.project(program.space.resample(protocol))) for name, protocol in candidates]
    if len(fitted) == 1:  # which need not be measured
        ((name, protocol),) = fitted
        return Refined(protocol, name, out_of_time=True)
    best, *others = (Found(name, measure(program, protocol)) for name, protocol in fitted)
    for other in others:
        if beats(other.solution, best.solution, tolerance):
            best = other
    return Refined(best.solution.protocol, best.start, out_of_time=True)


def _polishing(program: Program) -> float:
    """How much work follows the starts, as `Budget` measures it."""
    steps = program.space.steps.intervals
    if steps > _COARSE_STEPS:
        return steps / _COARSE_STEPS
    return 1.0 if program.accuracy.on_a_grid or program.at_resolution(Resolution.ROUGH) is not program else 0.25


def strategy_for(
    program: Program, budget: Budget, given: Array | None, rng: np.random.Generator, further: tuple[Start, ...] = ()
) -> Strategy:
    between_ends = RuggedStrategy if program.landscape.rugged else Strategy
    kind = CycleStrategy if program.space.steps.repeated else between_ends
    return kind(budget, rng, [*([] if given is None else [(GIVEN, given)]), *further])


def better_of(program: Program, found: Refined, start: Start, tolerance: float) -> Refined:
    """Without refinement too, the answer is no worse than a start that arrives."""
    name, values = start
    other = measure(exact_for(program, values), values)
    if other.distance <= tolerance:
        own = measure(exact_for(program, found.protocol), found.protocol)
        if own.distance > tolerance or own.cost > other.cost:
            return Refined(values, name)
    return found


def _rough(variant: Variant, tolerance: float) -> Variant:
    """The program in which starts are compared.

    Its grid was chosen before any solve. If the grid's own error keeps a first solution from the target, every start
    would search in vain for a penalty that removes that error. So the sites are doubled while that halves the miss.
    """
    rough = variant.then(at_resolution, Resolution.ROUGH)
    program = rough.program
    if not (program.accuracy.least_tolerance and program.arrival.constrained):
        return rough
    allowed = max(tolerance, program.accuracy.least_tolerance)
    steps = min(program.space.steps.intervals, _coarse_steps(program))
    solves = Solves(rough.then(on_steps, steps))
    strong = solves.solver.directions.strong
    if strong == len(solves.solver.directions.rows):
        return rough
    found = solves.one(
        partial(DirectSolver.compromise, penalty=0, constrained=strong), solves.solver.program.space.straight
    )
    while found.distance > allowed / 2 and solves.solver.holds(found, strong, allowed):
        if (finer := rough.then(at_resolution, Resolution.FINER_GRID)) is rough:
            break
        solves = Solves(finer.then(on_steps, steps))
        strong = solves.solver.directions.strong
        before = found
        found = solves.one(partial(DirectSolver.compromise, penalty=0, constrained=strong), found.protocol)
        if found.distance > before.distance / 2:
            break
        rough = finer.then(at_resolution, Resolution.ROUGH)
    return rough


def _coarse_steps(program: Program) -> int:
    return max(_COARSE_STEPS, program.space.limits.fewest_steps)


def _in_short_enough_pieces(rough: Variant) -> Variant:
    """Its pieces of time are halved for as long as a first solve ends on a gain that is only the integrator's error."""
    for _ in range(_MOST_HALVINGS):
        finer = rough.then(at_resolution, Resolution.SHORTER_PIECES)
        if finer is rough or is_overdue():
            break
        solves = Solves(rough.then(on_steps, min(rough.program.space.steps.intervals, _COARSE_STEPS)))
        program = solves.solver.program
        aim = partial(DirectSolver.compromise, penalty=0, constrained=solves.solver.directions.strong)
        found = solves.one(aim, program.space.straight).protocol
        if not false_gain(program, found, program.exactly(found)):
            break
        rough = finer
    return rough


def _explored(
    variant: Variant, strategy: Strategy, learned: Array | None, tolerance: float, unreachable: bool
) -> tuple[Search, list[Variant]]:
    """A search on few steps, where a start takes little time; and the finer grids that are to follow."""
    steps = variant.program.space.steps.intervals
    if steps > (few := _coarse_steps(variant.program)):
        coarse = variant.then(on_steps, max(few, _MIDDLE_STEPS) if steps > 2 * _MIDDLE_STEPS else few)
        with contextlib.suppress(RunError):  # a simulator may work on its own steps alone
            search, finer = _explored(coarse, strategy, learned, tolerance, unreachable)
            return search, [*finer, variant]
    search = Search(variant, tolerance, unreachable)
    strategy.explore(search, learned)
    return search, []


def _from_the_policy(search: Search, strategy: Strategy) -> Search | None:
    """A search that has gone on from the policy's solution, if that is better than all others."""
    if not search.from_policy:
        return None
    best = search.best([*search.found, *search.from_policy])
    if best.start != POLICY or search.same(search.best().solution, best.solution):
        return None
    rival = search.like(search.variant)
    rival.found = [*search.found, *search.from_policy]
    strategy.exploration(rival).improve()
    return rival


def _polished(search: Search, finer: list[Variant], strategy: Strategy) -> Search:
    """On the problem's own steps, and at full accuracy."""
    for variant in finer:
        if is_overdue():
            return search
        begin_stage(f"refining on {variant.program.space.steps.intervals:,} steps")
        on_the_way = contextlib.nullcontext() if variant is finer[-1] else contextlib.suppress(RunError)
        with allowing_a_share(_FOR_MORE_STEPS), on_the_way:
            search = strategy.on_more_steps(search, variant)
    begin_stage("refining the best protocol at full accuracy")
    for _ in range(_MOST_RESOLUTIONS):
        if is_overdue():
            return search
        if (exact := search.variant.then(exact_for, search.best().solution.protocol)) is search.variant:
            break
        search = strategy.on_exact_model(search, exact)
    search.follow_up_a_long_solve()
    return search


def _credited(name: str, explored: Search) -> str:
    """The policy gets the credit for a minimum to which it led too, unless the user's own start did."""
    if name == GIVEN or name != explored.best().start:
        return name
    best = explored.best().solution
    return POLICY if any(explored.same(solution, best) for _, solution in explored.from_policy) else name
