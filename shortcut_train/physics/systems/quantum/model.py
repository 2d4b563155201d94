"""The physics of a quantum system. It is a device unless it has baths, and all of them follow the eigenbasis of H."""

from functools import cached_property
from typing import cast

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.tallies import ENERGY_VARIANCES
from shortcut_train.physics.control.model.baths import Baths, contacts_of
from shortcut_train.physics.control.model.thermal_range import REACH
from shortcut_train.physics.problem.features import Feature, refusal
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.levels.model import LevelModel
from shortcut_train.physics.systems.quantum.keys import QuantumKeys

MAX_LEVELS = {"with a bath that has a `coupling`": 16, "with fixed jump operators": 24, "for a closed system": 64}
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


class QuantumModel(LevelModel):
    """`kind = "lindblad"`."""

    keys: QuantumKeys

    def __init__(self, problem: KnownProblem) -> None:
        super().__init__(problem)
        self._check_within_reach()
        cause = refusal(problem, _WITHOUT_BATHS) if self.baths.closed else None
        if cause:
            raise BadKey("baths", cause)

    def _check_within_reach(self) -> None:
        with_couplings, with_fixed_jumps, closed = MAX_LEVELS
        case = with_couplings if self.baths.has_couplings else with_fixed_jumps
        if self.baths.closed:
            case = closed
        most = MAX_LEVELS[case]
        if self.levels > most:
            cause = f"has {self.levels} levels, and the limit is {most} {case}. Truncate it, or use a simulator."
            raise BadKey(next(iter(self.keyed_operators)), cause)

    def _why_beta_is_needed(self) -> str | None:
        problem = self.problem
        if self.baths.has_couplings or any(bath.beta is None for bath in problem.baths):
            return ""
        if self.baths.closed and (problem.initial_state is None or problem.steady_target):
            return ', for the Gibbs state. Or give an initial_state and a target, which may be "free"'
        return None

    @cached_property
    def baths(self) -> QuantumBaths:
        return QuantumBaths(self.problem)

    @property
    def undefined_quantities(self) -> dict[str, str]:
        if not self.keys.collapse:
            return {}
        cure = "A bath with `jump` and `gap` would define it"
        undefined = dict.fromkeys(
            ENERGY_VARIANCES, f"a collapse term does not say what energy its jumps carry away. {cure}"
        )
        for key, term in self.keys.collapse_terms.items():
            if np.abs(term.operator - term.operator.conj().T).max() > 1e-12 * np.abs(term.operator).max():
                return undefined | {"entropy_production": f"{key} is not Hermitian, and has no temperature. {cure}"}
        return undefined

    # Scales

    @cached_property
    def drive_scale(self) -> float | None:
        """A drive matters if it turns the state by radians in the duration, or is a good part of the change of H."""
        if self.baths.has_couplings:
            return None
        changes = np.diff([self.hamiltonian_at(end) for end in self.points.ends], axis=0)
        spreads = [float(np.ptp(np.linalg.eigvalsh(change))) / 4 for change in changes]
        return 1 / max([2 / self.problem.duration, *spreads])

    def _gaps(self, controls: Array) -> Array:
        """β × the gap of each local bath, and a 0: (points, 1 + baths)."""
        gaps = [np.zeros(len(controls))]
        for contact in self.baths.contacts:
            gaps.append(np.broadcast_to(contact.beta(controls) * contact.gap(controls), len(controls)))
        return np.column_stack(gaps)

    def _stiffness(self, controls: Array) -> Array:
        return np.log1p(np.abs(self._gaps(controls))).sum(axis=1) if self.drive_scale else super()._stiffness(controls)

    def _effects(self, path: Array) -> Array:
        if not self.drive_scale:
            return super()._effects(path)
        by_gap = np.abs(np.diff(self._gaps(path), axis=0)).max(axis=1)
        # A control may have to bring any two levels into resonance.
        reach = max(REACH / self.drive_scale, 2 * np.ptp(np.linalg.eigvalsh(self.hamiltonian_at(path[0]))))
        return self._energy_changes(path) / reach + by_gap / REACH
