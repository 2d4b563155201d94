"""The interface of the quantities that an objective or a condition may use."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.scales import ConditionScales
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.formula import Formula
from shortcut_train.physics.problem.scope import Expression


class Quantities(ABC):
    """What can be read from a protocol's run, by name, and the natural unit of each reading."""

    def __init__(self, problem: ControlledProblem) -> None:
        self.problem = problem
        self._of_time = ("duration",) if problem.free_duration else ()

    @property
    @abstractmethod
    def available(self) -> tuple[str, ...]:
        """The quantities that a formula may have."""

    @property
    @abstractmethod
    def named(self) -> tuple[str, ...]:
        """The quantities that are read for every protocol, whether or not a formula has them."""

    @property
    def usual(self) -> tuple[str, ...]:
        """The quantities for which all results of this kind have a column already."""
        return ()

    @property
    def finals(self) -> Mapping[str, Any]:
        """The observables whose final means are quantities. A side condition's has the condition's key as its name."""
        return {}

    @property
    def wanted_means(self) -> Mapping[int, Expression]:
        """What each condition that fixes a final mean asks for, by the condition's number."""
        return {}

    @property
    def means(self) -> ConditionScales:
        """The scales on which the `wanted_means` are judged."""
        return ConditionScales(np.zeros(0), np.zeros(0), np.zeros(0))

    def scales_of_final(self, name: str, bound: float) -> ConditionScales:
        """The scale on which a `bound` on one of the `finals` is judged."""
        raise NotImplementedError

    @abstractmethod
    def unit(self, name: str) -> float:
        """A typical change of the quantity, in the problem's own units."""

    def objective_unit(self, names: Collection[str], natural: Callable[[], float]) -> float:
        """That of an objective which has these quantities, and which their units change by `natural()`."""
        return natural()

    @abstractmethod
    def check(self, formulas: Mapping[str, Formula]) -> None:
        """Raises a BadKey unless the `formulas`, of which the objective is the first, can be computed."""


def with_exact_duration(readings: dict[str, float], duration: float | None) -> dict[str, float]:
    """A free duration that was read as a sum or a mean has a rounding error, so `duration` takes its place."""
    if duration is None or "duration" not in readings:
        return readings
    return readings | {"duration": duration}


def typical_values(units: list[float]) -> Array:
    """(1 + n, n): unremarkable values of quantities with these units, and then each a twentieth of its unit larger."""
    shares = 0.3 + 0.5 * (0.618 * np.arange(len(units)) % 1)
    return np.array(units) * (shares + np.eye(len(units) + 1, len(units), -1) / 20)
