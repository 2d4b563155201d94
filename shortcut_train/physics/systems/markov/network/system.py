"""`kind = "markov"`, with variables or with many states. A state or an operator is a vector over the lumps."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.columns import Columns
from shortcut_train.physics.control.exact.checks import check_conditions, check_free_duration, check_names
from shortcut_train.physics.control.exact.collocation import dense_integrator
from shortcut_train.physics.control.exact.counting import needs_counting
from shortcut_train.physics.control.exact.discretisation import Discretisation
from shortcut_train.physics.control.exact.fast_path import follow
from shortcut_train.physics.control.exact.integrator import Integrator
from shortcut_train.physics.control.exact.regimes import replay_start, space_for
from shortcut_train.physics.control.exact.sparse.integrator import SparseIntegrator
from shortcut_train.physics.control.exact.system import ExactSystem
from shortcut_train.physics.control.geometry.response import Friction
from shortcut_train.physics.control.method import Method
from shortcut_train.physics.control.program import MOST_DENSE_VALUES
from shortcut_train.physics.control.scoring.comparison import apart, confirmed
from shortcut_train.physics.control.scoring.conditions import with_conditions
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.scoring.laws import LeastWork
from shortcut_train.physics.control.spaces.base import detour
from shortcut_train.physics.control.spaces.steps import Steps
from shortcut_train.physics.control.theory import FindLimit, Theory
from shortcut_train.physics.numerics.sparse.generator import GAIN
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.levels.arrival import small_probabilities
from shortcut_train.physics.systems.markov.friction import friction_of_jumps
from shortcut_train.physics.systems.markov.network import checks, theory
from shortcut_train.physics.systems.markov.network.closure import SufficientMeans, sufficient_statistics
from shortcut_train.physics.systems.markov.network.counting import CountingNetwork
from shortcut_train.physics.systems.markov.network.cut_offs import doubts_about_cut_offs
from shortcut_train.physics.systems.markov.network.dynamics import NetworkDynamics
from shortcut_train.physics.systems.markov.network.lumping import Lumps
from shortcut_train.physics.systems.markov.network.model import NetworkModel
from shortcut_train.physics.systems.markov.network.summary import Summary

# Up to this many numbers in a state, maps and Newton's method are quicker than the sparse method and its compiler.
# `make bench ARGS="--only networks"` measures both.
MOST_DENSE = 48
_LUMPS_OF_A_CONTROL = 8  # up to which a protocol of many steps may well steer each probability
_TOO_FEW_CONTROLS = (
    "A few controls can hardly bring each of the {states:,} states to its probability in the target. Use "
    'target = "free" with minimize = "work", and a condition on a final mean if the end matters.'
)


class NetworkSystem(ExactSystem):
    model: NetworkModel

    precesses = False
    oscillates = False

    @cached_property
    def dynamics(self) -> NetworkDynamics:
        return self.problem.cached(_dynamics_of)

    @cached_property
    def _counting(self) -> NetworkDynamics | CountingNetwork:
        return CountingNetwork(self.dynamics, self.goals) if needs_counting(self.goals) else self.dynamics

    @cached_property
    def _summary(self) -> Summary:
        return Summary(self.dynamics.lumps)

    def check(self) -> None:
        model = self.model
        check_names(self.goals, [])
        checks.try_formulas(model)
        checks.check_steady_states(model)
        check_free_duration(model, self.energy_at, self.dynamics.steady_state)
        observables = np.array(model.observables.conditioned)
        check_conditions(model, lambda weights: observables[:, np.argmax(weights @ observables)])

    @property
    def method(self) -> Method:
        return replace(
            super().method,
            why_it_may_not_arrive=self._why_it_may_not_arrive,
            warning_before_training=self._warning_of_the_target,
            fewest_episodes=self._fewest,
        )

    @cached_property
    def _has_many_probabilities_to_meet(self) -> bool:
        return not self.problem.free_target and self.dynamics.size > _LUMPS_OF_A_CONTROL * len(self.problem.controls)

    @cached_property
    def _sufficient_statistics(self) -> Array | None:
        target = self.target_state()
        if target is None or not self._has_many_probabilities_to_meet:
            return None
        parts = self._with_the_whole_target(None)
        steps = parts.space.steps
        arguments = steps.arguments(detour(parts.space, parts.units))[None, steps.lead]
        early = parts.integrator.advance(parts.dynamics.without_flows(parts.start, 1), arguments, steps.lead)
        return sufficient_statistics(self.dynamics, self._summary.averages, target, early[0, : len(target)])

    def _why_it_may_not_arrive(self) -> str | None:
        if not self._has_many_probabilities_to_meet or self._sufficient_statistics is not None:
            return None
        return _TOO_FEW_CONTROLS.format(states=self.model.states.count)

    def _warning_of_the_target(self) -> str | None:
        """There is none if the state settles within half the longest duration, at the final controls."""
        advice = self._why_it_may_not_arrive()
        if advice is None:
            return None
        parts = self.discretisation
        controls = len(self.problem.controls)
        waiting = parts.space.straight.copy()
        waiting[len(waiting) // 2 :, :controls] = self.model.ranges.final
        waiting[:, controls:] = parts.space.limits.high[controls:]
        settles = parts.arrival.miss(parts.estimate(waiting[None]).residual)[0] <= 1e3 * self.tolerance
        return None if settles else f"The target is most likely out of reach. {advice}"

    @property
    def columns(self) -> Columns:
        return replace(
            super().columns,
            variables=tuple(self.model.states.sites.families),
            distributed=self._summary.distributed,
            indexed=self._summary.indexed,
            target=self._target_columns,
        )

    def _target_columns(self) -> dict[str, Array]:
        target = self.target_state()
        return {} if target is None else {name: row[0] for name, row in self._summary.moments(target[None]).items()}

    # Its physics

    def initial_state(self) -> Array:
        """Where the problem states none, the steady state is the first guess of the one that comes back."""
        start = self.model.explicit_start
        return self._steady_start if start is None else self.dynamics.lumps.totals(start)

    def target_state(self) -> Array | None:
        if self.problem.free_target:
            return None
        target = self.model.explicit_target
        return self._steady_target if target is None else self.dynamics.lumps.totals(target)

    @cached_property
    def _steady_start(self) -> Array:
        return self.dynamics.steady_state(self.model.points.initial)

    @cached_property
    def _steady_target(self) -> Array:
        return self.dynamics.steady_state(self.model.points.final)

    def operator(self, observable: Array) -> Array:
        return self.dynamics.lumps.means(observable)

    def energy_at(self, controls: Array) -> Array:
        return self.dynamics.energy.at(controls)

    def spread(self, energies: Array) -> Array:
        """The most that one jump changes them. Their whole range grows with the system, and no rate feels it."""
        lump_of = self.dynamics.lumps.labels.of_row
        each = [
            energies[..., lump_of[jumps.source]] - energies[..., lump_of[jumps.target]] for jumps in self.model.jumps
        ]
        return np.abs(np.concatenate(each, axis=-1)).max(axis=-1)

    def observe(self, matrices: Array) -> Array:
        return matrices @ self._summary.features

    # Learning and refinement

    def _discretise(self) -> Discretisation:
        """A score always has the whole target."""
        parts = self._with_the_whole_target(None)
        if self._sufficient_statistics is not None:
            parts.arrival = SufficientMeans(parts.dynamics, self._sufficient_statistics)
        return parts

    def _with_the_whole_target(self, like: Protocol | None) -> Discretisation:
        """With the steps and the shape of the protocol `like`, or else the problem's own."""
        space = space_for(self.model, like)
        return Discretisation(self, self._integrator(space.steps), space)

    def _discretised_like(self, protocol: Protocol, scored: Evaluation) -> Discretisation:
        return self._with_the_whole_target(protocol)

    @property
    def _is_dense(self) -> bool:
        return self._counting.size <= MOST_DENSE

    def _integrator(self, steps: Steps) -> Integrator:
        if self._is_dense:
            return dense_integrator(self.model, self._counting, steps, precesses=False)
        return SparseIntegrator(self._counting, steps)

    def _most_steps_refined(self) -> int:
        if self._is_dense:
            return min(super()._most_steps_refined(), self._most_steps_with_maps(self._counting.size))
        return MOST_DENSE_VALUES // len(self.problem.controls)

    def _fewest(self, usual: int) -> int:
        """Of the episodes by which to learn."""
        parts = self.discretisation
        if not isinstance(parts.integrator, SparseIntegrator):
            return usual
        return parts.integrator.affordable_episodes(usual // parts.boundary.effort)

    # Theory and scoring

    def _theory(self, find_limit: FindLimit) -> Theory:
        bound = self.reversible_objective() if self.problem.minimize == "work" else None
        return Theory(lower_bound=bound, reachable=self.problem.ends_anywhere or None)

    def reversible_objective(self) -> float | None:
        return theory.reversible_objective(self.model)

    def _friction(self, along: Array) -> Friction:
        dynamics = self.dynamics
        source, target, class_of, weight = dynamics.generator.arrows

        def rates(points: Array) -> Array:
            return weight * dynamics.coefficients(points)[:, class_of, GAIN]

        return friction_of_jumps(self.energy_at, dynamics.lumps.entropy, source, target, rates)

    def _least_work(self) -> LeastWork | None:
        return theory.least_work(self.model)

    def evaluate(self, protocol: Protocol) -> Evaluation:
        from shortcut_train.physics.systems.markov.network.replay.judge import (  # SciPy's solvers are slow to load
            Periodic,
            replay,
        )

        model = self.model
        lumps = self.dynamics.lumps
        protocol = protocol.fitted_to(self.problem)
        parts = self._with_the_whole_target(protocol)
        scored, path = follow(parts, protocol)
        states = path[:, : self.dynamics.size]

        def periodic() -> Periodic | None:
            moments = {}
            if isinstance(self._counting, CountingNetwork):
                moments = self._counting.periodic_first_moments(path[-1], parts.start)
            return Periodic(lumps.spread_out(states[0]), {name: lumps.spread_out(z) for name, z in moments.items()})

        start = replay_start(self.problem, stated=lambda: None, periodic=periodic)
        second, replayed, unsettled = replay(model, self.goals, model.points.along(protocol), start)
        further = max(apart(self.goals, scored.readings, replayed), unsettled)
        scored = confirmed(scored, lumps.spread_out(states), second, model, further)
        scored = replace(scored, doubts=(*scored.doubts, *doubts_about_cut_offs(model, second.states)))
        scored = with_conditions(scored, self.goals, replayed, self.tolerance)
        target = self.target_state()
        unresolved = scored.unresolved or (None if target is None else small_probabilities(target, states[-1]))
        return replace(scored, unresolved=unresolved, trajectory=scored.trajectory | self._summary.columns(states))

    def to_qutip(self, protocol: Protocol, *, keep_dims: bool) -> dict[str, Any]:
        raise InputError(
            "Only a Markov system of up to 64 numbered states, without a state_entropy, is handed to QuTiP. "
            "The trajectory has this one's means and spreads."
        )


def _dynamics_of(problem: Any) -> NetworkDynamics:
    return NetworkDynamics(Lumps.of(problem.cached(NetworkModel)))
