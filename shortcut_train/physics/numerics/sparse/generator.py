"""A sparse generator, which is linear in a table of coefficients.

It is a list of arrows. Each leads from a source to a target, belongs to a class, and carries the flux
weight × x[source]. For each unit of that flux, the target changes by θ[class, GAIN], the source itself by
θ[class, OWN], and the flows by θ[class, FLOWS:]. A jump with the rate k has the gain k, and −k as its own change.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.sparse.pattern import Pattern

GAIN, OWN, FLOWS = range(3)  # the columns of θ


class Arrows(NamedTuple):
    """Each field is (arrows,)."""

    source: Array
    target: Array
    class_of: Array
    weight: Array

    @classmethod
    def joined(cls, parts: "list[Arrows]") -> "Arrows":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Band(NamedTuple):
    """An order of the states in which arrows join only near neighbours."""

    place: Array  # of each state
    width: int  # the furthest that an arrow leads in that order


class Generator:
    """The `coefficients` θ of its methods are (classes, FLOWS + flows)."""

    def __init__(self, size: int, classes: int, arrows: Arrows) -> None:
        """Arrows that differ in nothing but their weights are merged."""
        self.size = size
        self.classes = classes
        order = np.lexsort([arrows.class_of, arrows.source.astype(np.int64) * size + arrows.target])
        keys = np.array([column[order] for column in arrows[:3]], dtype=np.int32)
        firsts = np.flatnonzero(np.diff(keys, prepend=-1).any(axis=0))
        source, target, class_of = np.ascontiguousarray(keys[:, firsts])
        self.arrows = Arrows(source, target, class_of, np.add.reduceat(arrows.weight[order].astype(float), firsts))
        self.count = len(firsts)
        self._first = source.searchsorted(np.arange(size + 1)).astype(np.int32)

    @cached_property
    def table(self) -> tuple[Array, Array, Array, Array]:
        """For compiled loops: each source's first arrow, and the arrows' targets, classes and weights."""
        _, target, class_of, weight = self.arrows
        return self._first.view(np.uint32), target.view(np.uint32), class_of.view(np.uint32), weight

    @cached_property
    def _by_source(self) -> csr_array:
        return csr_array((self.arrows.weight, self.arrows.class_of, self._first), (self.size, self.classes))

    @cached_property
    def _by_class(self) -> csc_array:
        return self._by_source.T

    @cached_property
    def pattern(self) -> Pattern:
        """Of the gains."""
        return Pattern(self.size, self.classes, *self.arrows)

    def of_each_source(self, by_class: Array) -> Array:
        """(size, ...): the weighted sums of `by_class` (classes, ...) over the arrows that leave each state."""
        return self._by_source @ by_class

    def of_each_arrow(self, by_class: Array) -> Array:
        """(arrows, ...): each one's weight times its entry of `by_class` (classes, ...)."""
        return (self.arrows.weight * by_class[self.arrows.class_of].T).T

    def fluxes(self, states: Array) -> Array:
        """(classes, ...), for `states` (size, ...). It is the transpose of `of_each_source`."""
        return self._by_class @ states

    def speed(self, coefficients: Array) -> float:
        """A bound on the rate at which any state is left, for `coefficients` at several times (times, classes, ...)."""
        return float(-self.of_each_source(coefficients[..., OWN].min(axis=0)).min())

    def transfers(self, coefficients: Array) -> csr_array:
        """[source, target], without the states' own changes."""
        gains = self.of_each_arrow(coefficients[:, GAIN])
        return csr_array((gains, self.arrows.target, self._first), (self.size, self.size))

    @cached_property
    def _by_entry(self) -> csr_array:
        source, target, class_of, weight = self.arrows
        return csr_array((weight, (source * self.size + target, class_of)), (self.size**2, self.classes))

    def dense(self, coefficients: Array) -> Array:
        """For a batch of `coefficients`, the matrices (batch, size, size + flows) that act on rows."""
        batch = len(coefficients)
        by_class = coefficients.transpose(1, 0, 2)
        matrices = (self._by_entry @ by_class[..., GAIN]).T.reshape(batch, self.size, self.size)
        others = self.of_each_source(by_class[..., OWN:].reshape(self.classes, -1))
        others = others.reshape(self.size, batch, -1).swapaxes(0, 1)
        matrices[:, range(self.size), range(self.size)] += others[..., 0]
        return np.concatenate([matrices, others[..., 1:]], axis=-1)

    @cached_property
    def band(self) -> Band:
        source, target, _, _ = self.arrows
        pattern = csr_array((np.ones(self.count), (source, target)), (self.size, self.size))
        place = reverse_cuthill_mckee(pattern).argsort()
        return Band(place, int(np.abs(place[source] - place[target]).max()))
