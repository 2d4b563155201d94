"""One solve for a known model: a primal-dual interior-point method with the exact Hessian.

It works on x = protocol/units, so that laboratory units change nothing. An inequality g ≤ 0 is the constraint
g + s = 0, with its slack s > 0 as one more variable. Each iteration takes Newton's step, and shortens it until a merit
function falls: the subproblem's value, the barrier, and a penalty on the constraints' miss.

The weight of that penalty has a cap, which rises only once the best has been made of it. Far from the target, a
direction that the controls barely move would otherwise ask for huge steps, and its multiplier would swamp the Hessian.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.program import Program
from shortcut_train.physics.numerics.tangents import Tangents
from shortcut_train.refinement.newton.barrier import longest_step, snapped
from shortcut_train.refinement.newton.bordered import FIXED
from shortcut_train.refinement.newton.expansion import Expansion
from shortcut_train.refinement.newton.layout import Additions, layout_of
from shortcut_train.refinement.newton.step import Direction, StepSystem, solve_step
from shortcut_train.refinement.running.activity import count_iteration
from shortcut_train.refinement.running.clock import out_of_time
from shortcut_train.refinement.subproblem import Subproblem

_ITERATIONS = 300
_CONVERGED = 1e-10  # the gain still expected, as a share of the dissipation
# The share of that which a gain may have if it is only foreseen. A quantity within the objective is off by its root.
_FORESEEN = 1e-2
_CRAWLING = 1e-5
_PATIENCE = 15  # a gain of this share in this many iterations is not worth going on for
_MOST_REFITS = 4
_LEAST_REACH = 2.0  # of a step, in units
_HOPELESS = 1e100  # the cost of a start under which the state blows up so far that Newton's step would overflow
_FIRST_SLACK = 1e-2  # of an inequality that the start does not keep


def minimise(program: Program, start: Array, task: Subproblem) -> Array:
    """A local minimum near the allowed protocol `start`."""
    protocol = start
    model = Expansion(program, start)
    for _ in range(_MOST_REFITS):
        protocol = _Newton(program, model, task, protocol).run()
        if not model.refit(protocol):  # ramps are cut into pieces to suit a protocol, and this one may need more
            break
        if out_of_time():
            break
    return protocol


@dataclass(frozen=True)
class _Point:
    x: Array
    slacks: Array
    logarithms: float  # of the slacks, summed
    value: float  # the subproblem's
    size: float  # what a large change of that would be
    rows: Array  # the side conditions, the constrained parts of the residual, and then its penalised parts
    miss: float  # the length of the constraints
    along: list[Tangents] | None


class _Newton:
    def __init__(self, program: Program, model: Expansion, task: Subproblem, start: Array) -> None:
        self._program = program
        self._model = model
        self._task = task
        self._accuracy = program.accuracy
        self._sides = program.side_conditions.count
        self._inequality_rows = np.flatnonzero(program.side_conditions.inequalities)  # the rows that have a slack
        self._layout = layout_of(program.space.variables(program.landscape.units), len(self._inequality_rows))
        self._variables = variables = self._layout.variables
        self._barrier = self._layout.barrier
        # Where the cost counts for nothing, the side conditions are penalised like the residual.
        self._constrained = len(task.constrained) + (self._sides if task.weight else 0)
        self._rows = np.vstack([task.constrained, task.penalised])
        x = np.append(variables.inside(start), np.full(len(self._inequality_rows), _FIRST_SLACK))
        self._point = point = self._at(x, tangents=True)
        self._mu = 1e-2 * point.size / self._barrier.count
        self._duals = self._mu / point.slacks
        self._multipliers = np.zeros(len(point.rows)) if task.weight else point.rows
        self._shift = 1e-2
        self._damping = 0.0
        self._reach = _LEAST_REACH
        self._penalty_weight = self._cap = self._last_cap = 0.0

    def run(self) -> Array:
        if not self._point.size < _HOPELESS:
            return self._program.space.project(self._variables.values(self._point.x))
        recent = [(self._point.value, self._point.miss)]
        idle = 0
        share = 1.0
        length = 0.0
        for _ in range(_ITERATIONS):
            count_iteration(self._program, lambda: self._variables.values(self._point.x))
            if out_of_time() or (system := self._linearise()) is None:
                break
            direction = self._direction(system)
            length, before = self._length(direction.step), length
            last = self._is_last(system, direction, min(1, length / before) if share == 1 and before else 1)
            share = self._advance(system, direction, length, go_on=share == 1 and not last)
            if last and share == 1:
                excess = self._point.rows * (np.arange(len(self._multipliers)) < self._constrained)
                self._point = replace(self._point, x=self._point.x + self._correction(system, self._point, excess))
                break
            idle = idle + 1 if share < 1e-2 else 0
            recent = [*recent[-_PATIENCE:], (self._point.value, self._point.miss)]
            if not share or self._crawls(recent) or idle >= _PATIENCE or self._cap > self._last_cap:
                break
        return self._program.space.project(snapped(self._variables, self._point.x))

    def _length(self, step: Array) -> float:
        return float(np.abs(step[: self._variables.count]).max())

    def _is_last(self, system: StepSystem, direction: Direction, shrinking: float) -> bool:
        """Whether nothing will be left to gain after this step, if steps go on `shrinking` as they do."""
        enough = _CONVERGED * self._point.size + 1e-3 * self._accuracy.negligible_cost
        if system.bias(self._mu) > enough:
            return False
        if direction.gain <= enough + self._accuracy.cost_rounding:
            return True
        settled = not (system.shift or system.elastic) and direction.gain <= 1e-4 * self._point.size
        return settled and direction.curvature * shrinking**2 <= _FORESEEN * enough

    def _crawls(self, recent: list[tuple[float, float]]) -> bool:
        """As it does towards a degeneracy, where the cost has a corner, or among rounding errors."""
        value, miss = recent[0]
        now = self._point
        progress = abs(value - now.value) + self._penalty_weight * abs(miss - now.miss)
        return (
            len(recent) > _PATIENCE
            and progress < _CRAWLING * now.size + self._accuracy.cost_rounding + self._accuracy.negligible_cost
        )

    def _at(self, x: Array, *, tangents: bool = False) -> _Point:
        model = self._model
        protocol = self._variables.values(x)
        count = self._variables.count
        along = model.tangents(protocol) if tangents else None
        end = model.outcome(protocol, along)
        rows = self._rows @ end.residual
        if self._sides:
            # An inequality that is well kept takes its true slack, which lowers the merit and leaves no miss.
            rows = np.append(end.excess, rows)
            true_slacks = -end.excess[self._inequality_rows]
            x = np.append(x[:count], np.where(true_slacks > x[count:] / 2, true_slacks, x[count:]))
            rows[self._inequality_rows] += x[count:]
        slacks = self._barrier.slacks(x)
        penalised = rows[self._constrained :]
        value = self._task.weight * float(end.cost) + float(penalised @ penalised) / 2
        size = (
            self._program.cost.scale(end) + end.residual @ end.residual + 1e-14 if self._task.weight else value + 1e-24
        )
        logarithms = float(np.log(slacks).sum()) if slacks.min(initial=1) > 0 else -math.inf
        return _Point(
            x, slacks, logarithms, value, float(size), rows, math.hypot(*rows[: self._constrained].tolist()), along
        )

    def _gradients(self, slopes: Array) -> Array:
        """(variables, 2 + rows): the barrier's for μ = 1, the cost's, and each row's."""
        point = self._point
        count = self._variables.count
        gradients = np.zeros((len(point.x), 1 + slopes.shape[-1]))
        gradients[:, 0] = -self._barrier.gradient(point.x, 1 / point.slacks)
        gradients[:count, 1:] = self._variables.gather(slopes)
        gradients[np.arange(count, len(point.x)), 2 + self._inequality_rows] = 1
        return gradients * self._barrier.free[:, None]

    def _linearise(self) -> StepSystem | None:
        variables = self._variables
        point = self._point
        along = point.along or self._model.tangents(variables.values(point.x))
        slopes, curvatures = self._model.derivatives(along, self._task.weight, self._rows)
        gradients = self._gradients(slopes)
        if not self._cap:
            lengths = np.linalg.norm(gradients[:, 1:], axis=0)
            self._cap = 10 * (lengths[0] / lengths[1 : 1 + self._constrained].max(initial=1e-8) + math.sqrt(point.size))
            self._last_cap = 1e8 * self._cap
        hessian, by_value = curvatures(self._multipliers)
        # Near a degeneracy one step's curvature has no bound, and an equal shift would hold back all the other steps.
        curvature = self._layout.sizes(by_value)
        sizes = np.zeros(len(point.x))
        typical = np.sort(curvature)[curvature.size // 2] + 1e-3 * point.size / curvature.size
        sizes[: len(curvature)] = curvature + typical
        damping = np.where(self._barrier.free, self._damping, FIXED) * sizes
        first_shift = max(self._shift / 3, 1e-8)
        system = solve_step(
            self._layout.hessian(hessian, Additions(point.x, self._duals, point.slacks, damping, sizes)),
            gradients,
            point.rows,
            self._constrained,
            mu=self._mu,
            cap=self._cap,
            first_shift=first_shift,
        )
        self._shift = (system and system.shift) or first_shift
        return system

    def _direction(self, system: StepSystem) -> Direction:
        """The barrier is lowered for as long as it is the larger part of what is left to gain."""
        count = self._barrier.count
        direction = system.direction(self._mu)
        least = 0.1 * _CONVERGED * self._point.size / count
        while self._mu > least and direction.gain < self._mu * count:
            self._mu = max(least, min(0.2 * self._mu, max(1e-2 * self._mu, direction.gain / count)))
            direction = system.direction(self._mu)
        return direction

    def _merit(self, point: _Point) -> float:
        return point.value - self._mu * point.logarithms + self._penalty_weight * point.miss

    def _advance(self, system: StepSystem, direction: Direction, length: float, *, go_on: bool) -> float:
        """Returns the share of the step that was taken, 0 if none helps. `go_on` expects another step from there."""
        point = self._point
        constrained = self._constrained
        closing = point.miss - math.hypot(*(point.rows + direction.row_changes)[:constrained].tolist())
        needed = max(
            1.5 * math.hypot(*direction.multipliers[:constrained].tolist()),
            2 * direction.slope / closing if closing > 0 else 0,
        )
        self._penalty_weight = self._cap if system.elastic else max(needed, math.sqrt(self._penalty_weight * needed))
        slope = min(direction.slope - self._penalty_weight * closing, 0)
        noise = (
            1e-15
            * self._program.space.steps.rows
            * (self._task.weight + self._penalty_weight + math.sqrt(2 * abs(point.value)))
        )
        merit = self._merit(point) + noise + self._task.weight * self._accuracy.cost_rounding
        changes = self._barrier.changes(point.x, direction.step)
        allowed = longest_step(point.slacks, changes)
        first = min(allowed, self._reach / max(length, self._reach))
        for share in (first / 3**tries for tries in range(12)):
            tried = self._at(point.x + share * direction.step, tangents=go_on and share == first)
            moved = self._corrected(
                system, tried, point.rows + share * direction.row_changes, merit + 1e-4 * share * slope, share * length
            )
            if moved:
                break
        else:
            return 0.0

        dual_changes = (self._mu - self._duals * (point.slacks + changes)) / point.slacks
        duals = self._duals + longest_step(self._duals, dual_changes) * dual_changes
        central = self._mu / moved.slacks
        self._point = moved
        self._duals = np.minimum(np.maximum(duals, 1e-4 * central), 1e8 * central)
        self._multipliers = self._multipliers + share * (direction.multipliers - self._multipliers)
        if system.elastic and share == 1 and (closing > point.miss / 2 or -slope < 0.1 * self._cap * point.miss):
            self._cap *= 5
        if share < first or share < allowed / 2:  # the quadratic model was trusted too far
            self._damping = max(4 * self._damping, system.shift, 1e-4)
        else:
            self._damping = self._damping / 5 if self._damping > 1e-9 else 0.0
        self._reach = max(_LEAST_REACH, (2 if share == first else 1) * share * length)
        return share

    def _corrected(self, system: StepSystem, point: _Point, rows: Array, enough: float, most: float) -> _Point | None:
        """`point` if its merit is low `enough`, if need be after moves of at `most` that lead back to these `rows`."""
        for _ in range(3):
            if self._merit(point) <= enough or not len(rows) or point.logarithms == -math.inf:
                break
            correction = self._correction(system, point, point.rows - rows)
            if (size := self._length(correction)) > most:
                break
            point = self._at(point.x + correction)
            most = size / 2
        return point if self._merit(point) <= enough else None

    def _correction(self, system: StepSystem, point: _Point, excess: Array) -> Array:
        correction = system.correction(excess)
        return correction * longest_step(point.slacks, self._barrier.changes(point.x, correction))
