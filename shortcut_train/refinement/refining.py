"""Finishing the job exactly: the best protocol on the problem's steps, and what those steps and arriving cost."""

import itertools
from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.environments.base import Environment
from shortcut_train.refinement.aim import Solution, measure
from shortcut_train.refinement.search import Search
from shortcut_train.refinement.starts import Start, has_kicks, resample, starts

LOOSE = 1e-3  # the distance with which exact arrival is compared
_TIGHT = 1e-6
_START_STREAM = 4
_FINE_HOPS = 10
_COARSE_STEPS, _MIDDLE_STEPS = 40, 200
_AFFORDABLE = 16_000  # rows × controls × the size of the state, up to which a solve takes about a second


@dataclass(frozen=True)
class Refined:
    protocol: Array
    start: str  # the one that won: given, policy, ramp, initial, final or random-N
    immovable: float = 0.0  # the part of the distance that lies where no control acts
    finer_gain: float | None = None  # the cost that twice the steps save
    wastes: tuple[float, float] | None = None  # the dissipation on arriving exactly, and within LOOSE
    lone: bool = False  # whether there are many minima, and one start alone led to this one


def refine(
    environment: Environment,
    learned: Array | None,
    *,
    seed: int,
    tolerance: float,
    unreachable: bool = False,
    given: Array | None = None,
) -> Refined:
    """The cheapest protocol found that arrives, or else the closest approach. `given` is the user's own start."""
    rest = environment.limits.clip(np.tile(environment.limits.initial, (environment.steps, 1)))
    if environment.least_cost == 0:
        resting = measure(environment, rest)
        if resting.distance <= 1e-14 and abs(resting.cost) <= 1e-14:
            return Refined(rest, "initial", finer_gain=0.0)
    known = [(name, protocol) for name, protocol in (("given", given), ("policy", learned)) if protocol is not None]
    search = _search(environment, known, np.random.default_rng([seed, _START_STREAM]), tolerance, unreachable)
    search.found += [(name, measure(environment, protocol)) for name, protocol in known]
    name, best = search.best()
    finer_gain = wastes = None
    if best.distance <= tolerance and not unreachable:
        finer_gain, wastes = _finer_gain(search, best, tolerance), _wastes(search, best, tolerance)
        if (
            given is not None
            and (own := measure(environment, given)).distance <= tolerance
            and own.cost < best.cost - 1e-12 * abs(best.cost)
        ):
            name, best = "given", own
        best = search.use_all_the_tolerance(best) if best.distance > environment.accuracy else best
    movable = search.solver.directions.rows
    immovable = float(environment.distance(best.residual - best.residual @ movable.T @ movable))
    return Refined(best.protocol, name, immovable, finer_gain, wastes, search.lone)


def better_of(environment: Environment, learned: Array, given: Array | None, tolerance: float) -> Refined:
    """Without refinement too, the answer is no worse than a start that arrives."""
    if given is not None and (own := measure(environment, given)).distance <= tolerance:
        policy = measure(environment, learned)
        if policy.distance > tolerance or policy.cost > own.cost:
            return Refined(given, "given")
    return Refined(learned, "policy")


def _search(
    environment: Environment, known: list[Start], rng: np.random.Generator, tolerance: float, unreachable: bool
) -> Search:
    """Starts are compared where each takes a small part of the time, and the winner is solved again as it should be."""
    quicker, coarser = environment.rough(), False
    if quicker is environment and (coarser := environment.intervals > _COARSE_STEPS):
        quicker = environment.on_steps(_MIDDLE_STEPS if environment.intervals > 2 * _MIDDLE_STEPS else _COARSE_STEPS)
    if quicker is environment:
        search = Search(environment, tolerance, unreachable)
        search.explore(known, rng)
        return search
    before = _search(quicker, known, rng, tolerance, unreachable)
    name, best = before.best()
    chosen = [(name, resample(best.protocol, environment))]
    # Short steps allow brief strong kicks, and so minima that the coarse grid does not have.
    if widely := coarser and chosen[0][1].size * environment.state_size <= _AFFORDABLE and not unreachable:
        chosen += itertools.islice(starts(environment, known, rng), 3)
    else:
        chosen += [(name, resample(start, environment)) for name, start in known if name == "given"]
    search = Search(environment, tolerance, unreachable, like=before)
    search.attempt(chosen)
    if widely and has_kicks(environment, search.best()[1].protocol):
        search.hop(_FINE_HOPS, rng)
    return search


def _finer_gain(search: Search, best: Solution, tolerance: float) -> float | None:
    """By solving on twice the steps, or on half where that would be dear. None if that does not arrive."""
    own = search.environment
    finer = own.intervals <= _COARSE_STEPS or 2 * best.protocol.size * own.state_size <= _AFFORDABLE
    other = Search(own.on_steps(2 * own.intervals if finer else own.intervals // 2), tolerance, False, like=search)
    other.attempt(
        [
            (
                "",
                best.protocol.repeat(2, axis=0)
                if finer and not own.ramped
                else resample(best.protocol, other.environment),
            )
        ]
    )
    found = other.best()[1]
    if found.distance > tolerance:
        return None
    # A doubling gains a half or a quarter of what the one before did, as the error falls as 1/steps or its square.
    return max(0.0, best.cost - found.cost if finer else (found.cost - best.cost) / 3)


def _wastes(search: Search, best: Solution, tolerance: float) -> tuple[float, float] | None:
    """None where all directions are easy to get right, or where no protocol was found to arrive exactly."""
    solver, strong = search.solver, search.solver.directions.strong
    if strong == len(solver.directions.rows):
        return None
    loose = best if tolerance == LOOSE else solver.within(best.protocol, 0.99 * LOOSE, strong)[0]
    tight = best if best.distance <= _TIGHT else solver.within(loose.protocol, 0.99 * _TIGHT, strong)[0]
    if tight.distance > _TIGHT or loose.distance > LOOSE:
        return None
    return loose.waste + tight.cost - loose.cost, loose.waste
