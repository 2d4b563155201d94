"""The one place where a problem's keys choose the parts. The kind of system chooses the dynamics and the integrator."""

import typing
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.columns import Columns, columns_of
from shortcut_train.physics.control.exact.adjoint import AdjointIntegrator
from shortcut_train.physics.control.exact.arrival import FinalMeans, LinearArrival, TargetState
from shortcut_train.physics.control.exact.boundary import Boundary, InitialState, Periodic, PeriodicByIteration
from shortcut_train.physics.control.exact.cycle import along_cycle
from shortcut_train.physics.control.exact.integrator import Integrator
from shortcut_train.physics.control.exact.objective import AnyFormula, CycleFormula, EntropyProduction, Objective, Work
from shortcut_train.physics.control.exact.readout import CycleReadout, Readout, TwoEndsReadout
from shortcut_train.physics.control.exact.sparse.boundaries import SparseInitialState, SparsePeriodic
from shortcut_train.physics.control.exact.states import Physics
from shortcut_train.physics.control.exact.two_ends import along_path
from shortcut_train.physics.control.goals.goals import Goals
from shortcut_train.physics.control.goals.of_models import CycleQuantities, ModelGoals, ModelQuantities
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.program import MOST_DENSE_VALUES
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.spaces.base import ControlSpace
from shortcut_train.physics.control.spaces.choice import space_of
from shortcut_train.physics.control.theory import Theory
from shortcut_train.physics.numerics.dynamics import Dynamics
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.protocol import Protocol

if TYPE_CHECKING:
    from shortcut_train.physics.control.exact.discretisation import Discretisation

State = TypeVar("State")
Given = TypeVar("Given", contravariant=True)
Found = TypeVar("Found", covariant=True)


# Goals, limits and theory


def goals_for(model: Model) -> ModelGoals:
    return Goals(CycleQuantities(model) if model.problem.cyclic else ModelQuantities(model))


def columns_for(goals: ModelGoals, running_total: str | None) -> Columns:
    model = goals.quantities.model
    columns = replace(columns_of(goals, running_total), free_target=model.problem.ends_anywhere)
    if not model.problem.cyclic:
        return columns
    distances = ("distance", "rl_distance", "replay_distance")  # the periodic state always comes back
    return replace(columns, cyclic=True, heats=model.baths.heat_names, uninformative=distances)


def most_steps_for(problem: KnownProblem, between_two_ends: int) -> int:
    """How many steps can be refined. A cycle's periodic state depends on them all, so its Hessian is dense.

    So is that by the variables of a shaped space.
    """
    is_dense = problem.cyclic or problem.shaped
    return MOST_DENSE_VALUES // (len(problem.controls) + len(problem.optimize)) if is_dense else between_two_ends


def theory_for(problem: KnownProblem, between_two_ends: Callable[[], Theory]) -> Theory:
    """All proofs are for a protocol with two ends."""
    if problem.cyclic:
        return Theory(reachable=None if problem.conditions else True)
    return between_two_ends()


class SettlingPoint(NamedTuple):
    """Controls at which the baths must lead to one steady state."""

    where: str  # how a message names it
    point: Array
    may_be_off: bool  # whether baths that are off there count too
    instead: str = ""  # what a user may state in place of that steady state; a cycle has nothing


_INSTEAD_OF_A_STEADY_STATE = {"initial": "an initial_state", "final": 'a target, which may be "free"'}


def settling_points(model: Model) -> list[SettlingPoint]:
    """A Gibbs state is defined even while the baths are off, and a cycle may turn them on later."""
    if model.problem.cyclic:
        return [SettlingPoint("", model.points.initial, may_be_off=True)]
    return [
        SettlingPoint(
            f" at the {end} controls",
            point,
            may_be_off=model.baths.gibbs_beta(point) is not None,
            instead=_INSTEAD_OF_A_STEADY_STATE[end],
        )
        for end, point in model.points.steady_ends.items()
    ]


def advice_for(unsettled: list[SettlingPoint], to_join: str) -> str:
    """What to do about points with no unique steady state. Adding `to_join` changes the physics, so it comes last."""
    states = " and ".join(point.instead for point in unsettled)
    if not states:
        return f"Add {to_join}."
    return f"Give {states}. Only if nothing should be conserved, add {to_join}."


# The fast path


def space_for(model: Model, like: Protocol | None = None) -> ControlSpace:
    """With the steps and the shape of the protocol `like`, or else the problem's own."""
    return space_of(model.problem, model.ranges, timed=model.points.timed, like=like)


def boundary_for(system: Physics, integrator: Integrator, start: Array, detour: Array) -> Boundary:
    """`detour` is a protocol that swings about the straight one."""
    model = system.model
    problem = model.problem
    between_two_ends, periodic = _boundaries_of(integrator)
    if not problem.cyclic:
        return between_two_ends(integrator, start, integrator.steps.arguments(detour))
    ends = np.column_stack([model.ranges.search_bounds, detour[[0, 0], len(problem.controls) :]])
    widest_ramps = np.tile(ends.ravel(), (integrator.steps.intervals, 1))
    return periodic(integrator, start, widest_ramps)


def _boundaries_of(integrator: Integrator) -> tuple[type[Boundary], type[Boundary]]:
    if isinstance(integrator, AdjointIntegrator):
        return SparseInitialState, SparsePeriodic
    return InitialState, Periodic if integrator.has_maps else PeriodicByIteration


def readout_for(system: Physics, dynamics: Dynamics, start: Array) -> Readout:
    return (CycleReadout if system.problem.cyclic else TwoEndsReadout)(system, dynamics, start)


def objective_for(system: Physics, dynamics: Dynamics, start: Array, readout: Callable[[], Readout]) -> Objective:
    if plain := system.problem.plain_objective:
        return {"entropy_production": EntropyProduction, "work": Work}[plain](system, dynamics, start)
    return (CycleFormula if system.problem.cyclic else AnyFormula)(system, dynamics, start, readout())


def arrival_for(system: Physics, dynamics: Dynamics) -> LinearArrival:
    if (target := system.target_state()) is not None:
        return TargetState(dynamics, dynamics.base.encode(target))
    operators = [system.operator(observable) for observable in system.model.observables.conditioned]
    return FinalMeans(dynamics, operators, system.model.observables.scales())


def summary_for(problem: KnownProblem) -> "Callable[[Discretisation, Protocol, Array], Evaluation]":
    """What makes an evaluation of a protocol's path."""
    return along_cycle if problem.cyclic else along_path


# Replays


def replay_start(problem: KnownProblem, *, stated: Callable[[], State], periodic: Callable[[], State]) -> State:
    """The state from which a replay begins: the one that the problem states, or else the fast path's periodic one."""
    return periodic() if problem.cyclic else stated()


def wanted_end(problem: KnownProblem, start: State, target: Callable[[], State]) -> State | None:
    """The state in which a replay must end. A cycle comes back to its `start`, and a free target has none."""
    if problem.cyclic:
        return start
    return None if problem.free_target else target()


class InBothRegimes(typing.Protocol[Given, Found]):
    """A replay whose arithmetic for a cycle is another than that between two ends."""

    def between_two_ends(self, given: Given, /) -> Found: ...

    def of_a_cycle(self, given: Given, /) -> Found: ...


def run_replay(problem: KnownProblem, replay: InBothRegimes[Given, Found], given: Given) -> Found:
    return replay.of_a_cycle(given) if problem.cyclic else replay.between_two_ends(given)
