"""What is known of a problem without training. Each result is given only under the conditions of its proof."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import scipy  # which loads its larger parts on first use
from scipy.special import entr, logsumexp

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.spaces.base import Limits
from shortcut_train.physics.control.spaces.choice import space_of
from shortcut_train.physics.systems.levels.model import LevelModel
from shortcut_train.physics.systems.levels.two_level.classical_optimum import (
    ClassicalOptimum,
    relative_entropy,
    solve,
    solve_free_end,
)
from shortcut_train.physics.systems.levels.two_level.reachability import Reduction, reduce_problem
from shortcut_train.physics.systems.levels.two_level.recognition import TwoLevel, as_two_level

_PATH_POINTS = 101
# The search for `lambda_f_limit` takes most of the time, so it is made only when asked for.
FindLimit = Literal["never", "if unreachable", "always"]


@dataclass(frozen=True)
class ExactPath:
    """The continuous-time optimum between its two end jumps."""

    times: Array  # (points,)
    controls: Array  # (points, controls)
    bloch: Array  # (points, 3)


@dataclass(frozen=True, kw_only=True)
class Theory:
    """`exact` and `lower_bound` are of the objective, for protocols that arrive. None means unknown."""

    exact: float | None = None
    lower_bound: float | None = None
    reachable: bool | None = None
    lambda_f_limit: float | None = None  # the λ_f beyond which every target is ruled out
    shortest_duration: float | None = None  # the least that is not ruled out; None too if all are
    message: str = ""  # why the target is out of reach
    path: ExactPath | None = field(default=None, repr=False, compare=False)


def analyse(problem: LevelModel, least_entropy_production: float | None, find_limit: FindLimit) -> Theory:
    """`least_entropy_production` is a bound that the kind of system has of its own, if any."""
    # These proofs are for a thermal start, and for a whole target or none.
    system = as_two_level(problem) if problem.initial_state is None and not problem.conditions else None
    known = _two_level(problem, system, find_limit) if system else Theory()
    if known.lower_bound is None and known.reachable is not False:
        known = replace(known, lower_bound=_general_bound(problem, least_entropy_production))
    return replace(known, reachable=True) if problem.ends_anywhere else known


def _two_level(problem: LevelModel, system: TwoLevel, find_limit: FindLimit) -> Theory:
    line = reduce_problem(problem, system, problem.final_controls)
    time = system.rate * problem.duration
    ruled_out = line.ruled_out(problem.duration)
    wanted = find_limit == "always" or (find_limit == "if unreachable" and ruled_out)
    limit = _lambda_f_limit(problem, system) if wanted else None
    shortest = line.shortest_duration
    known = Theory(lambda_f_limit=limit, shortest_duration=shortest if math.isfinite(shortest) else None)
    if ruled_out:
        return replace(known, reachable=False, message=_why_unreachable(problem, known))
    limits = space_of(problem).limits
    if line.classical and not limits.slew_limited and shortest < problem.duration:
        known = replace(known, reachable=True)

    if line.end is None and line.classical:
        optimum, objective = _free_optimum(problem, line, time)
    elif line.end is not None and (line.classical or line.end >= line.start):
        optimum = solve(line.start, line.end, time)
        objective = _objective(problem, optimum.entropy_production) if optimum else None
    else:
        return known
    if optimum is None or objective is None:
        return known
    path = None if limits.slew_limited else _exact_path(line, limits, optimum, time)
    if path is None:
        return replace(known, lower_bound=objective)
    return replace(known, exact=objective, lower_bound=objective, reachable=True, path=path)


def _exact_path(line: Reduction, limits: Limits, optimum: ClassicalOptimum, time: float) -> ExactPath | None:
    """The classical optimum in the problem's controls, if they can follow it within their bounds."""
    if line.axis is None:
        return None
    system = line.system
    times, log_odds, fields = optimum.path(time, _PATH_POINTS)
    sizes = system.beta * np.linalg.norm(system.control_fields, axis=1)
    sizes[sizes == 0] = 1
    matrix = system.beta * system.control_fields.T / sizes
    ends = []
    # The allowed fields form a convex set, so it holds the whole path if it holds the two extremes.
    for strength in (extremes := (fields.min(), fields.max())):
        wanted = strength * line.axis - system.beta * system.fixed_field
        scaled = scipy.optimize.lsq_linear(
            matrix, wanted, (limits.low * sizes, limits.high * sizes), method="bvls", tol=1e-14
        ).x
        if np.abs(matrix @ scaled - wanted).max() > 1e-12 * np.abs(wanted).max():
            return None
        ends.append(scaled / sizes)
    controls = np.column_stack([np.interp(fields, extremes, pair) for pair in zip(*ends, strict=True)])
    bloch = -np.tanh(log_odds / 2)[:, None] * (line.axis @ system.frame[[0, 2]])
    return ExactPath(times / system.rate, controls, bloch)


def _free_optimum(problem: LevelModel, line: Reduction, time: float) -> tuple[ClassicalOptimum | None, float | None]:
    """The best classical optimum over all final states: βW = βΔF + Σ + D(p ‖ Gibbs(final))."""
    if problem.minimize == "entropy_production":
        return solve(line.start, line.start, time), 0.0
    assert line.axis is not None
    final = float(line.system.beta * line.system.field(problem.final_controls) @ line.axis)
    optimum = solve_free_end(line.start, final, time)
    beta = line.system.beta
    if optimum is None:
        return None, None
    wasted = optimum.entropy_production + relative_entropy(optimum.end, final)
    return optimum, _free_energy_change(problem, beta) + wasted / beta


def _free_energy_change(problem: LevelModel, beta: float) -> float:
    """From the start to the target; for a free target, to the Gibbs state at the final controls."""
    first, last = (problem.hamiltonian_at(ends) for ends in (problem.initial_point, problem.final_point))
    before, after = (-logsumexp(-beta * np.linalg.eigvalsh(hamiltonian)) / beta for hamiltonian in (first, last))
    if (state := problem.explicit_start) is not None:
        before = _free_energy(state, first, beta)
    if (state := problem.explicit_target) is not None:
        after = _free_energy(state, last, beta)
    return float(after - before)


def _free_energy(state: Array, hamiltonian: Array, beta: float) -> float:
    return float(np.trace(hamiltonian @ state).real - entr(np.linalg.eigvalsh(state).clip(0)).sum() / beta)


def _objective(problem: LevelModel, entropy_production: float) -> float | None:
    """The objective of a protocol that arrives with this Σ. At one temperature, W = ΔF + Σ/β."""
    if problem.minimize == "entropy_production":
        return entropy_production
    beta = problem.shared_beta
    return None if beta is None else _free_energy_change(problem, beta) + entropy_production / beta


def reversible_objective(problem: LevelModel) -> float | None:
    """What is left of the objective when nothing is dissipated: 0, or ΔF at one temperature."""
    return _objective(problem, 0.0) if problem.plain_objective else None


def _general_bound(problem: LevelModel, least_entropy_production: float | None) -> float | None:
    """From the kind's own bound, or else the second law for work."""
    if least_entropy_production is not None:
        return _objective(problem, least_entropy_production)
    return reversible_objective(problem) if problem.minimize == "work" else None


def _lambda_f_limit(problem: LevelModel, system: TwoLevel) -> float | None:
    """Where targets become ruled out, on the way from λ_i through λ_f to λ's bound."""
    if "lambda" not in problem.controls or problem.free_target or problem.explicit_target is not None:
        return None
    control = problem.controls["lambda"]
    index = list(problem.controls).index("lambda")

    def ruled_out(lambda_f: float) -> bool:
        final = problem.final_controls
        final[index] = lambda_f
        return reduce_problem(problem, system, final).ruled_out(problem.duration)

    initial = float(problem.initial_controls[index])
    final = float(problem.final_controls[index])
    inside, outside = (initial, final) if ruled_out(final) else (final, control.bounds[final >= initial])
    if ruled_out(inside) or not ruled_out(outside):
        return None
    while abs(outside - inside) > 1e-13 * max(abs(inside), abs(outside), 1e-200):
        middle = (inside + outside) / 2
        inside, outside = (inside, middle) if ruled_out(middle) else (middle, outside)
    return outside


def _why_unreachable(problem: LevelModel, known: Theory) -> str:
    message = f"The bath cannot move the state that far in time {problem.duration:g}"
    if known.lambda_f_limit is not None:
        message += f": the limit is lambda_f = {known.lambda_f_limit:.7g}"
    if known.shortest_duration is None:
        return f"{message}. No duration is long enough within the controls' bounds."
    digits = 7 if known.shortest_duration > problem.duration * (1 + 1e-5) else 14
    return f"{message}. The shortest duration not ruled out is {known.shortest_duration:.{digits}g}."
