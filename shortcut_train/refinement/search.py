"""Finishing the job exactly: the direct solve from several starts, keeping the best that arrives."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.environments.model import ModelEnvironment
from shortcut_train.refinement.direct import DirectSolver, Solution, measure

_COARSE_STEPS = 40
_AFFORDABLE_VALUES = 500  # steps × controls up to which a start on the fine grid takes seconds
_FIRST_STARTS = 5
_START_STREAM = 4

Start = tuple[str, Array]  # a name and a protocol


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
    search = _Search(environment, tolerance, unreachable)
    if environment.steps <= _COARSE_STEPS:
        search.explore(_starts(environment, learned, seed))
    else:
        # Starts are compared on a coarse grid, where each takes a small part of the time.
        coarse = _Search(environment.on_steps(_COARSE_STEPS), tolerance, unreachable)
        coarse.explore(
            _starts(coarse.environment, None if learned is None else _resample(learned, _COARSE_STEPS), seed)
        )
        name, best = coarse.best()
        starts = [(name, _resample(best.protocol, environment.steps))]
        if rest.size <= _AFFORDABLE_VALUES and not unreachable:
            # Short steps allow brief strong kicks, and so minima that the coarse grid does not have.
            starts += itertools.islice(_starts(environment, learned, seed), 3)
        search.attempt(starts)
    if learned is not None:
        search.found.append(("policy", measure(environment, learned)))
    name, best = search.best()
    residual, movable = environment.run(best.protocol[None]).residual[0], search.solver.directions.rows
    return Refined(best.protocol, name, float(environment.distance(residual - residual @ movable.T @ movable)))


class _Search:
    def __init__(self, environment: ModelEnvironment, tolerance: float, unreachable: bool) -> None:
        self.environment, self.solver = environment, DirectSolver(environment)
        self.found: list[tuple[str, Solution]] = []  # with the name of the start that led to each
        self._tolerance, self._unreachable = tolerance, unreachable
        # A loose tolerance frees weak directions, but buys no saving in those that are easy to get right.
        self._near = min(tolerance, 1e-6)

    def explore(self, starts: Iterator[Start]) -> None:
        """A few starts, then more for as long as they disagree, up to a number that falls with the system's size."""
        size = self.environment.dynamics.size
        most = 40 if size <= 4 else 20 if size <= 16 else 10 if size <= 64 else _FIRST_STARTS
        for tried in range(_FIRST_STARTS, most + 1, _FIRST_STARTS):
            self.attempt(list(itertools.islice(starts, _FIRST_STARTS)))
            best = self.best()[1]
            agreeing = len({name for name, solution in self.found if self._same(solution, best)})
            if agreeing >= (2 if self._unreachable else 0.75 * tried):
                return

    def attempt(self, starts: list[Start]) -> None:
        if not self._unreachable:
            if not self.found:
                self.solver.release_weak_directions(starts[0][1], self._tolerance / 2)
            self.found += [(name, self.solver.solve(start)) for name, start in starts]
            if any(solution.distance <= self.solver.goal for _, solution in self.found):
                return
        for name, start in starts:
            nearest = self.solver.approach(start)
            self.found.append((name, self._cheapen(start, nearest) if nearest.distance <= self._near else nearest))

    def _cheapen(self, start: Array, arrives: Solution) -> Solution:
        """Lower the cost of a protocol that arrives, though the constrained solve from `start` did not."""
        solution = self.solver.solve(arrives.protocol)
        if solution.distance <= self.solver.goal:
            return solution
        for penalty in 10.0 ** np.arange(2, 13, 2):
            solution = self.solver.compromise(start, penalty)
            start = solution.protocol
            if solution.distance <= self._near / 2:
                return min(solution, arrives, key=lambda found: found.cost)
        return arrives

    def best(self) -> tuple[str, Solution]:
        """The cheapest of those that arrive exactly, or else within the tolerance, or else as near as any."""
        nearest = min(solution.distance for _, solution in self.found)
        limits = (min(self.solver.goal, self._tolerance), self._near, nearest * (1 + 1e-6))
        limit = next(limit for limit in limits if nearest <= limit)
        near = [(name, solution) for name, solution in self.found if solution.distance <= limit]
        least = min(solution.cost for _, solution in near)
        # Of those that tie, the earliest start gets the credit.
        return next((name, solution) for name, solution in near if solution.cost <= least + 1e-9 * abs(least))

    def _same(self, solution: Solution, best: Solution) -> bool:
        near = max(self._near, self.solver.goal)
        if best.distance > near:
            return solution.distance <= best.distance * (1 + 1e-3)
        return solution.distance <= near and abs(solution.cost - best.cost) <= 1e-6 * abs(best.cost) + 1e-12


def _starts(environment: ModelEnvironment, learned: Array | None, seed: int) -> Iterator[Start]:
    limits, steps = environment.limits, environment.steps
    if learned is not None:
        yield "policy", learned
    ramp = np.linspace(limits.initial, limits.final, steps + 2)[1:-1]
    yield "ramp", ramp
    yield "final", np.tile(limits.final, (steps, 1))
    rng = np.random.default_rng([seed, _START_STREAM])
    for number in itertools.count(1):
        # Narrow detours first, then wider ones: a turn of the state often needs a strong field.
        width = 0.5 if number <= 3 else rng.choice([1.0, 2.0, 4.0])
        detour = _resample(rng.normal(size=(rng.integers(2, 7), len(environment.units))), steps)
        base = ramp if number % 2 == 0 else _best_plateau(environment, rng)
        yield f"random-{number}", base + width * environment.units * detour


def _best_plateau(environment: ModelEnvironment, rng: np.random.Generator) -> Array:
    """The best of some protocols that hold one value between the ends.

    At low temperature a ramp leaves most steps where the bath is saturated, and nothing there has a slope.
    """
    limits = environment.limits
    values = limits.initial + rng.random((32, 1, 1)) * (limits.final - limits.initial)
    held = limits.clip(values.repeat(environment.steps, axis=1))
    outcome = environment.run(held)
    return held[np.argmin(outcome.cost + 10 * environment.distance(outcome.residual))]


def _resample(protocol: Array, steps: int) -> Array:
    old, new = ((np.arange(count) + 0.5) / count for count in (len(protocol), steps))
    return np.column_stack([np.interp(new, old, column) for column in protocol.T])
