"""Operators and kets of more than MAX_STATES levels. They are kept sparse, also where they are stored."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

MAX_STATES = 64  # of a dense matrix
LARGEST_NUMBER = 1e100
_MOST_ENTRIES = 4_000_000
_STORED_KEYS = {"shape", "nonzero_entries"}


def is_stored_sparse(value: Any) -> bool:
    """Whether it is what `sparse_to_data` gives."""
    return isinstance(value, Mapping) and value.keys() == _STORED_KEYS


def as_large(value: Any) -> csr_array | None:
    """A square matrix or a column, from a large Qobj, array or list of rows. Anything else gives None.

    Raises ValueError with the cause.
    """
    if is_stored_sparse(value):
        matrix = _from_data(value)
    elif len(getattr(value, "shape", ())) == 2 and value.shape[0] > MAX_STATES:
        matrix = value.to("csr").data_as("csr_matrix") if hasattr(value, "data_as") else value
    elif isinstance(value, list | tuple) and len(value) > MAX_STATES and np.ndim(value[0]):
        matrix = _from_rows(value)
    else:
        return None
    if getattr(value, "issuper", False):
        raise ValueError("is a superoperator. Give the operator from which it was made.")
    matrix = csr_array(matrix, dtype=complex, copy=True)
    rows, columns = matrix.shape
    if columns not in (1, rows):
        raise ValueError(f"is not square. It has {rows:,} rows, so give each row {rows:,} entries.")
    if not np.all(np.abs(matrix.data) <= LARGEST_NUMBER):
        raise ValueError(f"has an entry that is not a finite number of size at most {LARGEST_NUMBER:g}.")
    matrix = tidied(matrix)
    if matrix.nnz > _MOST_ENTRIES:
        raise ValueError(f"has {matrix.nnz:,} entries that are not 0, and the limit is {_MOST_ENTRIES:,}.")
    return matrix


def _from_rows(rows: Any) -> Any:
    try:
        return np.array(rows, dtype=complex)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"has {len(rows):,} rows. Give each row {len(rows):,} numbers.") from None


def _from_data(data: Mapping[str, Any]) -> Any:
    try:
        rows, columns, entries = list(zip(*data["nonzero_entries"], strict=True)) or [(), (), ()]
        places = np.array([rows, columns], dtype=int)
        return sparse.coo_array((list(map(complex, entries)), tuple(places)), shape=tuple(data["shape"]))
    except (TypeError, ValueError):
        raise ValueError("is no sparse matrix. Each of its nonzero_entries is [row, column, value].") from None


def sparse_to_data(matrix: csr_array) -> dict[str, Any]:
    """In JSON's types."""
    listed = matrix.tocoo()
    entries = (str(entry) if entry.imag else entry.real for entry in listed.data.tolist())
    triples = zip(listed.row.tolist(), listed.col.tolist(), entries, strict=True)
    return {"shape": list(matrix.shape), "nonzero_entries": list(map(list, triples))}


def tidied(matrix: Any) -> csr_array:
    """Without stored zeros, and real if it can be."""
    matrix = csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix if matrix.data.imag.any() else matrix.real.astype(float)


def dagger(matrix: csr_array) -> csr_array:
    return csr_array(matrix.conj().T)


def largest_entry(matrix: csr_array) -> float:
    return float(np.abs(matrix.data).max(initial=0))


def has_only_a_diagonal(matrix: csr_array) -> bool:
    return bool(matrix.nnz == np.count_nonzero(matrix.diagonal()))


def is_hermitian(matrix: csr_array) -> bool:
    return largest_entry(matrix - dagger(matrix)) <= 1e-12 * largest_entry(matrix)


def hermitian_part(matrix: csr_array) -> csr_array:
    return tidied((matrix + dagger(matrix)) / 2)


def as_large_state(matrix: csr_array) -> csr_array:
    """A ket or a density matrix, with what rounding has left of its norm divided out."""
    is_ket = matrix.shape[1] == 1
    total = float(np.sum(np.abs(matrix.data) ** 2) if is_ket else matrix.trace().real)
    if abs(total - 1) > 2e-3:
        parts = "the squares of its amplitudes" if is_ket else "its populations"
        raise ValueError(f"is no state: {parts} add up to {total:.8g}. Make them add up to 1.")
    return matrix if abs(total - 1) < 1e-14 else matrix / (total**0.5 if is_ket else total)
