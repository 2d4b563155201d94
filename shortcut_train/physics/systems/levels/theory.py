"""What is known of a problem without training. Each result is given only under the conditions of its proof."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy  # which loads its larger parts on first use
from scipy.special import entr, logsumexp

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.scoring.laws import LeastWork
from shortcut_train.physics.control.spaces.base import Limits
from shortcut_train.physics.control.spaces.choice import space_of
from shortcut_train.physics.control.theory import ExactPath, FindLimit, Theory
from shortcut_train.physics.problem.known import KnownProblem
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


def analyse(model: LevelModel, least_entropy_production: float | None, find_limit: FindLimit) -> Theory:
    """`least_entropy_production` is a bound that the kind of system has of its own, if any."""
    # These proofs are for a thermal start, and for a whole target or none.
    problem = model.problem
    system = as_two_level(model) if problem.initial_state is None and not problem.conditions else None
    known = _two_level(model, system, find_limit) if system else Theory()
    if known.lower_bound is None and known.reachable is not False:
        known = replace(known, lower_bound=_general_bound(model, least_entropy_production))
    return replace(known, reachable=True) if problem.ends_anywhere else known


def _two_level(model: LevelModel, system: TwoLevel, find_limit: FindLimit) -> Theory:
    problem = model.problem
    line = reduce_problem(model, system, model.ranges.final)
    time = system.rate * problem.duration
    ruled_out = line.ruled_out(problem.duration)
    wanted = find_limit == "always" or (find_limit == "if unreachable" and ruled_out)
    limit = _lambda_f_limit(model, system) if wanted else None
    shortest = line.shortest_duration
    known = Theory(lambda_f_limit=limit, shortest_duration=shortest if math.isfinite(shortest) else None)
    if ruled_out:
        return replace(known, reachable=False, message=_why_unreachable(problem, known))
    limits = space_of(problem).limits
    if line.classical and not limits.slew_limited and shortest < problem.duration:
        known = replace(known, reachable=True)

    if line.end is None and line.classical:
        optimum, objective = _free_optimum(model, line, time)
    elif line.end is not None and (line.classical or line.end >= line.start):
        optimum = solve(line.start, line.end, time)
        objective = _objective(model, optimum.entropy_production) if optimum else None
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


def _free_optimum(model: LevelModel, line: Reduction, time: float) -> tuple[ClassicalOptimum | None, float | None]:
    """The best classical optimum over all final states: βW = βΔF + Σ + D(p ‖ Gibbs(final))."""
    if model.problem.minimize == "entropy_production":
        return solve(line.start, line.start, time), 0.0
    assert line.axis is not None
    final = float(line.system.beta * line.system.field(model.ranges.final) @ line.axis)
    optimum = solve_free_end(line.start, final, time)
    beta = line.system.beta
    if optimum is None:
        return None, None
    wasted = optimum.entropy_production + relative_entropy(optimum.end, final)
    return optimum, _free_energy_change(model, beta) + wasted / beta


def _free_energy_change(model: LevelModel, beta: float) -> float:
    """From the start to the target; for a free target, to the Gibbs state at the final controls."""
    first, last = (model.hamiltonian_at(ends) for ends in (model.points.initial, model.points.final))
    before, after = (_gibbs_free_energy(hamiltonian, beta) for hamiltonian in (first, last))
    if (state := model.explicit_start) is not None:
        before = _free_energy(state, first, beta)
    if (state := model.explicit_target) is not None:
        after = _free_energy(state, last, beta)
    return float(after - before)


def _free_energy(state: Array, hamiltonian: Array, beta: float) -> float:
    return float(np.trace(hamiltonian @ state).real - entr(np.linalg.eigvalsh(state).clip(0)).sum() / beta)


def _objective(model: LevelModel, entropy_production: float) -> float | None:
    """The objective of a protocol that arrives with this Σ. At one temperature, W = ΔF + Σ/β."""
    if model.problem.minimize == "entropy_production":
        return entropy_production
    beta = model.baths.shared_beta
    return None if beta is None else _free_energy_change(model, beta) + entropy_production / beta


def reversible_objective(model: LevelModel) -> float | None:
    """What is left of the objective when nothing is dissipated: 0, or ΔF at one temperature."""
    return _objective(model, 0.0) if model.problem.plain_objective else None


def least_work(model: LevelModel, initial_state: Callable[[], Array]) -> LeastWork | None:
    """The work that no protocol beats, wherever it ends."""
    first, last = (model.hamiltonian_at(point) for point in (model.points.initial, model.points.final))
    if model.baths.closed:
        start = initial_state()
        passive_energy = np.linalg.eigvalsh(start)[::-1] @ np.linalg.eigvalsh(last)
        return LeastWork.adiabatic(float(passive_energy - np.trace(first @ start).real))
    beta = model.baths.shared_beta
    if beta is None or not model.problem.steady_start:
        return None
    return LeastWork.free_energy_change(_gibbs_free_energy(last, beta) - _gibbs_free_energy(first, beta))


def _gibbs_free_energy(hamiltonian: Array, beta: float) -> float:
    return float(-logsumexp(-beta * np.linalg.eigvalsh(hamiltonian)) / beta)


def _general_bound(model: LevelModel, least_entropy_production: float | None) -> float | None:
    """From the kind's own bound, or else the second law for work."""
    if least_entropy_production is not None:
        return _objective(model, least_entropy_production)
    return reversible_objective(model) if model.problem.minimize == "work" else None


def _lambda_f_limit(model: LevelModel, system: TwoLevel) -> float | None:
    """Where targets become ruled out, on the way from λ_i through λ_f to λ's bound."""
    problem = model.problem
    if "lambda" not in problem.controls or problem.free_target or model.explicit_target is not None:
        return None
    control = problem.controls["lambda"]
    index = list(problem.controls).index("lambda")

    def ruled_out(lambda_f: float) -> bool:
        final = model.ranges.final
        final[index] = lambda_f
        return reduce_problem(model, system, final).ruled_out(problem.duration)

    initial = float(model.ranges.initial[index])
    final = float(model.ranges.final[index])
    inside, outside = (initial, final) if ruled_out(final) else (final, control.bounds[final >= initial])
    if ruled_out(inside) or not ruled_out(outside):
        return None
    while abs(outside - inside) > 1e-13 * max(abs(inside), abs(outside), 1e-200):
        middle = (inside + outside) / 2
        inside, outside = (inside, middle) if ruled_out(middle) else (middle, outside)
    return outside


def _why_unreachable(problem: KnownProblem, known: Theory) -> str:
    message = f"The bath cannot move the state that far in time {problem.duration:g}"
    if known.lambda_f_limit is not None:
        message += f": the limit is lambda_f = {known.lambda_f_limit:.7g}"
    if known.shortest_duration is None:
        return f"{message}. No duration is long enough within the controls' bounds."
    digits = 7 if known.shortest_duration > problem.duration * (1 + 1e-5) else 14
    return f"{message}. The shortest duration not ruled out is {known.shortest_duration:.{digits}g}."
