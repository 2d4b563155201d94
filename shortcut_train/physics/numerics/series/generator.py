"""A generator G = Σ_p c_p M_p: fixed sparse real matrices, and coefficients that a protocol sets."""

import typing
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from shortcut_train.physics.arrays import Array

# For the rows that are not empty, in the order of the terms: where each term's rows begin, each row's number, where its
# entries begin, and those entries' columns and values. Unsigned indices spare the compiled loops a test of their sign.
Table = tuple[Array, Array, Array, Array, Array]


@dataclass(frozen=True, eq=False)
class TermSum:
    """The numerical range of each M_p lies within ± i `turning` and ± `damping` of 0. Both are (terms,)."""

    matrices: list[sparse.csr_array]
    turning: Array
    damping: Array

    @cached_property
    def table(self) -> Table:
        return _table(self.matrices)

    @cached_property
    def transposed(self) -> Table:
        return _table([sparse.csr_array(matrix.T) for matrix in self.matrices])

    @property
    def entries(self) -> int:
        return sum(matrix.nnz for matrix in self.matrices)

    def at(self, coefficients: Array) -> sparse.csr_array:
        """G itself."""
        first, *others = (factor * matrix for factor, matrix in zip(coefficients, self.matrices, strict=True))
        return sum(others, first)


def _table(matrices: list[sparse.csr_array]) -> Table:
    stacked = sparse.vstack(matrices, format="csr")
    size = stacked.shape[1]
    filled = np.flatnonzero(np.diff(stacked.indptr))
    first_rows = filled.searchsorted(size * np.arange(len(matrices) + 1))
    first_entries = np.append(stacked.indptr[filled], stacked.nnz)
    terms, rows, entries, columns = (
        each.astype(np.uint32) for each in (first_rows, filled % size, first_entries, stacked.indices)
    )
    return terms, rows, entries, columns, stacked.data.astype(float)


class Dense(typing.Protocol):
    """A further part of a generator, which is no such sum. It is given at some nodes in time."""

    turning: float
    damping: float

    def apply(self, states: Array) -> Array:
        """Each node's matrix, on that node's `states` (nodes, lanes, size)."""

    def apply_transposed(self, costates: Array) -> Array:
        """From `costates` (lanes, size) that all nodes share, to (nodes, lanes, size)."""
