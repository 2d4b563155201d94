"""The keys of a quantum system. It is a device unless it has baths, and all of them follow the eigenbasis of H."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.thermal_range import REACH
from shortcut_train.physics.problem.parts import Collapse
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.levels.model import LevelModel

MAX_LEVELS = {"with a bath that has a `coupling`": 16, "with fixed jump operators": 24, "for a closed system": 64}


class QuantumModel(LevelModel):
    """`kind = "lindblad"`."""

    bath_keys = ("coupling", "jump", "gap", "spectrum", "cutoff")

    collapse: tuple[Collapse, ...] = ()

    def __init__(self, /, **fields: Any) -> None:
        if isinstance(given := fields.get("collapse"), list | tuple):
            fields["collapse"] = [_as_collapse(index, one) for index, one in enumerate(given)]
        super().__init__(**fields)

    @model_validator(mode="after")
    def _within_reach(self) -> Self:
        case, most = list(MAX_LEVELS.items())[2 if self.closed else 0 if self.has_couplings else 1]
        if self.levels > most:
            cause = f"has {self.levels} levels, and the limit is {most} {case}. Truncate it, or use a simulator."
            raise BadKey(next(iter(self.keyed_operators)), cause)
        if self.closed and self.cyclic:
            raise BadKey("baths", "is missing, and a closed system never settles into a cycle. Add one.")
        return self

    @property
    def _further_parts(self) -> dict[str, Collapse]:
        return {f"collapse[{index}].operator": one for index, one in enumerate(self.collapse)}

    @cached_property
    def further_rates(self) -> list[Expression]:
        pairs = enumerate(self.collapse)
        return [Expression(f"collapse[{i}].rate", one.rate, self.scope, " and at least 0") for i, one in pairs]

    @property
    def closed(self) -> bool:
        return not (self.baths or self.collapse)

    @property
    def has_collapse(self) -> bool:
        return bool(self.collapse)

    @property
    def has_couplings(self) -> bool:
        return any(bath.jump is None for bath in self.baths)

    @property
    def has_local_baths(self) -> bool:
        return any(bath.jump is not None for bath in self.baths)

    @property
    def is_device(self) -> bool:
        return self.closed or self.has_collapse or self.has_local_baths

    @property
    def has_forces(self) -> bool:
        """A local bath gets its gap, whatever a jump takes from H. The rest counts as work."""
        return self.has_local_baths and not self.has_collapse

    @property
    def undefined_quantities(self) -> dict[str, str]:
        if not self.collapse:
            return {}
        cure = "A bath with `jump` and `gap` would define it"
        undefined = {"work_variance": f"a collapse term does not say what energy its jumps carry away. {cure}"}
        for key, part in self._further_parts.items():
            if np.abs(part.operator - part.operator.conj().T).max() > 1e-12 * np.abs(part.operator).max():
                return undefined | {"entropy_production": f"{key} is not Hermitian, and has no temperature. {cure}"}
        return undefined

    @property
    def _why_beta_is_needed(self) -> str | None:
        if self.has_couplings or any(bath.beta is None for bath in self.baths):
            return ""
        if self.closed and (self.initial_state is None or self.steady_target):
            return ', for the Gibbs state. Or give an initial_state and a target, which may be "free"'
        return None

    @cached_property
    def one_temperature(self) -> bool:
        return not self.is_device and len({one.beta.fixed or one.beta.given for one in self.contacts}) == 1

    def gibbs_beta(self, controls: Array) -> float | None:
        return self.beta if self.closed else None if self.is_device else super().gibbs_beta(controls)

    @cached_property
    def drive_scale(self) -> float | None:
        """A drive matters if it turns the state by radians in the duration, or is a good part of the change of H."""
        if self.has_couplings:
            return None
        ends = [] if self.cyclic else [self.hamiltonian_at(self.final_point) - self.hamiltonian_at(self.initial_point)]
        return 1 / max([2 / self.duration, *(float(np.ptp(np.linalg.eigvalsh(change))) / 4 for change in ends)])

    def _gaps(self, controls: Array) -> Array:
        """β × the gap of each local bath, and a 0: (points, 1 + baths)."""
        gaps = [np.broadcast_to(one.beta(controls) * one.gap(controls), len(controls)) for one in self.contacts]
        return np.column_stack([np.zeros(len(controls)), *gaps])

    def _stiffness(self, controls: Array) -> Array:
        return np.log1p(np.abs(self._gaps(controls))).sum(axis=1) if self.drive_scale else super()._stiffness(controls)

    def _effects(self, path: Array) -> Array:
        if not self.drive_scale:
            return super()._effects(path)
        by_gap = np.abs(np.diff(self._gaps(path), axis=0)).max(axis=1)
        # A control may have to bring any two levels into resonance.
        reach = max(REACH / self.drive_scale, 2 * np.ptp(np.linalg.eigvalsh(self.hamiltonian_at(path[0]))))
        return self._energy_changes(path) / reach + by_gap / REACH


def _as_collapse(index: int, given: Any) -> Any:
    """A bare operator has the rate 1, as in QuTiP."""
    in_qutips_way = isinstance(given, list | tuple) and len(given) == 2 and hasattr(given[0], "full")
    if in_qutips_way or type(given).__name__ == "QobjEvo":
        cause = 'changes in time. Give Collapse(operator=…, rate="…"), whose rate is the squared coefficient, in t.'
        raise BadKey(f"collapse[{index}]", cause)
    return given if isinstance(given, Mapping | Collapse) else {"operator": given}
