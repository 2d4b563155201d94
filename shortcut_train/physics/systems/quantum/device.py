"""`kind = "lindblad"` with fixed jump operators, or with no dissipation at all. No proof for Davies baths applies."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.columns import Columns
from shortcut_train.physics.control.exact.integrator import Integrator
from shortcut_train.physics.control.exact.regimes import advice_for, settling_points
from shortcut_train.physics.control.program import MOST_DENSE_VALUES, Accuracy
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.spaces.manifolds import Manifolds
from shortcut_train.physics.control.spaces.steps import Steps
from shortcut_train.physics.control.theory import FindLimit, Theory
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.numerics.dynamics import Dynamics
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.levels.counting import CountingLevels
from shortcut_train.physics.systems.levels.system import KnownSystem
from shortcut_train.physics.systems.quantum.closed import FEW_LEVELS, ClosedDynamics
from shortcut_train.physics.systems.quantum.control_work import (
    goals_with_control_work,
    occasional_columns,
    reversed_jumps,
    with_control_work_if_it_differs,
)
from shortcut_train.physics.systems.quantum.decay import allows_the_proof, of_a_closed_system, out_of_reach_by_decay
from shortcut_train.physics.systems.quantum.dynamics import steady_state
from shortcut_train.physics.systems.quantum.equal_gaps import manifolds_of_equal_gaps
from shortcut_train.physics.systems.quantum.fixed_jumps import SMALL, FixedJumps
from shortcut_train.physics.systems.quantum.model import QuantumModel
from shortcut_train.physics.systems.quantum.on_kets import OnKets, OnKetsAlongRamps
from shortcut_train.physics.systems.quantum.on_vectors import OnVectors
from shortcut_train.physics.systems.quantum.readings import bloch_names, matrix_columns, observed
from shortcut_train.physics.systems.quantum.summary import with_subsystems
from shortcut_train.physics.systems.quantum.system import doubts_about_couplings, try_couplings

if TYPE_CHECKING:
    from shortcut_train.physics.systems.levels.replay.qutip_model import QutipModel


class DeviceSystem(KnownSystem):
    model: QuantumModel
    precesses = True

    def _try_formulas(self, controls: Array) -> None:
        self.model.weights(controls)
        self._fixed_jumps.channels(controls)
        if self.model.baths.has_couplings:
            try_couplings(self.model, controls)

    def _check_steady_states(self) -> None:
        """A cycle's baths may each act at another time, so its fixed point is checked where a protocol is scored."""
        if self.model.baths.closed:
            return
        ends = [end for end in settling_points(self.model) if end.instead]
        unsettled = [end for end in ends if self._fixed_jumps.steady_state(end.point) is None]
        if unsettled:
            advice = advice_for(unsettled, "a jump that joins the levels that are cut off")
            key = "baths" if self.problem.baths else "collapse"
            raise BadKey(key, f"leave no unique steady state{unsettled[0].where}. {advice}")

    def general_dynamics(self) -> Dynamics:
        return ClosedDynamics(self.model) if self.model.baths.closed else self._fixed_jumps

    @cached_property
    def dynamics(self) -> Dynamics:
        return self.general_dynamics()

    @cached_property
    def _fixed_jumps(self) -> FixedJumps:
        return FixedJumps(self.model)

    @property
    def _counted(self) -> Dynamics:
        return self._counting(self.dynamics)

    def steady_state(self, controls: Array) -> Array:
        if self.model.baths.closed:
            return steady_state(self.model, controls)
        state = self._fixed_jumps.steady_state(controls)
        if state is None:  # loading has tried both ends, but only in the stated duration
            key = "baths" if self.problem.baths else "collapse"
            raise BadKey(key, 'leave no unique steady state. Give an initial_state and a target, which may be "free".')
        return state

    @staticmethod
    def _is_light(dynamics: Dynamics) -> bool:
        return not isinstance(dynamics, CountingLevels) or dynamics.is_light

    def _on_kets(self, dynamics: Dynamics) -> bool:
        return self.model.baths.closed and self.model.levels > FEW_LEVELS and self._is_light(dynamics)

    def integrator(self, dynamics: Dynamics, steps: Steps) -> Integrator:
        if self._on_kets(dynamics):
            if steps.ramped:
                return OnKetsAlongRamps(dynamics, steps, Accuracy(exact_arrival=1e-7))
            return OnKets(dynamics, steps, Accuracy(exact_arrival=1e-9))
        is_large = dynamics.size > SMALL and not (self.model.baths.has_couplings or self.model.baths.closed)
        if is_large and self._is_light(dynamics) and not steps.ramped:
            return OnVectors(dynamics, steps)
        return super().integrator(dynamics, steps)

    def manifolds_shared_with(self, others: Sequence[Self]) -> Manifolds | None:
        if not self.model.baths.has_couplings:
            return None
        return manifolds_of_equal_gaps([system.model for system in (self, *others)])

    def _most_steps_refined(self) -> int:
        if self._on_kets(self._counted):
            return MOST_DENSE_VALUES // len(self.problem.controls)
        return super()._most_steps_refined()

    def qutip_model(self, start: Array | None) -> "QutipModel":
        from shortcut_train.physics.systems.quantum.device_replay import QutipDevice

        return QutipDevice(self.model, start)

    def observe(self, matrices: Array) -> Array:
        return observed(matrices)

    def state_columns(self, states: Array) -> dict[str, Array]:
        return super().state_columns(states) | matrix_columns(states, self.model.space)

    @property
    def columns(self) -> Columns:
        columns = replace(
            super().columns, bloch=bloch_names(self.model.levels), occasional=occasional_columns(self.goals)
        )
        return with_subsystems(columns, self.model.space)

    def doubts(self, protocol: Protocol) -> tuple[str, ...]:
        return *self._reversed_jumps(protocol.values[0]), *(
            doubts_about_couplings(self.model, protocol) if self.model.baths.has_couplings else ()
        )

    def _reversed_jumps(self, point: Array) -> Iterator[str]:
        baths = self.problem.baths
        jumps = {number: bath.jump for number, bath in enumerate(baths) if bath.jump is not None}
        return reversed_jumps(self.model, point, self.energy_at(point), jumps)

    def evaluate(self, protocol: Protocol) -> Evaluation:
        if self.model.baths.has_forces:
            reading_both = DeviceSystem(self.model, goals_with_control_work(self.goals))
            return with_control_work_if_it_differs(KnownSystem.evaluate(reading_both, protocol), self.goals)
        scored = super().evaluate(protocol)
        if not (self.model.baths.closed and self.problem.plain_objective == "entropy_production"):
            return scored
        return replace(scored, unresolved=f"{scored.unresolved or ''} {Doubt.ONLY_ARRIVAL.note()}".strip())

    def _theory_between_two_ends(self, find_limit: FindLimit) -> Theory:
        """A target that decays is easier in a shorter time, so this proof is not made for the longest duration."""
        target = self.target_state()
        decay = None if target is None else self._decay(target)
        return decay or super()._theory_between_two_ends(find_limit)

    def _decay(self, target: Array) -> Theory | None:
        model = self.model
        if not allows_the_proof(model):
            return None
        rates = self._fixed_jumps.channels(model.points.initial[None])[0][0]
        jumps = np.sqrt(rates)[:, None, None] * np.array(self._fixed_jumps.jumps)
        return out_of_reach_by_decay(model, model.fixed_hamiltonian, model.operators, jumps, target, self.tolerance)

    def _theory(self, find_limit: FindLimit) -> Theory:
        if self.model.baths.closed and (target := self.target_state()) is not None:
            return of_a_closed_system(*np.linalg.eigvalsh([self.initial_state(), target]))
        return Theory(reachable=self.problem.ends_anywhere or None)

    def reversible_objective(self) -> float | None:
        return 0.0 if self.problem.plain_objective == "entropy_production" else None
