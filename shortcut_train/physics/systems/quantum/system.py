"""`kind = "lindblad"`: a density matrix, coupled to each bath by an operator."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.columns import Columns
from shortcut_train.physics.control.exact.regimes import advice_for, settling_points, space_for
from shortcut_train.physics.control.geometry.response import Friction, refuse_friction
from shortcut_train.physics.control.spaces.base import for_each_column
from shortcut_train.physics.control.spaces.manifolds import Manifolds
from shortcut_train.physics.numerics.dynamics import Dynamics
from shortcut_train.physics.problem.operators import is_diagonal
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.levels.davies import EQUAL_GAPS, adjoint, jump_amplitudes
from shortcut_train.physics.systems.levels.effect import check_effects
from shortcut_train.physics.systems.levels.model import LevelModel
from shortcut_train.physics.systems.levels.system import KnownSystem
from shortcut_train.physics.systems.levels.two_level.dynamics import QubitDynamics
from shortcut_train.physics.systems.markov.dynamics import MarkovDynamics
from shortcut_train.physics.systems.quantum.dynamics import LindbladDynamics, resting_block, steady_state
from shortcut_train.physics.systems.quantum.equal_gaps import manifolds_of_equal_gaps
from shortcut_train.physics.systems.quantum.friction import davies_friction
from shortcut_train.physics.systems.quantum.model import QuantumModel
from shortcut_train.physics.systems.quantum.readings import bloch_names, matrix_columns, observed
from shortcut_train.physics.systems.quantum.secular import near_equal_gaps
from shortcut_train.physics.systems.quantum.summary import with_subsystems

if TYPE_CHECKING:
    from shortcut_train.physics.systems.levels.replay.qutip_model import QutipModel

_NUDGE = 3e-8  # nothing beside k_B T, and yet it parts equal levels
# Where a ramp is looked at. Levels that are equal at the golden section, and at no simple share, are so throughout.
_INSIDE = 0.382


def try_couplings(model: LevelModel, controls: Array) -> None:
    """Raises a BadKey if a formula of the baths that follow the eigenbasis fails at these (places, controls)."""
    jump_amplitudes(model, controls, *np.linalg.eigh(model.hamiltonian_at(controls)))


def doubts_about_couplings(model: LevelModel, protocol: Protocol) -> tuple[str, ...]:
    """Such baths need gaps that are equal, or far apart."""
    return near_equal_gaps(model, protocol.t_start, protocol.along(0.5)) if model.levels > 2 else ()


class DaviesSystem(KnownSystem):
    """All its baths follow the eigenbasis of H."""

    model: QuantumModel

    def _try_formulas(self, controls: Array) -> None:
        try_couplings(self.model, controls)

    def _check_steady_states(self) -> None:
        model = self.model
        unsettled = [
            end
            for end in settling_points(model)
            if self._conserves_something(self._anywhere if end.may_be_off else end.point, all_baths=end.may_be_off)
        ]
        if not unsettled:
            return
        check_effects(model, None)  # the likelier cause
        where = "" if unsettled[0].may_be_off else unsettled[0].where
        advice = advice_for(unsettled, "a bath whose coupling joins the levels that are cut off")
        cause = f"leave no unique steady state{where}: their couplings and the Hamiltonian conserve something."
        raise BadKey("baths", f"{cause} {advice}")

    @cached_property
    def _thermal(self) -> Array:
        """For each control, a change of about k_B T. They are in no simple ratio, so as to point in no special way."""
        model = self.model
        count = len(self.problem.controls)
        sizes = 1 / np.maximum(model.beta_scale * np.abs(model.operators[:count]).max(axis=(1, 2)), 1e-100)
        widths = np.ptp(model.ranges.bounds, axis=0)
        return (0.5 + (np.arange(1, count + 1) * np.sqrt(0.5)) % 1) * (
            sizes if model.linear_operators is not None else np.minimum(sizes, widths / 4)
        )

    @cached_property
    def _anywhere(self) -> Array:
        """Controls at which nothing is degenerate by chance."""
        start = self.model.ranges.initial
        inwards = np.where(start + self._thermal > self.model.ranges.bounds[1], -1, 1)
        return self.model.points.at(start + inwards * self._thermal, _INSIDE)

    def _conserves_something(self, controls: Array, *, all_baths: bool) -> bool:
        """Judged by which jumps exist, and not by how fast they are."""
        model = self.model
        energies, basis = np.linalg.eigh(model.hamiltonian_at(controls))
        amplitudes = [
            (adjoint(basis) @ a @ basis)[None]
            / (np.abs(a).max() or 1)
            * (all_baths or bool(contact.rate(controls, 1 / model.beta_scale)))
            for contact in model.baths.contacts
            if (a := contact.bath.coupling) is not None
        ]
        return bool(np.linalg.svd(resting_block(model, energies, amplitudes)[2], compute_uv=False)[-2] < 1e-13)

    def _friction(self, along: Array) -> Friction:
        if self._conserves_something(self._anywhere, all_baths=True):
            refuse_friction("the couplings and the Hamiltonian conserve something, so there is no one Gibbs state")
        return davies_friction(self.model)

    def general_dynamics(self) -> LindbladDynamics:
        return LindbladDynamics(self.model)

    @cached_property
    def _populations(self) -> MarkovDynamics | None:
        """Where H stays diagonal no coherence arises, and the populations are a Markov system, but for equal levels."""
        model = self.model
        problem = model.problem
        target = self.model.explicit_target
        if (
            self.precesses
            or model.points.timed
            or isinstance(self.dynamics, QubitDynamics)
            or not (target is None or is_diagonal(target))
        ):
            return None
        if self._has_equal_levels(self._anywhere) or not is_diagonal(self.initial_state()):
            return None
        if problem.steady_target and not is_diagonal(self.steady_state(model.points.final)):
            return None
        couplings = [bath.coupling for bath in problem.baths if bath.coupling is not None]
        return MarkovDynamics(model, [np.abs(a) ** 2 * (1 - np.eye(model.levels)) for a in couplings])

    def _has_equal_levels(self, controls: Array) -> Array:
        levels = np.sort(self.model.hamiltonian_at(controls).diagonal(axis1=-2, axis2=-1))
        return np.diff(levels).min(axis=-1) <= EQUAL_GAPS / self.model.beta_scale

    def dynamics_for(self, protocol: Protocol | None) -> Dynamics:
        # A ramp that only passes through equal levels spends no time there.
        if self._populations is None or (protocol and self._has_equal_levels(protocol.along(_INSIDE)).any()):
            return self.dynamics
        return self._populations

    def manifolds_shared_with(self, others: Sequence[Self]) -> Manifolds | None:
        return manifolds_of_equal_gaps([system.model for system in (self, *others)])

    def deliverable(self, values: Array) -> Array:
        """The populations alone stand for levels that are apart. Equal ones are searched by themselves."""
        if self._populations is None:
            return values
        space = space_for(self.model)
        middle = (space.limits.low + space.limits.high) / 2
        inwards = np.where(values < middle, _NUDGE, -_NUDGE) * for_each_column(space, self._thermal)
        return space.project(values + inwards * self._has_equal_levels(values)[:, None])

    def steady_state(self, controls: Array) -> Array:
        return steady_state(self.model, controls)

    def qutip_model(self, start: Array | None) -> "QutipModel":
        from shortcut_train.physics.systems.quantum.replay import QutipQuantum

        return QutipQuantum(self.model, start)

    def observe(self, matrices: Array) -> Array:
        return observed(matrices)

    @cached_property
    def precesses(self) -> bool:
        return not all(map(is_diagonal, [self.model.fixed_hamiltonian, *self.model.operators]))

    def doubts(self, protocol: Protocol) -> tuple[str, ...]:
        return doubts_about_couplings(self.model, protocol)

    def state_columns(self, states: Array) -> dict[str, Array]:
        return super().state_columns(states) | matrix_columns(states, self.model.space)

    @property
    def columns(self) -> Columns:
        return with_subsystems(replace(super().columns, bloch=bloch_names(self.model.levels)), self.model.space)
