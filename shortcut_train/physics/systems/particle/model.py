"""The physics of an overdamped particle: its potential, and the other formulas of its position."""

from functools import cached_property
from typing import Any, cast

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.model.baths import Baths, Contact, contacts_of
from shortcut_train.physics.control.model.scales import ConditionScales
from shortcut_train.physics.problem.known import TARGETS, KnownProblem
from shortcut_train.physics.problem.parts import Bath
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.resolution.cells import Cells, Search, Smoothed
from shortcut_train.physics.resolution.intervals import Box, Interval
from shortcut_train.physics.resolution.variation import nonlinear_nodes
from shortcut_train.physics.systems.particle.keys import ParticleKeys

_POINTS_IN_A_CELL = 64
_POINTS_FOR_SCALES = 4096
_FIRST_CELLS = 64  # in the search for narrow features
_MOST_CELLS = 2**19
_SOME_PLACES = np.array([0.23, 0.41, 0.52, 0.61, 0.79])  # shares of the domain


class ParticleBaths(Baths):
    """Each one's rate is a mobility, which may depend on x. Without any stated, there is one with the mobility 1."""

    def __init__(self, problem: KnownProblem, places: Array) -> None:
        super().__init__(problem, contacts_of(problem, problem.baths or [Bath()], "x"))
        self._places = places  # some positions within the domain
        self.depend_on_x = any("x" in contact.rate.names for contact in self.contacts)

    def mobility(self, contact: Contact, points: Array, x: Array) -> Array:
        """(..., positions) for `points` (..., p); or (..., 1) if it is the same everywhere."""
        return np.ones((*points.shape[:-1], 1)) * contact.rate(points[..., None, :], x)

    def total_mobility(self, points: Array, x: Array) -> Array:
        return sum((self.mobility(contact, points, x) for contact in self.contacts), np.zeros(len(x)))

    def typical_rate(self, contact: Contact, points: Array, energy: float) -> Array:
        return self.mobility(contact, points, self._places).mean(axis=-1)

    def are_off(self, points: Array) -> bool:
        return not self.total_mobility(points, self._places).any()


class ParticleModel(Model):
    """`kind = "particle"`. It lives between `left` and `right`, which are walls unless it is on a `ring`."""

    def __init__(self, problem: KnownProblem) -> None:
        super().__init__(problem)
        self.keys = cast("ParticleKeys", problem.kind_keys)
        self.left, self.right = self.keys.domain
        self.ring = self.keys.boundary == "periodic"
        self.energy = Expression("potential", self.keys.potential, problem.scope, local="x")
        self._found_breaks: dict[str, Array] = {}

    @cached_property
    def baths(self) -> ParticleBaths:
        return ParticleBaths(self.problem, self.position(_SOME_PLACES))

    def _physics_formulas(self) -> list[Expression]:
        return [self.energy, *self.baths.formulas]

    def _local_values(self, points: Array) -> dict[str, Array]:
        return {"x": np.multiply.outer(self.position(_SOME_PLACES), np.ones(points.shape[:-1]))}

    def _observable(self, key: str, given: Any) -> Expression:
        return Expression(key, given, self.problem.scope, local="x")

    def _ring_length(self) -> float | None:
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

    def position(self, shares: Array) -> Array:
        """At these shares of the domain."""
        return self.left + (self.right - self.left) * shares

    def may_be_narrow(self, formula: Expression) -> bool:
        """False for a polynomial in x."""
        nodes = nonlinear_nodes(formula.formula, self.problem.scope.constants) if formula.names else []
        return any("x" in node.names for node in nodes)

    def smooth_cells(self, formula: Expression, points: Array) -> Smoothed:
        """In shares of the domain, which is a line for each of the `points` (lines, p)."""
        scope = self.problem.scope

        def box_of(cells: Cells) -> Box:
            x = Interval(self.position(cells.low), self.position(cells.high))
            return {**scope.constants, **scope.named(points[cells.line]), "x": x}

        search = Search([formula.formula], box_of, _MOST_CELLS, lambda node: "x" in node.names)
        return search.smoothed(Cells.between(np.linspace(0, 1, _FIRST_CELLS + 1), len(points)))

    def _breaks(self, formula: Expression) -> Array:
        """The positions between which a formula of x alone is smooth, where the first cells do not suffice."""
        if formula.key not in self._found_breaks:
            shares = np.zeros(0)
            if self.may_be_narrow(formula):
                shares = self.smooth_cells(formula, self.ranges.bounds[:1]).cells.low
            self._found_breaks[formula.key] = self.position(shares[shares * _FIRST_CELLS % 1 > 0])
        return self._found_breaks[formula.key]

    def means(self, formula: Expression, edges: Array) -> Array:
        """Over the cells between `edges`. A step such as x > 0 may lie anywhere, and a peak may be far narrower."""
        breaks = self._breaks(formula)
        ends = np.union1d(edges, breaks[(breaks > edges[0]) & (breaks < edges[-1])])
        lengths = np.diff(ends)
        x = ends[:-1, None] + lengths[:, None] * (np.arange(_POINTS_IN_A_CELL) + 0.5) / _POINTS_IN_A_CELL
        areas = lengths * np.broadcast_to(formula(self.ranges.bounds[0], x), x.shape).mean(axis=1)
        return np.add.reduceat(areas, ends.searchsorted(edges[:-1])) / np.diff(edges)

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

    def free_energy_change(self, beta: float) -> float:
        x = np.linspace(self.left, self.right, 2 * _POINTS_FOR_SCALES + 1)[1::2]
        return float(-np.diff(np.logaddexp.reduce(-beta * self.potential_at(self.points.ends, x), axis=1))[0] / beta)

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
