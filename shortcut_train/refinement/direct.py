"""One start of the direct solve: to arrive exactly, to arrive within a distance, or to come near."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program
from shortcut_train.refinement import slsqp
from shortcut_train.refinement.directions import movable_directions
from shortcut_train.refinement.newton import solver as newton
from shortcut_train.refinement.newton.layout import suits_newton
from shortcut_train.refinement.running.clock import allowing_a_share, is_overdue, out_of_time
from shortcut_train.refinement.subproblem import Solution, Subproblem, measure

# The search for a penalty is a secant method on log(distance) against log(penalty). These only set its effort.
_MOST_PENALTIES = 16
_CLOSE_ENOUGH = 0.97  # of the allowed distance; the rest would save 3 % of what the tolerance saves in all
_FIRST_PENALTY = 0.1  # times dissipation / |residual|², at which the penalty is a twentieth of the dissipation
_NEGLIGIBLE_SAVING = 1e-5  # of the dissipation: a hundredth of what makes a miss worth having
_LARGEST_FACTOR = 4.6  # the logarithm of 100, by which the penalty may change at once
_BINDS = 1e-6  # the slack below which a projection holds an inequality where it is
_MOST_PROJECTIONS = 6  # Newton's method doubles the digits with each


class DirectSolver:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.directions = movable_directions(program)
        self._none = self.directions.rows[:0]
        self._variables = program.space.variables(program.landscape.units)
        by_newton = program.second_order and suits_newton(self._variables)
        self._minimise = partial(newton.minimise if by_newton else slsqp.minimise, program)

    def solve(self, start: Array) -> Solution:
        """The least cost near `start`, with the residual held at 0 in every independent direction."""
        rows = self.directions.rows
        independent = self.directions.independent
        found = self._run(start, task := Subproblem(rows[:independent], self._none), rows)
        if (
            self.directions.strong < independent
            and np.linalg.norm(rows @ found.residual) > self.program.accuracy.exact_arrival
        ):
            # Meeting the strong directions first has led where the weak ones cannot be met. So weigh all alike.
            again = self._run(start, task.with_unit_slopes(self.program.derivatives(start).jacobian), rows)
            return min(found, again, key=lambda solution: solution.distance)
        return found

    def approach(self, start: Array) -> Solution:
        """The shortest residual near `start`, whatever it costs."""
        rows = self.directions.rows
        return self._run(start, Subproblem(self._none, rows, weight=0), rows)

    def compromise(self, start: Array, penalty: float, constrained: int) -> Solution:
        """The least cost + ½ `penalty` × |residual|² near `start`, with the `constrained` strongest directions at 0."""
        rows = self.directions.rows
        return self._run(
            start,
            Subproblem(rows[:constrained], math.sqrt(penalty) * rows[constrained:] if penalty else self._none),
            rows[:constrained],
        )

    def within(self, start: Array, allowed: float, constrained: int, penalty: float = 0.0) -> Solution:
        """The `compromise` that just ends within `allowed` of the target, with its penalty. `penalty` is a first guess.

        If none does, the one that came nearest.
        """
        if not len(self.directions.rows):  # a penalty has nothing to act on
            return self.compromise(start, 0, 0)
        tried: list[Solution] = []
        low = 0.0
        high = math.inf
        guessed = bool(penalty)
        if not (constrained or penalty):  # with nothing to aim for, the solve would forget the start
            penalty = _FIRST_PENALTY * (measure(self.program, start).dissipation + 1e-12) / allowed**2
        for _ in range(_MOST_PENALTIES):
            if tried and out_of_time():
                break
            found = replace(self.compromise(start, penalty, constrained), penalty=penalty)
            tried.append(found)
            start = found.protocol
            excess = found.distance / (allowed * (1 + _CLOSE_ENOUGH) / 2)
            if found.distance <= allowed:
                # To first order, going all the way to `allowed` would save this.
                saving = penalty * float(found.residual @ found.residual) * (1 / max(excess, 1e-9) - 1)
                if found.distance >= _CLOSE_ENOUGH * allowed or saving <= _NEGLIGIBLE_SAVING * found.dissipation:
                    break
                high = penalty
            elif guessed and not self.holds(found, constrained, allowed):
                break  # the constraints cannot be met from this start, and a larger penalty on the rest will not help
            elif len(tried) > 3 and high == math.inf and found.distance > 0.99 * tried[-3].distance:
                break  # two larger penalties have brought it no nearer
            else:
                low = penalty
            if not penalty:
                penalty = _FIRST_PENALTY * (found.dissipation + 1e-12) / float(found.residual @ found.residual + 1e-200)
                continue
            # The distance falls as 1/penalty at most, and mostly slower.
            power = 1.0
            before = tried[max(0, len(tried) - 2)]
            earlier = before.penalty
            if earlier not in (0, penalty) and min(before.distance, found.distance) > 0:
                power = math.log(before.distance / found.distance) / math.log(penalty / earlier)
            change = math.log(max(excess, 1e-9)) / np.clip(power, 0.1, 1)
            penalty *= math.exp(np.clip(change, -_LARGEST_FACTOR, _LARGEST_FACTOR))
            if not low < penalty < high:
                penalty = math.sqrt(low * high)
            if high < 1.05 * low:  # the distance jumps here, from one minimum to another
                break
        return min(tried, key=lambda attempt: (max(attempt.distance, allowed), attempt.cost))

    def immovable(self, found: Solution) -> float:
        """The part of its distance that lies where no control acts."""
        movable = self.directions.rows
        return float(self.program.arrival.miss(found.residual - found.residual @ movable.T @ movable))

    def holds(self, found: Solution, constrained: int, allowed: float) -> bool:
        """Whether what is left in the `constrained` strongest directions is within `allowed`."""
        rows = self.directions.rows[:constrained]
        return bool(self.program.arrival.miss(rows @ found.residual @ rows) <= allowed)

    def _run(self, start: Array, task: Subproblem, projected: Array) -> Solution:
        start = self.program.space.project(start)
        candidates = []
        with allowing_a_share() as allowance:
            if not out_of_time():
                candidates.append(self._minimise(start, task))
        if allowance.ran_out:  # an interior-point method first moves away from a good start
            candidates.append(start)
        solutions = [self._project(measure(self.program, candidate), projected) for candidate in candidates]

        def rank(found: Solution) -> tuple[float, float]:
            miss = float(np.linalg.norm(self.misses(found, projected)))
            return max(miss, self.program.accuracy.exact_arrival), task.value(found.cost, found.residual)

        return min(solutions, key=rank)

    def misses(self, found: Solution, rows: Array) -> Array:
        """What is left in the directions `rows` of the residual, and in the side conditions."""
        return np.append(rows @ found.residual, self.program.side_conditions.violation(found.excess))

    def _project(self, found: Solution, rows: Array) -> Solution:
        """Newton steps of least length, which remove what is left in `rows` and in the side conditions."""
        program = self.program
        variables = self._variables
        for _ in range(_MOST_PROJECTIONS):
            protocol = found.protocol
            misses = self.misses(found, rows)
            miss = float(np.linalg.norm(misses))
            of_the_state = float(program.arrival.miss(rows @ found.residual @ rows))
            if (
                max(miss, of_the_state, float(program.side_conditions.shortfall(found.excess)))
                < 1e-4 * program.accuracy.exact_arrival
            ):
                break

            if is_overdue():
                break
            here = program.derivatives(protocol)
            held = np.append(
                np.ones(len(rows), dtype=bool), ~program.side_conditions.inequalities | (found.excess > -_BINDS)
            )
            jacobian = np.vstack([rows @ here.jacobian, here.excess_jacobian])[held]
            moved = measure(program, program.space.project(variables.corrected(protocol, jacobian, misses[held])))
            if np.linalg.norm(self.misses(moved, rows)) >= miss:
                break
            found = moved
        return found
