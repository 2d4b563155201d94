"""The observables of a model, and the final means that its conditions ask for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.scales import ConditionScales
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.scope import Expression


class Observables:
    """Each is as its kind of system reads it: a matrix, or a formula of the variables."""

    def __init__(
        self,
        problem: KnownProblem,
        by_key: dict[str, Any],
        scales_of: Callable[[list[Any], Array], ConditionScales],
        ring_length: float | None,
    ) -> None:
        self._scales_of = scales_of
        self.ring_length = ring_length  # of the ring round which a displacement can be read, if there is one
        self.by_key = by_key  # all that the conditions and the quantities have
        self.wanted_means = {  # for each condition that fixes a mean, by its number
            number: Expression(f"conditions[{number}].equals", condition.equals, problem.scope)
            for number, condition in enumerate(problem.conditions)
            if condition.fixes_a_mean and condition.equals is not None
        }

    @property
    def wanted(self) -> Array:
        """The values of the `wanted_means`."""
        return np.array([mean.fixed for mean in self.wanted_means.values()], dtype=float)

    @property
    def conditioned(self) -> list[Any]:
        """The observables whose means are `wanted`."""
        return [self.by_key[f"conditions[{number}].observable"] for number in self.wanted_means]

    def scales(self) -> ConditionScales:
        """The scale on which each of the `wanted` means is judged."""
        wanted = self.wanted
        return self._scales_of(self.conditioned, wanted) if len(wanted) else ConditionScales(wanted, wanted, wanted)

    @property
    def measured(self) -> list[Any]:
        """The observables that a rule reads, in their order."""
        return [observable for key, observable in self.by_key.items() if key.startswith("measurements[")]


def noises_of(problem: KnownProblem) -> list[Expression]:
    """The standard deviation of each measurement's reading."""
    return [
        Expression(f"measurements[{number}].noise", str(measurement.noise), problem.scope, " and at least 0")
        for number, measurement in enumerate(problem.measurements)
    ]
