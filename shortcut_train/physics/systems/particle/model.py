"""The keys of an overdamped particle: where it lives, and the formulas of its position."""

from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.scales import ConditionScales
from shortcut_train.physics.problem.model_problem import TARGETS, Model
from shortcut_train.physics.problem.parts import Bath, as_formula
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey, Keyword, Real, Whole, as_pair

MAX_SITES = 16_384
_POINTS_IN_A_CELL = 64
_POINTS_FOR_SCALES = 4096


class ParticleModel(Model):
    """`kind = "particle"`."""

    bath_keys = ("force",)
    default_baths = (Bath(),)

    potential: Annotated[str, BeforeValidator(as_formula)]
    domain: tuple[Real, Real]
    boundary: Keyword[Literal["reflecting", "periodic"]] | None = None
    sites: Annotated[Whole, Field(ge=8, le=MAX_SITES)] | None = None

    @field_validator("domain", mode="before")
    @classmethod
    def _two_ends(cls, value: Any) -> Any:
        return as_pair(value, "left, right")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.left >= self.right:
            raise BadKey("domain", f"is {list(self.domain)}. Give the left end first, below the right.")
        for index in (index for index, bath in enumerate(self.baths) if bath.force is not None and not self.ring):
            cause = 'is for a ring, boundary = "periodic". Between walls, add -force * x to the potential.'
            raise BadKey(f"baths[{index}].force", cause)
        for name in (name for name, control in self.controls.items() if control.operator is not None):
            cause = "means nothing to a particle. Remove it, and let the potential use the controls."
            raise BadKey(f"controls.{name}.operator", cause)
        formulas = {"target": self.target, "initial_state": self.initial_state, **self.given_observables}
        for key in (key for key, text in formulas.items() if text is not None):
            try:
                as_formula(formulas[key])
            except ValueError as error:
                raise BadKey(key, str(error)) from None
        return self

    @property
    def left(self) -> float:
        return self.domain[0]

    @property
    def right(self) -> float:
        return self.domain[1]

    @property
    def ring(self) -> bool:
        return self.boundary == "periodic"

    @cached_property
    def energy(self) -> Expression:
        return Expression("potential", self.potential, self.scope, local="x")

    @cached_property
    def keyed_observables(self) -> dict[str, Expression]:
        return {key: Expression(key, text, self.scope, local="x") for key, text in self.given_observables.items()}

    @property
    def physics_formulas(self) -> list[Expression]:
        return [self.energy, *super().physics_formulas]

    @property
    def ring_length(self) -> float | None:
        return self.right - self.left if self.ring else None

    @cached_property
    def densities(self) -> dict[str, Expression]:
        given = {"initial_state": self.initial_state, "target": self.target}.items()
        return {
            k: Expression(k, text, self.scope, " and at least 0", "x")
            for k, text in given
            if text not in (None, *TARGETS)
        }

    def potential_at(self, controls: Array, x: Array) -> Array:
        """(..., points) for `controls` (..., controls)."""
        return np.broadcast_to(self.energy(controls[..., None, :], x), (*controls.shape[:-1], len(x)))

    def means(self, formula: Expression, edges: Array) -> Array:
        """Over the cells between `edges`, so that the step in a formula such as x > 0 may lie anywhere."""
        x = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(_POINTS_IN_A_CELL) + 0.5) / _POINTS_IN_A_CELL
        return np.broadcast_to(formula(self.bounds[0], x), x.shape).mean(axis=1)

    def scales_of(self, observables: list[Expression], wanted: Array) -> ConditionScales:
        """From the start and the Gibbs state at the final controls, on points that do not depend on any grid."""
        x = np.linspace(self.left, self.right, 2 * _POINTS_FOR_SCALES + 1)[1::2]
        ends = np.array([self.initial_point, self.final_point])
        energies = self._hottest(ends)[:, None] * self.potential_at(ends, x)
        weights = np.exp(energies.min(axis=1, keepdims=True) - energies)
        if "initial_state" in self.densities:
            weights[0] = self.densities["initial_state"](self.bounds[0], x) + 1e-300
        values = np.array([np.broadcast_to(one(self.bounds[0], x), x.shape) for one in observables])
        distributions = weights / weights.sum(axis=1, keepdims=True)
        return ConditionScales.of_distributions(wanted, values, distributions)

    def probabilities(self, key: str, edges: Array) -> Array:
        """In the cells between `edges`, for the density that is given under `key`."""
        weights = self.means(self.densities[key], edges) * np.diff(edges)
        if not weights.sum() > 0:
            raise BadKey(key, "is 0 all over the domain. Give a density; it need not be normalised.")
        return weights / weights.sum()

    def _forces(self, controls: Array) -> Array:
        return (self.right - self.left) * super()._forces(controls)

    def _potentials(self, controls: Array) -> tuple[Array, Array]:
        """On some points of the domain, with their Gibbs weights at the highest temperature."""
        potentials = self.potential_at(controls, np.linspace(*self.domain, 513)[1::2])
        weights = np.exp(self._hottest(controls)[:, None] * (potentials.min(axis=1, keepdims=True) - potentials))
        return potentials, weights / weights.sum(axis=1, keepdims=True)

    def _stiffness(self, controls: Array) -> Array:
        return np.log(self._potentials(controls)[1].max(axis=1))

    def _energy_changes(self, path: Array) -> Array:
        potentials, weights = self._potentials(path)
        changes = np.diff(potentials, axis=0)
        return np.sqrt((changes - (changes @ weights[0])[:, None]) ** 2 @ weights[0])
