"""Operators as users write them: Pauli words, a diagonal, a matrix or a `qutip.Qobj`.

Text is matched against a fixed grammar and is never evaluated.
"""

import contextlib
import re
from collections.abc import Callable
from functools import partial
from numbers import Number
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.formula import reads_as_a_formula
from shortcut_train.physics.problem.large_operators import (
    LARGEST_NUMBER,
    MAX_STATES,
    as_large,
    dagger,
    hermitian_part,
    is_hermitian,
    sparse_to_data,
)
from shortcut_train.physics.problem.pauli import parse_pauli_sum

_MOST_QUBITS = 14
_LIMITS = 'The limit is 64 states. Only kind = "lindblad" takes more, and kind = "markov" if they are diagonals.'
_MIRROR = "Make each the complex conjugate of the other."
_A_KET = (
    "is a ket, and an operator is needed. For the probability of that state, give its projector: ket.proj() for a "
    "Qobj, or else the matrix of |ψ⟩⟨ψ|."
)


class OperatorFormula(str):
    """An operator or an observable that is a formula of a problem's variables. Only its model can read it."""


def as_stated_operator(value: Any, advice: str = _MIRROR) -> Array | csr_array | OperatorFormula:
    """What `as_operator` gives, unless it is a formula, a large matrix, or a long diagonal that is kept as a vector."""
    stated = _unless_small(value, partial(as_operator, advice=advice))
    if isinstance(stated, csr_array):
        if fault := why_not_hermitian(stated):
            raise ValueError(f"{fault} {advice}")
        return hermitian_part(stated)
    return stated


def as_stated_jump(value: Any) -> Array | csr_array | OperatorFormula:
    """The same for an operator that need not be Hermitian."""
    return _unless_small(value, as_any_operator)


def _unless_small(value: Any, as_small: Callable[[Any], Array]) -> Array | csr_array | OperatorFormula:
    if isinstance(value, OperatorFormula):
        return value
    if (large := as_large(value)) is not None:
        if large.shape[1] == 1:
            raise ValueError(_A_KET)
        return large
    if (diagonal := as_long_diagonal(value)) is not None:
        return diagonal
    try:
        return as_small(value)
    except ValueError:
        if not isinstance(value, str):
            raise
        if (words := _long_words(value)) is not None:
            return words
        if reads_as_a_formula(value) and not _has_imaginary_words(value):
            return OperatorFormula(value)
        raise


def _has_imaginary_words(text: str) -> bool:
    """Whether it is a sum of Pauli words with an imaginary factor, which no formula of variables has."""
    with contextlib.suppress(ValueError):
        return any(complex(weight).imag for weight in parse_pauli_sum(text).weights.values())
    return False


def _long_words(text: str) -> csr_array | None:
    """A sum of Pauli words that is too large for a dense matrix. Any other text gives None."""
    with contextlib.suppress(ValueError):
        words = parse_pauli_sum(text)
        if MAX_STATES < 2 ** words.lengths[0] <= 2**_MOST_QUBITS:
            return as_large(words.sparse_matrix())
    return None


def why_not_hermitian(matrix: csr_array) -> str | None:
    """A sentence that reads on from the key; None if it is Hermitian."""
    if is_hermitian(matrix):
        return None
    asymmetry = (matrix - dagger(matrix)).tocoo()
    worst = np.abs(asymmetry.data).argmax()
    return _not_hermitian(matrix, int(asymmetry.row[worst]), int(asymmetry.col[worst]))


def _not_hermitian(matrix: Any, row: int, column: int) -> str:
    return (
        f"is not Hermitian: entry [{row}][{column}] is {_show(matrix[row, column])} and entry "
        f"[{column}][{row}] is {_show(matrix[column, row])}."
    )


def is_matrix(operator: Any) -> bool:
    """False for the other forms of `as_stated_operator`."""
    return isinstance(operator, np.ndarray) and operator.ndim == 2


def as_long_diagonal(value: Any) -> Array | None:
    """The real numbers, read-only, of a flat list that is too long to be made a matrix. Anything else gives None."""
    if not isinstance(value, list | tuple | np.ndarray) or not getattr(value, "ndim", 1) or len(value) <= MAX_STATES:
        return None
    if np.ndim(value[0]):
        return None
    try:
        entries = np.array(value, dtype=complex)
    except (TypeError, ValueError, OverflowError):
        entries = np.array([as_entry(entry) for entry in value])
    if entries.imag.any() or not np.all(np.abs(entries) <= LARGEST_NUMBER):
        raise ValueError(f"has an entry that is not a real number of size at most {LARGEST_NUMBER:g}.")
    return _read_only(entries)


def as_any_operator(value: Any) -> Array:
    """The matrix that `value` stands for, read-only. Raises ValueError with the cause."""
    if getattr(value, "issuper", False):
        raise ValueError("is a superoperator. Give the operator from which it was made.")
    if getattr(value, "isket", False) or getattr(value, "isbra", False) or _is_column(value):
        raise ValueError(_A_KET)
    matrix = _matrix_of_words(value) if isinstance(value, str) else as_matrix(value)
    if not np.all(np.abs(matrix) <= LARGEST_NUMBER):
        raise ValueError(f"has an entry that is not a finite number of size at most {LARGEST_NUMBER:g}.")
    return _read_only(matrix)


def _is_column(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) > 1 and all(isinstance(row, list | tuple) and len(row) == 1 for row in value)
    return isinstance(value, np.ndarray) and value.shape[1:] == (1,) and len(value) > 1


def as_operator(value: Any, advice: str = _MIRROR) -> Array:
    """The Hermitian matrix that `value` stands for, read-only.

    Raises ValueError with the cause, and with `advice` if it is further from Hermitian than rounding explains.
    """
    matrix = as_any_operator(value)
    asymmetry = np.abs(matrix - matrix.conj().T)
    if asymmetry.max() > _rounding(value, matrix):
        row, column = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise ValueError(f"{_not_hermitian(matrix, int(row), int(column))} {advice}")
    return _read_only((matrix + matrix.conj().T) / 2)


def _read_only(matrix: Array) -> Array:
    if not matrix.imag.any():
        matrix = matrix.real.copy()
    matrix.flags.writeable = False
    return matrix


def _rounding(value: Any, matrix: Array) -> float:
    """How far from Hermitian the arithmetic that made `value` can have left it."""
    largest = float(np.abs(matrix).max())
    if getattr(value, "dtype", None) in (np.float32, np.complex64):
        return 1e-5 * largest
    # It may once have been in single precision. But a small one-way coupling between distant levels is no rounding.
    coupling = float(np.abs(matrix - np.diag(matrix.diagonal())).max())
    return max(1e-12 * largest, min(1e-6 * largest, 1e-3 * coupling))


def _matrix_of_words(text: str) -> Array:
    words = parse_pauli_sum(text)
    (qubits,) = words.lengths
    if qubits > _MOST_QUBITS:
        raise ValueError(f"acts on {qubits} qubits, and the limit is {_MOST_QUBITS}.")
    if 2**qubits > MAX_STATES:
        raise ValueError(f"acts on {qubits} qubits. {_LIMITS}")
    if not all(abs(weight) <= LARGEST_NUMBER for weight in words.weights.values()):
        raise ValueError(f"has a factor beyond {LARGEST_NUMBER:g}, or one that is no number. Choose larger units.")
    return words.matrix()


def as_matrix(value: Any) -> Array:
    """A square complex matrix from a diagonal, a list of rows, an array or a Qobj."""
    if getattr(value, "shape", ()) and value.shape[0] > MAX_STATES:
        raise ValueError(f"has {value.shape[0]} states. {_LIMITS}")
    for densify in ("full", "toarray"):  # qutip.Qobj, scipy.sparse
        if hasattr(value, densify):
            value = getattr(value, densify)()
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        raise ValueError(f'is {value!r:.40}. Write Pauli words such as "0.5 Z", a list (the diagonal) or a matrix.')
    if len(value) > MAX_STATES:
        raise ValueError(f"has {len(value)} states. {_LIMITS}")
    if len(value) < 2:
        raise ValueError("has fewer than two states. Give an entry or a row for each state.")
    is_row = [isinstance(row, list | tuple | np.ndarray) for row in value]
    if not any(is_row):
        return np.diag([as_entry(entry) for entry in value])
    if not all(is_row) or any(len(row) != len(value) for row in value):
        raise ValueError(f"is not square. It has {len(value)} rows, so give each row {len(value)} entries.")
    return np.array([[as_entry(entry) for entry in row] for row in value])


def as_entry(value: Any) -> complex:
    """One entry of a matrix, from a number or from text such as "0.5 - 1i"."""
    try:
        if isinstance(value, str):
            compact = re.sub(r"\s*([+-])\s*", r"\1", value.replace("−", "-"))  # `complex` allows no space at a sign
            return complex(compact.lower().replace("i", "j"))
        if isinstance(value, Number) and not isinstance(value, bool):
            return complex(value)  # type: ignore[call-overload]
    except (ValueError, OverflowError):
        pass
    raise ValueError(f'has the entry {value!r:.40}. Write a number, or a string such as "0.5-1j".')


def _show(number: Any) -> str:
    return f"{number:g}" if number.imag else f"{number.real:g}"


def to_data(matrix: Array | csr_array) -> Any:
    """The shortest form that `as_stated_jump` reads back exactly, in JSON's types."""
    if isinstance(matrix, csr_array):
        return sparse_to_data(matrix)
    if matrix.ndim == 1:
        return matrix.tolist()
    if is_diagonal(matrix) and not matrix.imag.any():
        return matrix.diagonal().real.tolist()
    return [[str(entry) if entry.imag else entry.real for entry in row] for row in matrix.tolist()]


def is_diagonal(matrix: Array) -> bool:
    return np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())
