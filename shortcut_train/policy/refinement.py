"""Finishing the job exactly: the direct solve from several starts, keeping the best that arrives."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.model_environment import ModelEnvironment
from shortcut_train.policy.direct import DirectSolver, Solution, measure

_EXACT = 1e-9
_COARSE_STEPS = 40
_AFFORDABLE_VALUES = 500  # steps × controls up to which a start on the fine grid takes seconds
_FIRST_STARTS = 5
_START_STREAM = 4

Attempt = tuple[str, Solution]  # which start led to it


@dataclass(frozen=True)
class Refined:
    protocol: Array
    start: str  # the one that won: policy, ramp, initial, final or random-N
    immovable: float  # the part of the distance that lies where no control acts


def refine(
    environment: ModelEnvironment,
    learned: Array | None,
    *,
    seed: int,
    tolerance: float,
    unreachable: bool = False,
) -> Refined:
    """The cheapest protocol found that arrives, or else the closest approach."""
    rest = environment.limits.clip(np.tile(environment.limits.initial, (environment.steps, 1)))
    resting = measure(environment, rest)
    if resting.distance <= 1e-14 and abs(resting.cost) <= 1e-14 and environment.problem.minimize != "work":
        return Refined(rest, "initial", 0.0)  # doing nothing arrives, and Σ has no lower value than 0
    solver = DirectSolver(environment)
    if environment.steps <= _COARSE_STEPS:
        attempts = _search(solver, learned, seed, tolerance, unreachable)
    else:
        # Starts are compared on a coarse grid, where each takes a small part of the time.
        coarse = ModelEnvironment(environment.problem.with_parameters(steps=_COARSE_STEPS))
        guess = None if learned is None else _resample(learned, _COARSE_STEPS)
        name, best = _best(_search(DirectSolver(coarse), guess, seed, tolerance, unreachable), tolerance)
        starts = [(name, _resample(best.protocol, environment.steps))]
        if rest.size <= _AFFORDABLE_VALUES and not unreachable:
            # Short steps allow brief strong kicks, and so minima that the coarse grid does not have.
            starts += itertools.islice(_starts(environment, learned, seed), 3)
        attempts = _try(solver, starts, tolerance, unreachable)
    if learned is not None:
        attempts.append(("policy", measure(environment, learned)))
    name, best = _best(attempts, tolerance)
    residual = environment.run(best.protocol[None]).residual[0]
    immovable = environment.distance(residual - residual @ solver.directions.T @ solver.directions)
    return Refined(best.protocol, name, float(immovable))


def _search(
    solver: DirectSolver, learned: Array | None, seed: int, tolerance: float, unreachable: bool
) -> list[Attempt]:
    """A few starts, then more for as long as they disagree, up to a number that falls with the system's size."""
    size = solver.environment.dynamics.size
    most = 40 if size <= 4 else 20 if size <= 16 else 10 if size <= 64 else _FIRST_STARTS
    starts = itertools.islice(_starts(solver.environment, learned, seed), most)
    attempts: list[Attempt] = []
    while more := list(itertools.islice(starts, _FIRST_STARTS)):
        attempts += _try(solver, more, tolerance, unreachable, arrived=any(s.distance <= _EXACT for _, s in attempts))
        best = _best(attempts, tolerance)[1]
        agreeing = {name for name, solution in attempts if _same(solution, best, tolerance)}
        if len(agreeing) >= 0.75 * len({name for name, _ in attempts}):
            break
        if unreachable and len(agreeing) >= 2:
            break
    return attempts


def _try(
    solver: DirectSolver,
    starts: list[tuple[str, Array]],
    tolerance: float,
    unreachable: bool,
    arrived: bool = False,
) -> list[Attempt]:
    if unreachable:
        return [(name, solver.approach(start)) for name, start in starts]
    attempts = [(name, solver.solve(start)) for name, start in starts]
    if arrived or any(solution.distance <= _EXACT for _, solution in attempts):
        return attempts
    for name, start in starts:
        nearest = solver.approach(start)
        if nearest.distance <= tolerance:
            nearest = _cheapen(solver, start, nearest, tolerance)
        attempts.append((name, nearest))
    return attempts


def _cheapen(solver: DirectSolver, start: Array, arrives: Solution, tolerance: float) -> Solution:
    """Lower the cost of a protocol that arrives, though the constrained solve from `start` did not."""
    solution = solver.solve(arrives.protocol)
    if solution.distance <= _EXACT:
        return solution
    for penalty in 10.0 ** np.arange(2, 13, 2):
        solution = solver.compromise(start, penalty)
        start = solution.protocol
        if solution.distance <= min(tolerance, 1e-6) / 2:
            return min(solution, arrives, key=lambda found: found.cost)
    return arrives


def _best(attempts: list[Attempt], tolerance: float) -> Attempt:
    """The cheapest of those that arrive exactly, or else within the tolerance, or else as near as any."""
    nearest = min(solution.distance for _, solution in attempts)
    limit = next((d for d in (min(_EXACT, tolerance), min(1e-6, tolerance)) if nearest <= d), nearest * (1 + 1e-6))
    near = [attempt for attempt in attempts if attempt[1].distance <= limit]
    least = min(solution.cost for _, solution in near)
    # Of those that tie, the earliest start gets the credit.
    return next(attempt for attempt in near if attempt[1].cost <= least + 1e-9 * abs(least))


def _same(solution: Solution, best: Solution, tolerance: float) -> bool:
    if best.distance > tolerance:
        return solution.distance <= best.distance * (1 + 1e-3)
    return solution.distance <= tolerance and abs(solution.cost - best.cost) <= 1e-6 * abs(best.cost) + 1e-12


def _starts(environment: ModelEnvironment, learned: Array | None, seed: int) -> Iterator[tuple[str, Array]]:
    limits, steps = environment.limits, environment.steps
    if learned is not None:
        yield "policy", learned
    ramp = np.linspace(limits.initial, limits.final, steps + 2)[1:-1]
    yield "ramp", ramp
    yield "final", np.tile(limits.final, (steps, 1))
    rng = np.random.default_rng([seed, _START_STREAM])
    for number in itertools.count(1):
        # Smooth detours first, then wider ones: a turn of the state often needs a strong field.
        width = 0.5 if number <= 3 else rng.choice([1.0, 2.0, 4.0])
        detour = _resample(rng.normal(size=(rng.integers(2, 7), len(environment.units))), steps)
        yield f"random-{number}", ramp + width * environment.units * detour


def _resample(protocol: Array, steps: int) -> Array:
    old, new = ((np.arange(count) + 0.5) / count for count in (len(protocol), steps))
    return np.column_stack([np.interp(new, old, column) for column in protocol.T])
