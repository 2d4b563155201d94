"""A two-level problem reduced to one coordinate, and the proofs that a target is out of reach.

The coordinate is x = ln(p/(1 − p)), where p is the population that a positive field favours. If all fields lie
on one axis, x is signed and the system is classical. Otherwise x ≥ 0 measures the Bloch vector's length,
which obeys −t − |r| ≤ d|r|/dt ≤ t − |r|, with t = tanh(βΔ/2) for the largest gap that the bounds allow.
Either way, x changes no faster than a classical state does under the strongest field.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.systems.levels.model import LevelModel
from shortcut_train.physics.systems.levels.two_level.classical_optimum import shortest_time
from shortcut_train.physics.systems.levels.two_level.recognition import TwoLevel, bloch_vector

_PARALLEL = 1e-13
_ROUNDING = 1e-12
_MET = 1e-12  # a distance at which a target is met to rounding


@dataclass(frozen=True)
class Reduction:
    system: TwoLevel
    classical: bool
    axis: Array | None  # (2,): the field direction that start and target share, if they do
    start: float
    end: float | None  # None for a free target
    doubt: float  # how far rounding may have moved `end`
    weakest: float  # the range of β × field
    strongest: float

    @property
    def shortest_duration(self) -> float:
        """Until the target is met to rounding, which must never make a proof."""
        if self.end is None:
            return 0.0
        side = math.copysign(1, self.end - self.start)
        end = side * self.end - self.doubt
        # At low temperature, log-odds that are far apart belong to populations that no number tells apart.
        ahead = expit(end) - _MET / 2
        behind = expit(-end) + _MET / 2
        if ahead <= 0 or (end := math.log(ahead / behind)) <= side * self.start:
            return 0.0
        return self._time_to(side * end)

    def ruled_out(self, duration: float) -> bool:
        return self.shortest_duration > duration * (1 + _ROUNDING)

    def _time_to(self, end: float) -> float:
        return shortest_time(self.start, end, self.strongest if end > self.start else self.weakest) / self.system.rate


def reduce_problem(model: LevelModel, system: TwoLevel, final_controls: Array) -> Reduction:
    bounds = np.array([control.bounds for control in model.problem.controls.values()])
    fields = np.array([system.fixed_field, *system.control_fields])
    start = system.beta * system.field(model.ranges.initial)
    direction = np.zeros(3)
    end = None
    doubt = 0.0  # −r = direction × tanh(end/2), as (x, z, y)
    if model.explicit_target is not None:
        direction = -(system.frame @ bloch_vector(model.explicit_target))[[0, 2, 1]]
        low, high = np.linalg.eigvalsh(model.explicit_target)
        low = max(low, 1e-15)  # a population is known no better than that
        end = math.log(high / low)
        doubt = 1e-15 / low
    elif not model.problem.free_target:
        direction[:2] = system.beta * system.field(final_controls)
        end = float(np.linalg.norm(direction))
    doubt += _ROUNDING * (float(np.linalg.norm(start)) + (end or 0) + system.beta * float(np.abs(fields[0]).max()))

    axis = _common_axis(fields, direction)
    if axis is not None:
        along = bounds * (system.control_fields @ axis)[:, None]
        weakest, strongest = system.beta * (system.fixed_field @ axis + np.sort(along, axis=1).sum(axis=0))
        end = None if end is None else math.copysign(end, direction[:2] @ axis)
        return Reduction(system, True, axis, float(start @ axis), end, doubt, float(weakest), float(strongest))

    axis = _common_axis(start[None], direction)
    if axis is not None:
        axis = axis if direction[:2] @ axis >= 0 else -axis
        axis = axis if start @ axis >= 0 else None
    strongest = system.beta * _largest_gap(system, bounds)
    return Reduction(system, False, axis, float(np.linalg.norm(start)), end, doubt, -strongest, strongest)


def _common_axis(fields: Array, direction: Array) -> Array | None:
    """The unit vector in the x–z plane along which all `fields` (n, 2) and `direction` (3,) lie, if any."""
    vectors = np.vstack([np.column_stack([fields, np.zeros(len(fields))]), direction])
    units = [vector / np.linalg.norm(vector) for vector in vectors if np.linalg.norm(vector) > 0]
    if not units:
        return np.array([0.0, 1.0])
    if abs(units[0][2]) > _PARALLEL or np.abs(np.cross(units, units[0])).max() > _PARALLEL:
        return None
    return units[0][:2]


def _largest_gap(system: TwoLevel, bounds: Array) -> float:
    """The longest field is a corner of the polygon that the bounds span. Each corner is extreme in some sector."""
    normals = np.arctan2(system.control_fields[:, 1], system.control_fields[:, 0]) + np.pi / 2
    edges = np.sort(np.concatenate([normals, normals + np.pi]) % (2 * np.pi))
    sectors = edges + np.diff(edges, append=edges[0] + 2 * np.pi) / 2
    rising = np.column_stack([np.cos(sectors), np.sin(sectors)]) @ system.control_fields.T > 0
    return float(np.linalg.norm(system.field(np.where(rising, bounds[:, 1], bounds[:, 0])), axis=1).max())
