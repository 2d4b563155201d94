"""The physics of a quantum system. It is a device unless it has baths, and all of them follow the eigenbasis of H."""

from abc import abstractmethod
from functools import cached_property
from typing import cast

import numpy as np
from scipy.sparse import csr_array

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.tallies import ENERGY_VARIANCES
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.model.baths import Baths, contacts_of
from shortcut_train.physics.control.model.thermal_range import REACH
from shortcut_train.physics.problem.features import Feature, refusal
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.large_operators import is_hermitian
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.levels.model import LevelModel
from shortcut_train.physics.systems.quantum.keys import QuantumKeys
from shortcut_train.physics.systems.quantum.statement.statement import Statement
from shortcut_train.physics.systems.quantum.statement.written_out import written_out

_WITHOUT_BATHS = {Feature.CYCLE: "is missing, and a closed system never settles into a cycle. Add one."}


class QuantumBaths(Baths):
    """A bath with a `coupling` follows the eigenbasis of H. One with a `jump` is local: its jumps stay as given."""

    def __init__(self, problem: KnownProblem) -> None:
        collapse_rates = [
            Expression(f"collapse[{number}].rate", term.rate, problem.scope, " and at least 0")
            for number, term in enumerate(cast("QuantumKeys", problem.kind_keys).collapse)
        ]
        super().__init__(problem, contacts_of(problem, problem.baths, "energy"), collapse_rates)
        self.has_couplings = any(bath.jump is None for bath in problem.baths)
        self.has_local_baths = any(bath.jump is not None for bath in problem.baths)
        self.is_device = self.closed or self.has_collapse or self.has_local_baths

    @property
    def has_forces(self) -> bool:
        """A local bath gets its gap, whatever a jump takes from H. The rest counts as work."""
        return self.has_local_baths and not self.has_collapse

    def _drives(self) -> bool:
        return self.is_device

    def gibbs_beta(self, point: Array) -> float | None:
        if self.closed:
            return self._problem.beta
        return None if self.is_device else super().gibbs_beta(point)


class QuantumPhysics(Model):
    """What does not depend on whether the operators are dense or sparse."""

    @abstractmethod
    def _spread_at(self, point: Array) -> float:
        """The highest level of H less its lowest."""

    @abstractmethod
    def _are_hermitian(self) -> dict[str, bool]:
        """For each collapse term, by the key of its operator."""

    @abstractmethod
    def _stiffness_of_levels(self, controls: Array) -> Array:
        """The `_stiffness` under baths that follow the eigenbasis."""

    def _check_regime(self) -> None:
        cause = refusal(self.problem, _WITHOUT_BATHS) if self.baths.closed else None
        if cause:
            raise BadKey("baths", cause)

    def _why_beta_is_needed(self) -> str | None:
        problem = self.problem
        if self.baths.has_couplings or any(bath.beta is None for bath in problem.baths):
            return ""
        if self.baths.closed and (problem.steady_start or problem.steady_target):
            return ', for the Gibbs state. Or give an initial_state and a target, which may be "free"'
        return None

    @cached_property
    def baths(self) -> QuantumBaths:
        return QuantumBaths(self.problem)

    @property
    def undefined_quantities(self) -> dict[str, str]:
        if not self.baths.has_collapse:
            return {}
        cure = "A bath with `jump` and `gap` would define it"
        undefined = dict.fromkeys(
            ENERGY_VARIANCES, f"a collapse term does not say what energy its jumps carry away. {cure}"
        )
        for key, only_dephases in self._are_hermitian().items():
            if not only_dephases:
                return undefined | {"entropy_production": f"{key} is not Hermitian, and has no temperature. {cure}"}
        return undefined

    # Scales

    @cached_property
    def drive_scale(self) -> float | None:
        """A drive matters if it turns the state by radians in the duration, or is a good part of the change of H."""
        if self.baths.has_couplings:
            return None
        ends = self.points.ends
        change = float(self._energy_changes(ends)[0]) if ends.size else 0.0
        return 1 / max(2 / self.problem.duration, change / 4)

    def _gaps(self, controls: Array) -> Array:
        """β × the gap of each local bath, and a 0: (points, 1 + baths)."""
        gaps = [np.zeros(len(controls))]
        for contact in self.baths.contacts:
            gaps.append(np.broadcast_to(contact.beta(controls) * contact.gap(controls), len(controls)))
        return np.column_stack(gaps)

    def _stiffness(self, controls: Array) -> Array:
        if not self.drive_scale:
            return self._stiffness_of_levels(controls)
        return np.log1p(np.abs(self._gaps(controls))).sum(axis=1)

    def _effects(self, path: Array) -> Array:
        if not self.drive_scale:
            return super()._effects(path)
        by_gap = np.abs(np.diff(self._gaps(path), axis=0)).max(axis=1)
        # A control may have to bring any two levels into resonance.
        reach = max(REACH / self.drive_scale, 2 * self._spread_at(path[0]))
        return self._energy_changes(path) / reach + by_gap / REACH


class QuantumModel(QuantumPhysics, LevelModel):
    """`kind = "lindblad"` with few levels, whose operators are dense."""

    keys: QuantumKeys

    def __init__(self, problem: KnownProblem) -> None:
        super().__init__(written_out(problem))
        self._check_regime()
        self.space = problem.cached(Statement).space

    def _spread_at(self, point: Array) -> float:
        return float(np.ptp(np.linalg.eigvalsh(self.hamiltonian_at(point))))

    def _are_hermitian(self) -> dict[str, bool]:
        return {key: is_hermitian(csr_array(term.operator)) for key, term in self.keys.collapse_terms.items()}

    def _stiffness_of_levels(self, controls: Array) -> Array:
        return LevelModel._stiffness(self, controls)
