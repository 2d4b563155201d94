"""The physics that is built from a problem file, as far as it is the same for every kind of system."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.baths import Baths, contacts_of
from shortcut_train.physics.control.model.observables import Observables, noises_of
from shortcut_train.physics.control.model.points import Points
from shortcut_train.physics.control.model.scales import ConditionScales
from shortcut_train.physics.control.model.thermal_range import REACH, around, most_active
from shortcut_train.physics.control.spaces.ranges import ControlRanges
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey


@dataclass(frozen=True)
class Formulas:
    """The formulas of a model that may have the controls and the time."""

    physics: list[Expression]  # of the energies and the baths
    integrands: dict[str, Expression]  # by the names of their quantities
    readings: list[Expression]  # of what is read from the state, such as measurements
    # For points (..., p), some values (k, ...) of each name that is neither a control nor a parameter nor the time.
    local_values: Callable[[Array], dict[str, Array]]

    @property
    def changing(self) -> list[Expression]:
        """All of them."""
        return [*self.physics, *self.integrands.values(), *self.readings]


class Model(ABC):
    """The physics of one problem, with ħ = k_B = 1. Each kind's model.py has a subclass.

    Making it raises a BadKey if the keys make no physical sense. `problem.cached(SomeModel)` makes it only once.
    """

    def __init__(self, problem: KnownProblem) -> None:
        self.problem = problem
        reason = self._why_beta_is_needed() if problem.beta is None else None
        if reason is not None:
            raise BadKey("beta", f"is missing. Add it{reason}.")

    def _why_beta_is_needed(self) -> str | None:
        """The end of the sentence that asks for it; None if the model can do without."""
        return ""

    # Its parts

    @cached_property
    def baths(self) -> Baths:
        return Baths(self.problem, contacts_of(self.problem, self.problem.baths))

    @cached_property
    def ranges(self) -> ControlRanges:
        return ControlRanges(self.problem, self._thermal_range)

    @cached_property
    def points(self) -> Points:
        return Points(self.problem, self.ranges, timed=any(formula.timed for formula in self.formulas.changing))

    @cached_property
    def formulas(self) -> Formulas:
        integrands = {
            name: Expression(f"quantities.{name}.integral", quantity.integral, self.problem.scope)
            for name, quantity in self.problem.quantities.items()
            if quantity.integral is not None
        }
        noises = noises_of(self.problem) if self.problem.needs_feedback else []
        return Formulas(self._physics_formulas(), integrands, [*self._reading_formulas(), *noises], self._local_values)

    @abstractmethod
    def _physics_formulas(self) -> list[Expression]: ...

    def _local_values(self, points: Array) -> dict[str, Array]:
        return {}

    def _reading_formulas(self) -> list[Expression]:
        return []

    @cached_property
    def observables(self) -> Observables:
        by_key = {key: self._observable(key, given) for key, given in self.problem.given_observables.items()}
        return Observables(self.problem, by_key, self.scales_of, self._ring_length())

    @abstractmethod
    def _observable(self, key: str, given: Any) -> Any:
        """What is `given` under that key, as this kind of system reads it."""

    def _ring_length(self) -> float | None:
        return None

    # What sort of physics it is

    @property
    def undefined_quantities(self) -> dict[str, str]:
        """The totals that mean nothing here, each with the reason."""
        return {}

    @cached_property
    def produces_entropy(self) -> bool:
        """Whether Σ is defined and can be above 0."""
        return not self.baths.closed and "entropy_production" not in self.undefined_quantities

    @property
    def linear_operators(self) -> Array | None:
        """The controls' own operators, if they act through those alone and through no formula."""
        return None

    # Scales

    @cached_property
    def beta_scale(self) -> float:
        """One over the energy in which the solvers count. It is β, unless the system has no temperature."""
        if self.problem.beta and self.baths.contacts:
            return self.problem.beta
        return self.drive_scale or 1.0

    @property
    def drive_scale(self) -> float | None:
        """One over the change of energy that matters to the dynamics, where no temperature sets that."""
        return None

    @abstractmethod
    def scales_of(self, observables: list[Any], wanted: Array) -> ConditionScales:
        """The scales on which to judge whether these observables have the `wanted` means."""

    @abstractmethod
    def free_energy_change(self, beta: float) -> float:
        """Roughly, between the Gibbs states at the initial and the final controls. It serves only as a scale."""

    def _thermal_range(self) -> Array:
        """(2, controls): the part of the bounds in which the controls act on the scale of k_B T."""
        bounds = self.ranges.bounds
        centres = self.problem.ends_or(lambda: most_active(bounds, self._stiffness))
        return around(centres, bounds, self._effects)

    @abstractmethod
    def _stiffness(self, controls: Array) -> Array:
        """How little the baths can move the system at each of these points."""

    @abstractmethod
    def _energy_changes(self, path: Array) -> Array:
        """How much the energies change against one another, from each point of the path to the next."""

    def _forces(self, controls: Array) -> Array:
        """(points, baths), as energies."""
        contacts = self.baths.contacts
        return np.transpose([np.broadcast_to(contact.force(controls), len(controls)) for contact in contacts])

    def _effects(self, path: Array) -> Array:
        """The effect of each move along the path, as a share of the reach."""
        beta = self.baths.least_beta(path[:1])[0]
        forces = self._forces(path)
        bias = np.ptp(np.abs(forces[0]))  # under a bias, a level is of use all the way from one lead to the other
        return beta * (self._energy_changes(path) + np.abs(np.diff(forces, axis=0)).max(axis=1)) / (REACH + beta * bias)
