"""An objective f(m, v) of the mean m and the variance v of a simulator's cost.

By the delta method, an episode with the cost c adds f + f_m (c − m) + f_v ((c − m)² − v) to an estimate of it. The mean
of that is f, its scatter gives the error bar, and REINFORCE on it follows the gradient of f.
"""

import math

import numpy as np

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.jets import Jet
from shortcut_train.physics.systems.simulator.problem import SAMPLED, SimulatorOutline


def linearised(problem: SimulatorOutline, costs: Array) -> Array:
    """From the `costs` (episodes, steps), others whose totals are those contributions."""
    totals = costs.sum(axis=1)
    constants = {"pi": math.pi, **problem.parameters}
    if problem.deterministic:  # the costs differ only because the protocols do
        values = problem.objective(constants | {"cost": totals, "cost_variance": 0.0})
        return _spread(costs, 0.0, _finite(problem, values, totals, 0.0))
    mean = float(totals.mean())
    variance = float(totals.var(ddof=1))
    with np.errstate(all="ignore"):
        jet = problem.objective.evaluate(
            constants | dict(zip(SAMPLED, Jet.variables(np.array([mean, variance])), strict=True))
        )
    value, slopes = (jet.value, jet.gradient) if isinstance(jet, Jet) else (jet, np.zeros(2))
    if not np.isfinite(slopes).all():  # as for the root of a variance of 0, where no episode differs from another
        slopes = np.zeros(2)
    squares = (totals - mean) ** 2
    values = value + slopes[0] * (totals - mean) + slopes[1] * (squares - squares.mean())
    return _spread(costs, slopes[0], _finite(problem, values, mean, variance))


def _spread(costs: Array, factor: float, totals: Array) -> Array:
    """Each step keeps its share of the part that is linear in the cost, and the last takes the rest."""
    spread = factor * costs
    spread[:, -1] += totals - spread.sum(axis=1)
    return spread


def _finite(problem: SimulatorOutline, values: Array, cost: Array | float, variance: float) -> Array:
    if not np.isfinite(values).all():
        at = np.broadcast_to(cost, values.shape)[np.argmin(np.isfinite(values))]
        raise RunError(
            f"minimize, {problem.minimize}, is not finite where cost = {at:.6g} and cost_variance = {variance:.6g}. "
            "It must be so for every protocol within the bounds."
        )
    return values
