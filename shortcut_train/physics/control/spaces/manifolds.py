"""Flat manifolds of the controls on which a generator is discontinuous. No slope leads a search to them."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array

_NEGLIGIBLE = 1e-7  # a coefficient of an equation, against its largest
_ON_IT = 1e-9  # the distance within which a point lies on a manifold, in the controls' scales
_NUDGE = 1e-7  # nothing in those scales, and yet it leads off a manifold
_MOST_MANIFOLDS = 64
_MOST_PROJECTIONS = 200


@dataclass(frozen=True, eq=False)
class Manifold:
    """The controls u for which u = u @ `matrix` + `offset`. Some are independent, and the others follow from those."""

    matrix: Array  # (controls, controls)
    offset: Array  # (controls,)
    scales: Array  # (controls,): the change of each control that moves the levels by about k_B T

    @classmethod
    def solving(cls, normals: Array, constants: Array, scales: Array) -> Self | None:
        """Where `normals` @ u = `constants`; None if that is nowhere. The last controls become the dependent ones."""
        count = len(scales)
        equations = np.column_stack([normals * scales, constants])
        equations /= np.abs(equations[:, :count]).max(axis=1, keepdims=True)
        pivots: dict[int, int] = {}
        for control in reversed(range(count)):  # Gauss–Jordan elimination
            sizes = np.abs(equations[:, control])
            sizes[list(pivots.values())] = 0
            if sizes.max(initial=0) > _NEGLIGIBLE:
                pivots[control] = row = int(sizes.argmax())
                solved = equations[row] / equations[row, control]
                equations -= np.outer(equations[:, control], solved)
                equations[row] = solved
        if np.any(np.abs(np.delete(equations[:, -1], list(pivots.values()))) > _ON_IT):
            return None
        equations[np.abs(equations) < 1e-11] = 0
        matrix = np.eye(count)
        offset = np.zeros(count)
        for control, row in pivots.items():
            matrix[:, control] -= equations[row, :count] * scales[control] / scales
            offset[control] = equations[row, -1] * scales[control]
        return cls(_without_rounding(matrix), _without_rounding(offset), scales)

    @property
    def dependent(self) -> Array:
        """(controls,): which follow from the others."""
        return self.matrix.diagonal() == 0

    @cached_property
    def equations(self) -> tuple[Array, Array]:
        """The normals and the constants, with a row for each dependent control."""
        return (np.eye(len(self.offset)) - self.matrix).T[self.dependent], self.offset[self.dependent]

    def tied(self, controls: Array) -> Array:
        """The point on it with the same independent `controls` (..., controls)."""
        return controls @ self.matrix + self.offset

    def nearest(self, controls: Array) -> Array:
        normals, constants = self.equations
        return self.tied(controls - (controls @ normals.T - constants) @ self._corrections)

    @cached_property
    def _corrections(self) -> Array:
        """For each equation, the shortest move that changes it alone by 1."""
        return np.linalg.pinv(self.equations[0] * self.scales).T * self.scales

    def nearest_within(self, controls: Array, bounds: Array) -> Array:
        """By alternating projections. The result is within the `bounds` (2, controls), and on it if they allow."""
        for _ in range(_MOST_PROJECTIONS):
            on_it = self.nearest(controls)
            controls = on_it.clip(*bounds)
            if np.all(np.abs(controls - on_it) <= 1e-14 * self.scales):
                break
        return self.tied(controls).clip(*bounds)

    def holds(self, controls: Array) -> Array:
        """Whether each of the points (..., controls) lies on it."""
        return np.all(np.abs(self.tied(controls) - controls) <= _ON_IT * self.scales, axis=-1)

    def lies_in(self, other: "Manifold") -> bool:
        corners = np.vstack([np.zeros(len(self.scales)), np.diag(self.scales)])
        return bool(other.holds(self.tied(corners)).all())

    def equals(self, other: "Manifold") -> bool:
        return self.lies_in(other) and other.lies_in(self)


def _without_rounding(numbers: Array) -> Array:
    """A number within its rounding error of a simple fraction becomes that, so that a = 2b holds to the last digit."""
    simple = np.reshape([float(Fraction(number).limit_denominator(1000)) for number in numbers.flat], numbers.shape)
    return np.where(np.abs(simple - numbers) <= 1e-12 * np.abs(numbers), simple, numbers)


class Manifolds:
    """Some hyperplanes and their intersections within the bounds. They are numbered, and 0 is the whole space."""

    def __init__(self, hyperplanes: list[Manifold], bounds: Array) -> None:
        self.hyperplanes = hyperplanes
        scales = hyperplanes[0].scales
        count = len(scales)
        self._bounds = bounds
        self.all = [Manifold(np.eye(count), np.zeros(count), scales)]
        # Shares in no simple ratio, so that this point lies on no manifold by chance.
        self._anywhere = bounds[0] + np.ptp(bounds, axis=0) * (0.1 + 0.8 * (np.arange(1, count + 1) * 0.618034 % 1))
        self._centres = [self._anywhere]
        for manifold in self.all:  # the list grows meanwhile
            for hyperplane in hyperplanes:
                self._add_intersection(manifold, hyperplane)
        self._others = [[plane for plane in hyperplanes if not manifold.lies_in(plane)] for manifold in self.all]

    def _add_intersection(self, first: Manifold, second: Manifold) -> None:
        if len(self.all) >= _MOST_MANIFOLDS:
            return
        normals, constants = map(np.concatenate, zip(first.equations, second.equations, strict=True))
        both = Manifold.solving(normals, constants, first.scales)
        if both is None or any(both.equals(known) for known in self.all):
            return
        centre = both.nearest_within(self._anywhere, self._bounds)
        if both.holds(centre):
            self.all.append(both)
            self._centres.append(centre)

    def numbers_of(self, controls: Array) -> Array:
        """For each of the points (..., controls), the number of the smallest manifold on which it lies."""
        ranks = [manifold.holds(controls) * (1 + manifold.dependent.sum()) for manifold in self.all]
        return np.argmax(ranks, axis=0)

    def only_on(self, number: int, controls: Array) -> Array:
        """The points (points, controls) tied to that manifold, and moved just off any smaller one that they meet."""
        manifold = self.all[number]
        controls = manifold.tied(controls)
        on_another = np.zeros(len(controls), dtype=bool)
        for hyperplane in self._others[number]:
            on_another |= hyperplane.holds(controls)
        if not on_another.any():
            return controls
        inwards = self._centres[number] - controls
        lengths = np.abs(inwards / manifold.scales).max(axis=1)
        shares = on_another * _NUDGE / np.maximum(lengths, _NUDGE)
        return manifold.tied(controls + shares[:, None] * inwards)
