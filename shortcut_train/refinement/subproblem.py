"""What one solve is to minimise, and what it found."""

from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Outcome
from shortcut_train.physics.control.program import Program, Resolution

_WORTH_HAVING = 1e-6  # of the dissipation
_NEGLIGIBLE_NOISE = 1e-9  # a thousandth of what the replay tolerates
_FAR_OFF = 0.1  # of the dissipation, if pieces of half the length change the cost by so much
_FALSE_GAIN_PENALTY = 20.0  # times that change, which is then more than all of the dissipation
_ROUNDING_PENALTY = 1e3  # times a cost's rounding noise is added to it, so that no solution wins by that noise


@dataclass(frozen=True)
class Subproblem:
    """The least `weight` × cost + ½|`penalised` · residual|², with `constrained` · residual = 0.

    The side conditions are constraints too. If `weight` is 0, the squares of their violations are added instead.
    """

    constrained: Array  # (constraints, k)
    penalised: Array  # (penalties, k)
    weight: float = 1.0

    def value(self, cost: float, residual: Array) -> float:
        penalty = self.penalised @ residual
        return self.weight * cost + float(penalty @ penalty) / 2

    def with_unit_slopes(self, jacobian: Array) -> "Subproblem":
        """The same constraints, each with a slope of 1 in so far as `jacobian` shows one."""
        if not len(self.constrained):
            return self
        axes, slopes, _ = np.linalg.svd(self.constrained @ jacobian, full_matrices=False)
        constrained = axes.T @ self.constrained / np.maximum(slopes, 1e-3 * slopes.max(initial=1e-6))[:, None]
        return Subproblem(constrained, self.penalised, self.weight)


@dataclass(frozen=True)
class Solution:
    protocol: Array  # (rows, controls)
    cost: float
    distance: float  # as the tolerance measures it
    residual: Array
    dissipation: float  # the part of the cost against which a saving is large or small
    excess: Array  # of the side conditions
    penalty: float = 0.0  # on the residual, if one brought it within a tolerance
    iterations: int = 0  # that it took: a measure of the work that is the same on every machine


def beats(new: Solution, old: Solution, tolerance: float) -> bool:
    """Whether it is clearly better: cheaper if both arrive, and else nearer."""
    if old.distance > tolerance:
        return new.distance <= max(tolerance, 0.999 * old.distance)
    return new.distance <= tolerance and new.cost < old.cost - _WORTH_HAVING * old.dissipation - 1e-12


def measure(program: Program, protocol: Array) -> Solution:
    outcome = program.exactly(protocol)
    distance = float(
        max(program.arrival.miss(outcome.residual)[0], program.side_conditions.shortfall(outcome.excess)[0])
    )
    cost = float(outcome.cost[0])
    dissipation = program.cost.dissipation(outcome)
    cost += _ROUNDING_PENALTY * _rounding_noise(program, protocol, cost) + false_gain(program, protocol, outcome)
    return Solution(protocol, cost, distance, outcome.residual[0], dissipation, outcome.excess[0])


def false_gain(program: Program, protocol: Array, outcome: Outcome) -> float:
    """A penalty on a cost that is low only through the integrator's error, as under violent ramps of a stiff trap."""
    finer = program.at_resolution(Resolution.SHORTER_PIECES)
    if finer is program:
        return 0.0
    change = abs(float(finer.exactly(protocol).cost[0] - outcome.cost[0]))
    return _FALSE_GAIN_PENALTY * change if change > _FAR_OFF * program.cost.dissipation(outcome) else 0.0


def _rounding_noise(program: Program, protocol: Array, cost: float) -> float:
    """How far the `cost` moves with the last bits of the protocol, if that is more than negligible.

    Far out in wide bounds, a cost can be a small difference of huge energies, and a solver finds its lowest error.
    Within the range that is searched first, the energies are moderate and nothing is measured.
    """
    usual = program.space.narrowed().limits
    if np.all((usual.low <= protocol) & (protocol <= usual.high)):
        return 0.0
    nudges = np.spacing(protocol) * np.random.default_rng(0).integers(-8, 9, (2, *protocol.shape))
    costs = [program.exactly(program.space.project(protocol + nudge)).cost[0] for nudge in nudges]
    noise = float(np.abs(np.subtract(costs, cost)).max())
    return noise if noise > _NEGLIGIBLE_NOISE * (1 + abs(cost)) else 0.0
