"""Finishing the job exactly: the best protocol on the problem's steps, and what those steps and arriving cost."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program, Resolution, exact_for, on_steps
from shortcut_train.refinement.activity import begin_stage
from shortcut_train.refinement.cycles import CycleSearch
from shortcut_train.refinement.direct import DirectSolver
from shortcut_train.refinement.refined import COSTLY_ARRIVAL, LOOSE_TOLERANCE, ROUNDING, Refined
from shortcut_train.refinement.search import QUICK_SOLVE, Found, Search
from shortcut_train.refinement.starts import Start
from shortcut_train.refinement.subproblem import Solution, measure

_TIGHT = 1e-6
_MOST_RESOLUTIONS = 3
_START_STREAM = 4
_COARSE_STEPS = 40
_MIDDLE_STEPS = 200  # twice the usual steps, and a grid on the way to many more


def refine(
    program: Program, learned: Array | None, given: Array | None, seed: int, tolerance: float, unreachable: bool
) -> Refined:
    """The cheapest protocol found that arrives, or else the closest approach. `given` is the user's own start."""
    rest = program.space.project(np.tile(program.space.limits.initial, (program.space.steps.rows, 1)))
    if program.cost.least == 0:
        resting = measure(program, rest)
        if resting.distance <= 1e-14 and abs(resting.cost) <= 1e-14:
            return Refined(rest, "initial", finer_gain=0.0)
    known = [(name, protocol) for name, protocol in (("given", given), ("policy", learned)) if protocol is not None]
    rng = np.random.default_rng([seed, _START_STREAM])
    begin_stage("refining from several starts")
    search = _search(_rough(program, tolerance), known, rng, tolerance, unreachable)
    begin_stage("refining the best protocol at full accuracy")
    for _ in range(_MOST_RESOLUTIONS):
        if (exact := exact_for(search.program, search.best().solution.protocol)) is search.program:
            break
        search = search.continued_on(exact, known[: given is not None])
    search.found += [Found(name, measure(search.program, protocol)) for name, protocol in known]
    return concluded(search, given, rng, tolerance, unreachable)


def concluded(
    search: Search, given: Array | None, rng: np.random.Generator, tolerance: float, unreachable: bool
) -> Refined:
    """The best protocol of a `search` that has ended, with what its steps and arriving cost."""
    program = search.program
    name, best = search.best()
    finer_gain = arrival_costs = None
    if best.distance <= tolerance and not unreachable:
        begin_stage("estimating what more steps would gain")
        with contextlib.suppress(RunError):  # as in `_search`
            finer_gain = _finer_gain(search, best)
        arrival_costs = _arrival_costs(search, best)
        if arrival_costs and arrival_costs[0] > COSTLY_ARRIVAL * arrival_costs[1]:
            best = search.use_all_the_tolerance(best)
        start = best if given is None else measure(program, given)
        if start.distance <= tolerance and start.cost < best.cost - 1e-12 * abs(best.cost):
            name = "given"
            best = search.use_all_the_tolerance(start)
    immovable = search.solver.immovable(best)
    lost = finer_gain == -math.inf
    finer_gain = None if finer_gain is None or lost else finer_gain * abs(program.cost.unit)
    rounding = ROUNDING * abs(program.cost.unit)
    found = Refined(best.protocol, name, immovable, finer_gain, lost, arrival_costs, rounding, search.unconfirmed)
    return search.conclude(found, best, rng)


def better_of(program: Program, learned: Array, given: Array, tolerance: float) -> Refined:
    """Without refinement too, the answer is no worse than a start that arrives."""
    start = measure(exact_for(program, given), given)
    if start.distance <= tolerance:
        policy = measure(exact_for(program, learned), learned)
        if policy.distance > tolerance or policy.cost > start.cost:
            return Refined(given, "given")
    return Refined(learned, "policy")


def _rough(program: Program, tolerance: float) -> Program:
    """The program in which starts are compared.

    Its grid was chosen before any solve. If the grid's own error keeps a first solution from the target, every start
    would search in vain for a penalty that removes that error. So the sites are doubled while that halves the miss.
    """
    rough = program.at_resolution(Resolution.ROUGH)
    if not (rough.accuracy.least_tolerance and rough.arrival.constrained):
        return rough
    allowed = max(tolerance, rough.accuracy.least_tolerance)
    steps = min(rough.space.steps.intervals, _COARSE_STEPS)
    solver = DirectSolver(on_steps(rough, steps))
    if solver.directions.strong == len(solver.directions.rows):
        return rough
    found = solver.compromise(solver.program.space.straight, 0, solver.directions.strong)
    while found.distance > allowed / 2 and solver.holds(found, solver.directions.strong, allowed):
        if (finer := rough.at_resolution(Resolution.FINER_GRID)) is rough:
            break
        solver = DirectSolver(on_steps(finer, steps))
        before = found
        found = solver.compromise(found.protocol, 0, solver.directions.strong)
        if found.distance > before.distance / 2:
            break
        rough = finer.at_resolution(Resolution.ROUGH)
    return rough


def _search(
    program: Program, known: list[Start], rng: np.random.Generator, tolerance: float, unreachable: bool
) -> Search:
    """Starts are compared on few steps, where each takes a small part of the time."""
    before = None
    if program.space.steps.intervals > _COARSE_STEPS:
        coarse = on_steps(
            program, _MIDDLE_STEPS if program.space.steps.intervals > 2 * _MIDDLE_STEPS else _COARSE_STEPS
        )
        with contextlib.suppress(RunError):  # a simulator may work on its own steps alone
            before = _search(coarse, known, rng, tolerance, unreachable)
    if before is not None:
        begin_stage(f"refining on {program.space.steps.intervals:,} steps")
        return before.on_more_steps(program, known, rng)
    search = search_in(program, tolerance, unreachable)
    search.explore(known, rng)
    return search


def search_in(program: Program, tolerance: float, unreachable: bool) -> Search:
    """A search that has tried nothing yet."""
    return (CycleSearch if program.space.steps.repeated else Search)(program, tolerance, unreachable)


def _finer_gain(search: Search, best: Solution) -> float | None:
    """The cost saved on twice the steps: by solving there, or on half the steps where that would be slow.

    It is −∞ if nothing arrives on twice the steps, and None if nothing does on half.
    """
    program = search.program
    steps = program.space.steps
    finer = steps.intervals <= _COARSE_STEPS or 2 * best.protocol.size * program.landscape.effort <= QUICK_SOLVE
    other = search.like(on_steps(program, 2 * steps.intervals if finer else steps.intervals // 2))
    halved = steps.halved(best.protocol)
    start = halved if finer and halved is not None else other.program.space.resample(best.protocol)
    other.attempt([("", start)])
    # The same protocol is one on twice the steps too, unless its jumps then break a slew limit, or the time is held.
    outruns = halved is not None and (program.space.limits.slew_limited or steps.timed)
    if finer and not outruns:
        other.found.append(Found("", replace(best, protocol=start)))
    if finer and (more := search.starts_on_twice_the_steps(best.protocol)):
        other.attempt(more)
    found = other.best().solution
    if found.distance > search.tolerance:
        return -math.inf if finer else None
    # A doubling gains a half or a quarter of what the one before did, as the error falls as 1/steps or its square.
    gain = best.cost - found.cost if finer else (found.cost - best.cost) / 3
    return gain if outruns else max(0.0, gain)


def _arrival_costs(search: Search, best: Solution) -> tuple[float, float] | None:
    """None where all directions are easy to get right, or where no protocol was found to arrive exactly."""
    solver = search.solver
    strong = search.solver.directions.strong
    if strong == len(solver.directions.rows) or search.program.accuracy.exact_arrival > _TIGHT:
        return None
    begin_stage("estimating the cost of exact arrival")
    is_loose = search.tolerance == LOOSE_TOLERANCE
    loose = best if is_loose else solver.within(best.protocol, 0.99 * LOOSE_TOLERANCE, strong)[0]
    tight = best if best.distance <= _TIGHT else solver.within(loose.protocol, 0.99 * _TIGHT, strong)[0]
    if tight.distance > _TIGHT or loose.distance > LOOSE_TOLERANCE:
        return None
    return loose.dissipation + tight.cost - loose.cost, loose.dissipation
