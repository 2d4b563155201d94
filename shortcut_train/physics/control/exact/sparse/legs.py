"""The legs of some steps: stretches of time on each of which the generator's coefficients are one polynomial.

A constant step is one leg. A ramp has one for each of its parts, and more where a rate changes steeply along it.
"""

import typing
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.parts import Parts
from shortcut_train.physics.control.spaces.steps import Steps
from shortcut_train.physics.numerics.sparse import polynomials
from shortcut_train.physics.numerics.sparse.generator import FLOWS

_MOST_HALVINGS = 10  # beyond these a rate has a kink, and the replay judges what that costs


def nodes_of(steps: Steps, degree: int = polynomials.DEGREE) -> int:
    """At how many times the coefficients of a leg are computed, for polynomials of that `degree` along a ramp."""
    return 1 + degree * (steps.knots - 1)


class HasCoefficients(typing.Protocol):
    def coefficients(self, points: Array) -> Array:
        """The generator's (batch, classes, columns), at these `points` (batch, p)."""


@dataclass(frozen=True, eq=False)
class Legs:
    """Of a batch of steps, which may belong to one protocol or to several. The last four fields are (legs,)."""

    dynamics: HasCoefficients
    steps: Steps
    parts: Parts
    nodes: int
    numbers: Array  # (batch,): which of a protocol's steps each is
    owner: Array  # a leg's place in the batch
    part: Array
    begins: Array  # as a share of the part
    ends: Array

    @classmethod
    def of(cls, dynamics: HasCoefficients, steps: Steps, parts: Parts, numbers: Array, *, affine: bool = False) -> Self:
        """If the coefficients are `affine` in the controls, they are straight lines along a ramp."""
        owner, part = parts.of_steps(numbers)
        nodes = nodes_of(steps, 1 if affine else polynomials.DEGREE)
        return cls(dynamics, steps, parts, nodes, numbers, owner, part, np.zeros(len(part)), np.ones(len(part)))

    def places(self, arguments: Array) -> tuple[Array, Array]:
        """The points at each leg's nodes (legs, nodes, p) and its length, for the steps' `arguments` (batch, p)."""
        points, lengths = self.steps.resolve(arguments, self.numbers)
        points, lengths = self.parts.ramps(points[self.owner], lengths[self.owner], self.part)
        knots = points.reshape(len(points), self.steps.knots, -1)
        widths = self.ends - self.begins
        shares = self.begins[:, None] + widths[:, None] * polynomials.nodes(self.nodes)
        return knots[:, :1] + shares[..., None] * (knots[:, -1:] - knots[:, :1]), lengths * widths

    def coefficients(self, arguments: Array) -> Array:
        """(legs, nodes, classes, columns), with each leg as its unit of time."""
        points, lengths = self.places(arguments)
        coefficients = self.dynamics.coefficients(points.reshape(-1, points.shape[-1]))
        coefficients = coefficients.reshape(*points.shape[:2], *coefficients.shape[1:])
        coefficients *= lengths[:, None, None, None]
        return coefficients

    def resolved(self, arguments: Array, error: float) -> tuple[Self, Array]:
        """Halved until the polynomials are within that `error`, with their coefficients."""
        legs = self
        coefficients = legs.coefficients(arguments)
        if self.nodes < polynomials.DEGREE:  # they are exact
            return legs, coefficients
        is_rough = _are_rough(coefficients, error)
        for _ in range(_MOST_HALVINGS):
            if not is_rough.any():
                break
            origins = np.arange(len(is_rough)).repeat(1 + is_rough)
            is_new = is_rough[origins]
            is_late = np.diff(origins, prepend=-1) == 0
            legs = legs._chosen(origins)
            middles = (legs.begins + legs.ends) / 2
            begins = np.where(is_late, middles, legs.begins)
            legs = replace(legs, begins=begins, ends=np.where(is_new & ~is_late, middles, legs.ends))
            coefficients = coefficients[origins]
            coefficients[is_new] = legs._chosen(is_new).coefficients(arguments)
            is_rough = is_new.copy()
            is_rough[is_new] = _are_rough(coefficients[is_new], error)
        return legs, coefficients

    def _chosen(self, which: Array) -> Self:
        columns = {name: getattr(self, name)[which] for name in ("owner", "part", "begins", "ends")}
        return replace(self, **columns)


def _are_rough(coefficients: Array, error: float) -> Array:
    """(legs,). A fast rate is judged against its least value, and a flow against its largest in any class."""
    legs, nodes, classes, columns = coefficients.shape
    errors = polynomials.unresolved(coefficients.reshape(legs, nodes, -1)).reshape(legs, classes, columns)
    sizes = np.abs(coefficients)
    of_rates = errors[..., :FLOWS] > error * (1 + sizes[..., :FLOWS].min(axis=1))
    of_flows = errors[..., FLOWS:].max(axis=1) > 10 * error * sizes[..., FLOWS:].max(axis=(1, 2))
    return of_rates.any(axis=(1, 2)) | of_flows.any(axis=1)
