"""Multiplying a formula of operators out, into a sum of fixed matrices with real coefficients.

A coefficient is a formula of the controls and the time. All that only parameters decide is taken into its matrix.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy
from scipy import sparse
from scipy.sparse import csr_array

from shortcut_train.physics.problem.formula import Instruction
from shortcut_train.physics.problem.functions import WITH_CORNERS
from shortcut_train.physics.problem.large_operators import dagger, has_only_a_diagonal, is_hermitian, tidied
from shortcut_train.physics.systems.quantum.statement.parser import dag

Coefficient = tuple[Instruction, ...]  # a formula's program
Operand: TypeAlias = complex | csr_array  # a number stands for that multiple of the identity
OperatorSum = dict[Coefficient, Operand]
FIXED: Coefficient = ()

_MOST_TERMS = 512
_MOST_ENTRIES = 20_000_000
_HIGHEST_POWER = 64
_MOST_LEVELS_OF_A_FUNCTION = 1024  # that an operator which is not diagonal may have, since it is then made dense


def multiplied_out(program: Sequence[Instruction], leaf: Callable[[str], Operand | None]) -> OperatorSum:
    """`leaf` gives the value of a name, or None if that changes. Raises ValueError with the cause."""
    stack: list[OperatorSum] = []
    with np.errstate(all="ignore"):
        for instruction in program:
            if isinstance(instruction, tuple):
                function, count = instruction
                stack[-count:] = [_applied(function, stack[-count:])]
            else:
                value = leaf(instruction) if isinstance(instruction, str) else instruction
                stack.append({(instruction,): 1.0} if value is None else {FIXED: value})
    return stack[0]


def as_matrix_of(operand: Operand, levels: int) -> csr_array:
    return operand if isinstance(operand, csr_array) else operand * sparse.eye_array(levels, format="csr")


def _applied(function: Callable[..., Any], operands: list[OperatorSum]) -> OperatorSum:
    first, last = operands[0], operands[-1]
    if function is np.positive:
        return first
    if function is np.negative:
        return _product({FIXED: -1.0}, first)
    if function is dag:
        return {key: dagger(each) if isinstance(each, csr_array) else np.conj(each) for key, each in first.items()}
    if function in (np.add, np.subtract):
        return _sum(first, last if function is np.add else _applied(np.negative, [last]))
    if function is np.multiply:
        return _product(first, last)
    if function is np.divide and not _has_matrices(last):
        return _product(first, _of_numbers(np.divide, [{FIXED: 1.0}, last]))
    if function is np.power and _has_matrices(first) and last.keys() == {FIXED} and not _has_matrices(last):
        exponent = last[FIXED]
        if exponent in range(1, _HIGHEST_POWER):
            return functools.reduce(_product, [first] * int(exponent.real))
    if any(map(_has_matrices, operands)):
        return {FIXED: _of_operators(function, operands)}
    return _of_numbers(function, operands)


def _has_matrices(operand: OperatorSum) -> bool:
    return any(isinstance(each, csr_array) for each in operand.values())


def _sum(left: OperatorSum, right: OperatorSum) -> OperatorSum:
    total = dict(left)
    for coefficient, operand in right.items():
        pair = [total.get(coefficient, 0.0), operand]
        sizes = [each.shape[0] for each in pair if isinstance(each, csr_array)]
        if coefficient in total and sizes:
            pair = [as_matrix_of(each, sizes[0]) for each in pair]
        total[coefficient] = pair[0] + pair[1] if coefficient in total else operand
    if len(total) > _MOST_TERMS:
        raise ValueError(f"has more than {_MOST_TERMS} terms with different coefficients. Simplify it.")
    return total


def _product(left: OperatorSum, right: OperatorSum) -> OperatorSum:
    total: OperatorSum = {}
    for (first, one), (second, other) in itertools.product(left.items(), right.items()):
        operand = one @ other if isinstance(one, csr_array) and isinstance(other, csr_array) else one * other
        if isinstance(operand, csr_array) and operand.nnz > _MOST_ENTRIES:
            raise ValueError(f"has a product with over {_MOST_ENTRIES:,} entries that are not 0. Simplify it.")
        coefficient = (*first, *second, (np.multiply, 2)) if first and second else first or second
        total = _sum(total, {coefficient: operand})
    return total


def _of_numbers(function: Callable[..., Any], operands: list[OperatorSum]) -> OperatorSum:
    if all(operand.keys() == {FIXED} for operand in operands):
        numbers = [operand[FIXED] if operand[FIXED].imag else operand[FIXED].real for operand in operands]
        return {FIXED: complex(_called(function, numbers))}
    real, imaginary = ([_part(operand, side) for operand in operands] for side in (np.real, np.imag))
    if not any(imaginary):
        program = [instruction for part in real for instruction in part or (0.0,)]
        return {(*program, (function, len(operands))): 1.0}
    if function is not np.exp:
        raise ValueError("gives a complex formula of the controls or the time to a function. Only exp takes one.")
    size: OperatorSum = {(*real[0], (np.exp, 1)): 1.0} if real[0] else {FIXED: 1.0}
    return _product(size, {(*imaginary[0], (np.cos, 1)): 1.0, (*imaginary[0], (np.sin, 1)): 1j})


def _part(operand: OperatorSum, side: Callable[[Any], Any]) -> Coefficient:
    """The real or the imaginary part of a sum without matrices, as one program. It is empty if that part is 0."""
    program: Coefficient = ()
    for coefficient, number in operand.items():
        if not (factor := float(side(number))):
            continue
        term: Coefficient = (factor, *coefficient, (np.multiply, 2)) if coefficient else (factor,)
        term = coefficient if coefficient and factor == 1 else term
        program = (*program, *term, (np.add, 2)) if program else term
    return program


def _called(function: Callable[..., Any], arguments: list[Any]) -> Any:
    is_complex = any(map(np.iscomplexobj, arguments))
    if is_complex and (function in WITH_CORNERS - {np.abs} or isinstance(function, functools.partial)):
        raise ValueError("gives a complex number to a comparison, or to a function such as max. Give those real ones.")
    return function(*arguments)


def _of_operators(function: Callable[..., Any], operands: list[OperatorSum]) -> csr_array:
    """A function of an operator acts on its eigenvalues."""
    if any(operand.keys() != {FIXED} for operand in operands):
        raise ValueError(
            "has a control or the time together with an operator inside a function, a quotient or a power. They may "
            "only multiply operators, so expand it, as in cos(a + b) = cos(a) cos(b) − sin(a) sin(b)."
        )
    given = [tidied(each) if isinstance(each := operand[FIXED], csr_array) else each for operand in operands]
    given = [each if isinstance(each, csr_array) or each.imag else each.real for each in given]
    matrices = [each for each in given if isinstance(each, csr_array)]
    if all(map(has_only_a_diagonal, matrices)):
        diagonals = [each.diagonal() if isinstance(each, csr_array) else each for each in given]
        return csr_array(sparse.diags_array(_called(function, diagonals)))
    matrix = matrices[0]
    if len(matrices) > 1 or not (function is np.exp or is_hermitian(matrix)):
        raise ValueError("has a function of an operator that is not Hermitian, or of two that are not diagonal.")
    if matrix.shape[0] > _MOST_LEVELS_OF_A_FUNCTION:
        raise ValueError(
            f"has a function of an operator that is not diagonal, which takes at most {_MOST_LEVELS_OF_A_FUNCTION:,} "
            "levels. Expand it in powers."
        )
    if function is np.exp:
        dense = scipy.linalg.expm(matrix.toarray())
    else:
        eigenvalues, basis = np.linalg.eigh(matrix.toarray())
        mapped = _called(function, [eigenvalues if each is matrix else each for each in given])
        dense = (basis * mapped) @ basis.conj().T
    return csr_array(np.where(np.abs(dense) <= 1e-15 * np.abs(dense).max(), 0, dense))
