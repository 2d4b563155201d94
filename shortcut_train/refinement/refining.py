"""Finishing the job exactly: the best protocol on the problem's steps, and what those steps and arriving cost."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Refinable
from shortcut_train.refinement.activity import begin_stage
from shortcut_train.refinement.cycles import CycleSearch
from shortcut_train.refinement.direct import DirectSolver
from shortcut_train.refinement.refined import COSTLY_ARRIVAL, LOOSE_TOLERANCE, ROUNDING, Refined
from shortcut_train.refinement.search import QUICK_SOLVE, Search
from shortcut_train.refinement.starts import Start
from shortcut_train.refinement.subproblem import Solution, measure

_TIGHT = 1e-6
_MOST_RESOLUTIONS = 3
_START_STREAM = 4
_COARSE_STEPS = 40
_MIDDLE_STEPS = 200  # twice the usual steps, and a grid on the way to many more


def refine(
    environment: Refinable, learned: Array | None, given: Array | None, seed: int, tolerance: float, unreachable: bool
) -> Refined:
    """The cheapest protocol found that arrives, or else the closest approach. `given` is the user's own start."""
    rest = environment.limits.clip(np.tile(environment.limits.initial, (environment.steps, 1)))
    if environment.least_cost == 0:
        resting = measure(environment, rest)
        if resting.distance <= 1e-14 and abs(resting.cost) <= 1e-14:
            return Refined(rest, "initial", finer_gain=0.0)
    known = [(name, protocol) for name, protocol in (("given", given), ("policy", learned)) if protocol is not None]
    rng = np.random.default_rng([seed, _START_STREAM])
    begin_stage("refining from several starts")
    search = _search(_rough(environment, tolerance), known, rng, tolerance, unreachable)
    begin_stage("refining the best protocol at full accuracy")
    for _ in range(_MOST_RESOLUTIONS):
        if (exact := search.environment.exact_for(search.best()[1].protocol)) is search.environment:
            break
        search = search.continued_on(exact, known[: given is not None])
    environment = search.environment
    search.found += [(name, measure(environment, protocol)) for name, protocol in known]
    name, best = search.best()
    finer_gain = arrival_costs = None
    if best.distance <= tolerance and not unreachable:
        begin_stage("estimating what more steps would gain")
        with contextlib.suppress(RunError):  # as in `_search`
            finer_gain = _finer_gain(search, best)
        arrival_costs = _arrival_costs(search, best)
        if arrival_costs and arrival_costs[0] > COSTLY_ARRIVAL * arrival_costs[1]:
            best = search.use_all_the_tolerance(best)
        own = best if given is None else measure(environment, given)
        if own.distance <= tolerance and own.cost < best.cost - 1e-12 * abs(best.cost):
            name = "given"
            best = search.use_all_the_tolerance(own)
    movable = search.solver.directions.rows
    immovable = float(environment.miss(best.residual - best.residual @ movable.T @ movable))
    lost = finer_gain == -math.inf
    finer_gain = None if finer_gain is None or lost else finer_gain * abs(environment.cost_unit)
    rounding = ROUNDING * abs(environment.cost_unit)
    found = Refined(best.protocol, name, immovable, finer_gain, lost, arrival_costs, rounding, search.unconfirmed)
    return search.conclude(found, best, rng)


def better_of(environment: Refinable, learned: Array, given: Array, tolerance: float) -> Refined:
    """Without refinement too, the answer is no worse than a start that arrives."""
    if (own := measure(environment.exact_for(given), given)).distance <= tolerance:
        policy = measure(environment.exact_for(learned), learned)
        if policy.distance > tolerance or policy.cost > own.cost:
            return Refined(given, "given")
    return Refined(learned, "policy")


def _rough(environment: Refinable, tolerance: float) -> Refinable:
    """The environment in which starts are compared.

    Its grid was chosen before any solve. If the grid's own error keeps a first solution from the target, every start
    would search in vain for a penalty that removes that error. So the sites are doubled while that halves the miss.
    """
    rough = environment.rough()
    if not (rough.accuracy.least_tolerance and rough.constrained):
        return rough
    allowed = max(tolerance, rough.accuracy.least_tolerance)
    steps = min(rough.intervals, _COARSE_STEPS)
    solver = DirectSolver(rough.on_steps(steps))
    if solver.directions.strong == len(solver.directions.rows):
        return rough
    found = solver.compromise(solver.environment.limits.straight, 0, solver.directions.strong)
    while found.distance > allowed / 2 and solver.holds(found, solver.directions.strong, allowed):
        if (finer := rough.on_finer_grid()) is rough:
            break
        solver = DirectSolver(finer.on_steps(steps))
        before = found
        found = solver.compromise(found.protocol, 0, solver.directions.strong)
        if found.distance > before.distance / 2:
            break
        rough = finer.rough()
    return rough


def _search(
    environment: Refinable, known: list[Start], rng: np.random.Generator, tolerance: float, unreachable: bool
) -> Search:
    """Starts are compared on few steps, where each takes a small part of the time."""
    before = None
    if environment.intervals > _COARSE_STEPS:
        coarse = environment.on_steps(_MIDDLE_STEPS if environment.intervals > 2 * _MIDDLE_STEPS else _COARSE_STEPS)
        with contextlib.suppress(RunError):  # a simulator may work on its own steps alone
            before = _search(coarse, known, rng, tolerance, unreachable)
    if before is not None:
        begin_stage(f"refining on {environment.intervals:,} steps")
        return before.on_more_steps(environment, known, rng)
    search = (CycleSearch if environment.limits.cyclic else Search)(environment, tolerance, unreachable)
    search.explore(known, rng)
    return search


def _finer_gain(search: Search, best: Solution) -> float | None:
    """The cost saved on twice the steps: by solving there, or on half the steps where that would be slow.

    It is −∞ if nothing arrives on twice the steps, and None if nothing does on half.
    """
    own = search.environment
    finer = own.intervals <= _COARSE_STEPS or 2 * best.protocol.size * own.state_size <= QUICK_SOLVE
    other = search.like(own.on_steps(2 * own.intervals if finer else own.intervals // 2))
    repeated = finer and not own.ramped
    start = best.protocol.repeat(2, axis=0) if repeated else other.environment.limits.resample(best.protocol)
    other.attempt([("", start)])
    # The same protocol is one on twice the steps too, unless its jumps then break a slew limit, or the time is held.
    outruns = (own.limits.slew_limited or own.timed) and not own.ramped
    if finer and not outruns:
        other.found.append(("", replace(best, protocol=start)))
    if finer and (more := search.starts_on_twice_the_steps(best.protocol)):
        other.attempt(more)
    found = other.best()[1]
    if found.distance > search.tolerance:
        return -math.inf if finer else None
    # A doubling gains a half or a quarter of what the one before did, as the error falls as 1/steps or its square.
    gain = best.cost - found.cost if finer else (found.cost - best.cost) / 3
    return gain if outruns else max(0.0, gain)


def _arrival_costs(search: Search, best: Solution) -> tuple[float, float] | None:
    """None where all directions are easy to get right, or where no protocol was found to arrive exactly."""
    solver = search.solver
    strong = search.solver.directions.strong
    if strong == len(solver.directions.rows) or search.environment.accuracy.exact_arrival > _TIGHT:
        return None
    begin_stage("estimating the cost of exact arrival")
    is_loose = search.tolerance == LOOSE_TOLERANCE
    loose = best if is_loose else solver.within(best.protocol, 0.99 * LOOSE_TOLERANCE, strong)[0]
    tight = best if best.distance <= _TIGHT else solver.within(loose.protocol, 0.99 * _TIGHT, strong)[0]
    if tight.distance > _TIGHT or loose.distance > LOOSE_TOLERANCE:
        return None
    return loose.dissipation + tight.cost - loose.cost, loose.dissipation
