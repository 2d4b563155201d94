"""The physics of an overdamped particle: its potential, and the other formulas of its position."""

from functools import cached_property
from typing import Any, cast

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.model.baths import Baths, contacts_of
from shortcut_train.physics.control.model.scales import ConditionScales
from shortcut_train.physics.problem.known import TARGETS, KnownProblem
from shortcut_train.physics.problem.parts import Bath
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.particle.keys import ParticleKeys

_POINTS_IN_A_CELL = 64
_POINTS_FOR_SCALES = 4096


class ParticleModel(Model):
    """`kind = "particle"`. It lives between `left` and `right`, which are walls unless it is on a `ring`."""

    def __init__(self, problem: KnownProblem) -> None:
        super().__init__(problem)
        self.keys = cast("ParticleKeys", problem.kind_keys)
        self.left, self.right = self.keys.domain
        self.ring = self.keys.boundary == "periodic"
        self.energy = Expression("potential", self.keys.potential, problem.scope, local="x")

    @cached_property
    def baths(self) -> Baths:
        """Without any stated, there is one with the rate 1."""
        return Baths(self.problem, contacts_of(self.problem, self.problem.baths or [Bath()]))

    def _physics_formulas(self) -> list[Expression]:
        return [self.energy, *self.baths.formulas]

    def _observable(self, key: str, given: Any) -> Expression:
        return Expression(key, given, self.problem.scope, local="x")

    @property
    def ring_length(self) -> float | None:
        return self.right - self.left if self.ring else None

    @cached_property
    def densities(self) -> dict[str, Expression]:
        """The start and the target by their keys, where they are given as formulas."""
        given = {"initial_state": self.problem.initial_state, "target": self.problem.target}
        return {
            key: Expression(key, text, self.problem.scope, " and at least 0", "x")
            for key, text in given.items()
            if text not in (None, *TARGETS)
        }

    def potential_at(self, controls: Array, x: Array) -> Array:
        """(..., points) for `controls` (..., controls)."""
        return np.broadcast_to(self.energy(controls[..., None, :], x), (*controls.shape[:-1], len(x)))

    def means(self, formula: Expression, edges: Array) -> Array:
        """Over the cells between `edges`, so that the step in a formula such as x > 0 may lie anywhere."""
        x = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(_POINTS_IN_A_CELL) + 0.5) / _POINTS_IN_A_CELL
        return np.broadcast_to(formula(self.ranges.bounds[0], x), x.shape).mean(axis=1)

    def scales_of(self, observables: list[Expression], wanted: Array) -> ConditionScales:
        """From the start and the Gibbs state at the final controls, on points that do not depend on any grid."""
        x = np.linspace(self.left, self.right, 2 * _POINTS_FOR_SCALES + 1)[1::2]
        ends = np.array([self.points.initial, self.points.final])
        energies = self.baths.least_beta(ends)[:, None] * self.potential_at(ends, x)
        weights = np.exp(energies.min(axis=1, keepdims=True) - energies)
        if "initial_state" in self.densities:
            weights[0] = self.densities["initial_state"](self.ranges.bounds[0], x) + 1e-300
        values = np.array(
            [np.broadcast_to(observable(self.ranges.bounds[0], x), x.shape) for observable in observables]
        )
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
        potentials = self.potential_at(controls, np.linspace(self.left, self.right, 513)[1::2])
        weights = np.exp(
            self.baths.least_beta(controls)[:, None] * (potentials.min(axis=1, keepdims=True) - potentials)
        )
        return potentials, weights / weights.sum(axis=1, keepdims=True)

    def _stiffness(self, controls: Array) -> Array:
        return np.log(self._potentials(controls)[1].max(axis=1))

    def _energy_changes(self, path: Array) -> Array:
        potentials, weights = self._potentials(path)
        changes = np.diff(potentials, axis=0)
        return np.sqrt((changes - (changes @ weights[0])[:, None]) ** 2 @ weights[0])
