"""The end of a search: its best protocol, with what its steps and arriving cost."""

import contextlib
import math
from dataclasses import replace

from shortcut_train.errors import RunError
from shortcut_train.physics.control.program import on_steps
from shortcut_train.refinement.refined import COSTLY_ARRIVAL, LOOSE_TOLERANCE, ROUNDING, Refined
from shortcut_train.refinement.running.activity import aside, begin_stage
from shortcut_train.refinement.running.clock import allowing_a_share, out_of_time
from shortcut_train.refinement.search import Search
from shortcut_train.refinement.solves import Found
from shortcut_train.refinement.strategy import QUICK_SOLVE, Strategy
from shortcut_train.refinement.subproblem import Solution, measure

_TIGHT = 1e-6
_FEW_STEPS = 40  # which are always doubled


def concluded(search: Search, strategy: Strategy, tolerance: float) -> Refined:
    """An estimate for which the time runs out is dropped, since unfinished solves would make it wrong."""
    program = search.program
    name, best = search.best()
    finer_gain = arrival_costs = None
    if best.distance <= tolerance and not search.unreachable:
        begin_stage("estimating what more steps would gain")
        # A simulator may work on its own steps alone.
        with allowing_a_share() as allowance, aside(), contextlib.suppress(RunError):
            gain = None if out_of_time() else _finer_gain(search, strategy, best)
            finer_gain = None if allowance.ran_out else gain
        arrival_costs = _arrival_costs(search, best)
        if arrival_costs and arrival_costs[0] > COSTLY_ARRIVAL * arrival_costs[1]:
            best = search.use_all_the_tolerance(best)
        for given, protocol in strategy.given:
            start = measure(program, protocol)
            if start.distance <= tolerance and start.cost < best.cost - 1e-12 * abs(best.cost):
                name = given
                best = search.use_all_the_tolerance(start)
    immovable = search.solver.immovable(best)
    lost = finer_gain == -math.inf
    finer_gain = None if finer_gain is None or lost else finer_gain * abs(program.cost.unit)
    rounding = ROUNDING * abs(program.cost.unit)
    found = Refined(best.protocol, name, immovable, finer_gain, lost, arrival_costs, rounding)
    return strategy.conclude(program, found, best)


def _finer_gain(search: Search, strategy: Strategy, best: Solution) -> float | None:
    """The cost saved on twice the steps: by solving there, or on half the steps where that would be slow.

    It is −∞ if nothing arrives on twice the steps, and None if nothing does on half.
    """
    program = search.program
    steps = program.space.steps
    halved = steps.halved(best.protocol)
    # The same protocol is one on twice the steps too, unless its jumps then break a slew limit, or the time is held.
    # Nor is it if its knots must lie on a curve.
    limits = program.space.limits
    outruns = halved is not None and (limits.slew_limited or steps.timed)
    outruns |= limits.shaping is not None and not limits.shaping.holds_between_knots
    if search.is_unbeatable(best) and strategy.budget.asked is None and not outruns:
        return 0.0
    finer = steps.intervals <= _FEW_STEPS or 2 * best.protocol.size * program.landscape.effort <= QUICK_SOLVE
    finer |= steps.intervals // 2 < limits.fewest_steps
    other = search.like(search.variant.then(on_steps, 2 * steps.intervals if finer else steps.intervals // 2))
    interpolated = other.program.space.resample(best.protocol)
    start = halved if finer and halved is not None else interpolated
    other.attempt([("", start)])
    if start is halved and limits.slew_limited:
        # On steps half as long, the staircase's jumps may break the slew limit. Cutting them down shifts them in time,
        # which may lead to a poorer minimum. Interpolation spreads each jump evenly around its own time.
        other.attempt([("", interpolated)])
    if finer and not outruns:
        other.found.append(Found("", replace(best, protocol=start)))
    if finer and (more := strategy.starts_on_twice_the_steps(program, best.protocol)):
        other.attempt(more)
    found = other.best().solution
    if found.distance > search.tolerance:
        return -math.inf if finer else None
    # A doubling gains a half or a quarter of what the one before did, as the error falls as 1/steps or its square.
    gain = best.cost - found.cost if finer else (found.cost - best.cost) / 3
    return gain if outruns else max(0.0, gain)


def _arrival_costs(search: Search, best: Solution) -> tuple[float, float] | None:
    """None where all directions are easy to get right, or where no protocol was found to arrive exactly."""
    directions = search.solver.directions
    strong = directions.strong
    if strong == len(directions.rows) or search.program.accuracy.exact_arrival > _TIGHT or out_of_time():
        return None
    begin_stage("estimating the cost of exact arrival")
    is_loose = search.tolerance == LOOSE_TOLERANCE
    with allowing_a_share() as allowance, aside():
        loose = best if is_loose else search.within(best.protocol, 0.99 * LOOSE_TOLERANCE, strong)
        tight = best if best.distance <= _TIGHT else search.within(loose.protocol, 0.99 * _TIGHT, strong)
    if allowance.ran_out or tight.distance > _TIGHT or loose.distance > LOOSE_TOLERANCE:
        return None
    return loose.dissipation + tight.cost - loose.cost, loose.dissipation
