"""Collecting a generator as a sum of fixed matrices, each with a coefficient that is a product of some factors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.checks import places_within_bounds
from shortcut_train.physics.numerics.series.generator import TermSum
from shortcut_train.physics.problem.large_operators import tidied
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.systems.quantum.large.model import LargeModel


@dataclass(frozen=True, eq=False)
class Factor:
    """A function from points (batch, p) to (batch,)."""

    at: Callable[[Array], Any]
    changes: bool

    @classmethod
    def of(cls, formula: Expression) -> Self:
        return cls(formula, formula.controlled)


@dataclass
class _Term:
    matrix: csr_array
    turning: float = 0.0
    damping: float = 0.0


class Terms:
    """Terms with the same changing factors are added up. `add` comes first, and the rest refers to all its calls."""

    def __init__(self, model: LargeModel, size: int) -> None:
        self._model = model
        self.size = size
        self._terms: dict[tuple[Factor, ...], _Term] = {(): _Term(csr_array((size, size)))}
        of_controls = [Factor(partial(_column, number), changes=True) for number in range(len(model.problem.controls))]
        of_terms = map(Factor.of, model.changing_coefficients)
        # The factors on each of the model's `hamiltonians`.
        self.of_hamiltonians = [(), *((factor,) for factor in (*of_controls, *of_terms))]

    def add(
        self,
        factors: Sequence[Factor],
        block: Any,
        row: int = 0,
        column: int = 0,
        *,
        turning: float = 0.0,
        damping: float = 0.0,
    ) -> None:
        """The `block` begins at that `row` and `column`. Its `turning` and `damping` are as `TermSum` has them."""
        anywhere = self._model.points.initial[None]
        constant = math.prod(float(np.ravel(factor.at(anywhere))[0]) for factor in factors if not factor.changes)
        listed = sparse.coo_array(np.atleast_2d(block) if isinstance(block, np.ndarray) else block)
        places = (listed.row + row, listed.col + column)
        matrix = tidied(sparse.coo_array((constant * listed.data, places), shape=(self.size, self.size)))
        if not matrix.nnz:
            return
        term = self._terms.setdefault(tuple(factor for factor in factors if factor.changes), _Term(0 * matrix))
        term.matrix = term.matrix + matrix
        term.turning += abs(constant) * turning
        term.damping += abs(constant) * damping

    @cached_property
    def is_affine(self) -> bool:
        """Whether no term has any changing factor but one control."""
        return self._terms.keys() <= set(self.of_hamiltonians[: 1 + len(self._model.problem.controls)])

    def _products(self, points: Array) -> Array:
        values = {factor: factor.at(points) for factor in set().union(*self._terms)}
        products = np.ones((len(points), len(self._terms)))
        for product, factors in zip(products.T, self._terms, strict=True):
            for factor in factors:
                product *= values[factor]
        return products

    @cached_property
    def _sizes(self) -> Array:
        """They make each coefficient a rate. That of a term which only adds to flows is about 1 over the duration."""
        typical = np.median(np.abs(self._products(places_within_bounds(self._model))), axis=0)
        of_flows = 1 / (np.where(typical > 0, typical, 1) * self._model.problem.duration)
        speeds = np.array([term.turning + term.damping for term in self._terms.values()])
        return np.where(speeds > 0, speeds, of_flows)

    @cached_property
    def generator(self) -> TermSum:
        terms = self._terms.values()
        return TermSum(
            [tidied(term.matrix / size) for term, size in zip(terms, self._sizes, strict=True)],
            np.array([term.turning for term in terms]) / self._sizes,
            np.array([term.damping for term in terms]) / self._sizes,
        )

    def coefficients(self, points: Array) -> Array:
        return self._products(points) * self._sizes


def _column(number: int, points: Array) -> Array:
    return points[:, number]
