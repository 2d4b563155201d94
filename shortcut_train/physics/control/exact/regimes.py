"""The one place where a problem's keys choose the parts. The kind of system chooses the dynamics and the integrator."""

from collections.abc import Callable

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.boundary import Boundary, InitialState, Periodic, PeriodicByIteration
from shortcut_train.physics.control.exact.integrator import Integrator
from shortcut_train.physics.control.exact.objective import AnyFormula, CycleFormula, EntropyProduction, Objective, Work
from shortcut_train.physics.control.exact.readout import Readout
from shortcut_train.physics.control.exact.states import Physics
from shortcut_train.physics.control.goals.arrival import Constraints, FinalMeans, TargetState
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.model.scales import ConditionScales
from shortcut_train.physics.control.spaces.steps import ClosedRamps, Parametrisation, Ramps
from shortcut_train.physics.numerics.dynamics import Dynamics
from shortcut_train.physics.problem.protocol import Protocol


def parametrisation_for(model: Model, protocol: Protocol | None = None) -> Parametrisation:
    """With the steps and the shape of `protocol`, or else the problem's own."""
    problem = model.problem
    ramped = protocol.ends is not None if protocol else problem.ramped
    durations = protocol.durations if protocol else np.full(problem.steps, problem.duration / problem.steps)
    shape = Parametrisation if not ramped else ClosedRamps if problem.cyclic else Ramps
    return shape(durations, timed=model.points.timed, free_duration=problem.free_duration)


def boundary_for(system: Physics, integrator: Integrator, start: Array, detour: Array) -> Boundary:
    """`detour` is a protocol that swings about the straight one."""
    model = system.model
    problem = model.problem
    if not problem.cyclic:
        return InitialState(integrator, start, integrator.steps.arguments(detour))
    ends = np.column_stack([model.ranges.search_bounds, detour[[0, 0], len(problem.controls) :]])
    widest_ramps = np.tile(ends.ravel(), (integrator.steps.intervals, 1))
    return (Periodic if integrator.has_maps else PeriodicByIteration)(integrator, start, widest_ramps)


def objective_for(system: Physics, dynamics: Dynamics, start: Array, readout: Callable[[], Readout]) -> Objective:
    if plain := system.problem.plain_objective:
        return {"entropy_production": EntropyProduction, "work": Work}[plain](system, dynamics, start)
    return (CycleFormula if system.problem.cyclic else AnyFormula)(system, dynamics, start, readout())


def constraints_for(system: Physics, dynamics: Dynamics, scales: ConditionScales) -> Constraints:
    if (target := system.target_state()) is not None:
        return TargetState(dynamics, dynamics.base.encode(target))
    return FinalMeans(dynamics, [system.operator(one) for one in system.model.observables.conditioned], scales)
