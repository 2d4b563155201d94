"""Operators as users write them: Pauli words, a diagonal, a matrix or a `qutip.Qobj`.

Text is matched against a fixed grammar and is never evaluated.
"""

import re
from numbers import Number
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.formula import reads_as_a_formula
from shortcut_train.physics.problem.pauli import parse_pauli_sum

MAX_STATES = 64
LARGEST_NUMBER = 1e100
_LIMITS = 'The limit is 64 states. Only kind = "markov" takes more, as diagonals; any other system needs a simulator.'


class OperatorFormula(str):
    """An operator or an observable that is a formula of a problem's variables. Only its model can read it."""


def as_stated_operator(value: Any) -> Array | OperatorFormula:
    """What `as_operator` gives, unless it is a formula or a long diagonal, which is kept as a vector."""
    if isinstance(value, OperatorFormula):
        return value
    if (diagonal := as_long_diagonal(value)) is not None:
        return diagonal
    try:
        return as_operator(value)
    except ValueError:
        if isinstance(value, str) and reads_as_a_formula(value):
            return OperatorFormula(value)
        raise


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
    matrix = _matrix_of_words(value) if isinstance(value, str) else as_matrix(value)
    if not np.all(np.abs(matrix) <= LARGEST_NUMBER):
        raise ValueError(f"has an entry that is not a finite number of size at most {LARGEST_NUMBER:g}.")
    return _read_only(matrix)


def as_operator(value: Any, advice: str = "Make each the complex conjugate of the other.") -> Array:
    """The Hermitian matrix that `value` stands for, read-only.

    Raises ValueError with the cause, and with `advice` if it is further from Hermitian than rounding explains.
    """
    matrix = as_any_operator(value)
    asymmetry = np.abs(matrix - matrix.conj().T)
    if asymmetry.max() > _rounding(value, matrix):
        row, column = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise ValueError(
            f"is not Hermitian: entry [{row}][{column}] is {_show(matrix[row, column])} and entry "
            f"[{column}][{row}] is {_show(matrix[column, row])}. {advice}"
        )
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


def to_data(matrix: Array) -> list[Any]:
    """The shortest form that `as_any_operator` reads back exactly, in JSON's types."""
    if matrix.ndim == 1:
        return matrix.tolist()
    if is_diagonal(matrix) and not matrix.imag.any():
        return matrix.diagonal().real.tolist()
    return [[str(entry) if entry.imag else entry.real for entry in row] for row in matrix.tolist()]


def is_diagonal(matrix: Array) -> bool:
    return np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())
