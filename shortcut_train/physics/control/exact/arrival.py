"""What the final state must be. The residual of an end (..., width) is what must vanish."""

from abc import ABC, abstractmethod

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.constraints import Arrival
from shortcut_train.physics.control.model.scales import ConditionScales
from shortcut_train.physics.numerics.dynamics import Dynamics


class LinearArrival(Arrival, ABC):
    """The residual is a linear function of the end, less what is `wanted`."""

    def __init__(self, dynamics: Dynamics, wanted: Array) -> None:
        self.dynamics = dynamics
        self.wanted = wanted
        self.constrained = bool(len(wanted))

    def residual(self, ends: Array) -> Array:
        return self.linear_part(ends) - self.wanted

    @abstractmethod
    def linear_part(self, ends: Array) -> Array: ...

    @abstractmethod
    def gradients(self, rows: Array) -> Array:
        """Of `rows` · residual, by the first entries of the end."""

    def condition_values(self, end: Array) -> Array:
        return np.zeros(0)


class TargetState(LinearArrival):
    conserved = 1  # the trace

    def linear_part(self, ends: Array) -> Array:
        return ends[..., : len(self.wanted)]

    def gradients(self, rows: Array) -> Array:
        return rows.reshape(len(rows), len(self.wanted))

    def distance(self, residual: Array) -> Array:
        return self.dynamics.trace_norm(residual)


class FinalMeans(LinearArrival):
    """The means of any number of observables, each over its size."""

    def __init__(self, dynamics: Dynamics, observables: list[Array], scales: ConditionScales) -> None:
        super().__init__(dynamics, scales.wanted / scales.size)
        vectors = np.array([dynamics.observable(observable) for observable in observables])
        vectors = vectors.reshape(-1, dynamics.size)
        self._vectors = vectors / scales.size[:, None]
        self._sizes = scales.size
        self._strictness = scales.size / scales.scale
        self.unit = float(scales.size.sum()) or 1.0

    def linear_part(self, ends: Array) -> Array:
        return ends[..., : self.dynamics.size] @ self._vectors.T

    def gradients(self, rows: Array) -> Array:
        return rows.reshape(len(rows), len(self._vectors)) @ self._vectors

    def distance(self, residual: Array) -> Array:
        return np.abs(residual) @ self._sizes

    def miss(self, residual: Array) -> Array:
        return np.max(np.abs(residual) * self._strictness, axis=-1, initial=0)

    def condition_values(self, end: Array) -> Array:
        return self._vectors @ end[: self.dynamics.size] * self._sizes
