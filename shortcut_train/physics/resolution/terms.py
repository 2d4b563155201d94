"""A formula as a sum of terms, so that a search for the features of one coordinate can leave most of them out."""

from collections.abc import Collection
from typing import Any

import numpy as np

from shortcut_train.physics.problem.formula import Formula, formula_of

_SIGNS = {np.add: (1, 1), np.subtract: (1, -1), np.negative: (-1,), np.positive: (1,)}


def terms_of(formula: Formula) -> list[Formula]:
    """Each with its sign."""
    stack: list[tuple[int, list[tuple[int, slice]]]] = []  # where each value's program begins, and its signed terms
    for end, instruction in enumerate(formula.program, start=1):
        function, count = instruction if isinstance(instruction, tuple) else (None, 0)
        operands = [stack.pop() for _ in range(count)][::-1]
        begin = operands[0][0] if operands else end - 1
        terms = [(1, slice(begin, end))]
        if isinstance(function, np.ufunc) and function in _SIGNS:
            signed = zip(_SIGNS[function], operands, strict=True)
            terms = [(outer * sign, span) for outer, (_, inner) in signed for sign, span in inner]
        stack.append((begin, terms))
    return [formula_of(formula.program[span] + ((np.negative, 1),) * (sign < 0)) for sign, span in stack[0][1]]


def terms_with(formula: Formula, names: Collection[str]) -> Formula:
    """The sum of those terms that have any of the `names`."""
    program: list[Any] = [0.0]
    for term in terms_of(formula):
        if not term.names.isdisjoint(names):
            program += [*term.program, (np.add, 2)]
    return formula_of(program)


def minus_logarithm(density: Formula) -> Formula:
    """Of its absolute value. It is a sum as far as the density is a product, and an exponential's is its exponent."""
    calls = list(density.calls())
    function, operands = calls[-1] if calls else (None, [])
    if function is np.exp:
        return formula_of([*operands[0].program, (np.negative, 1)])
    if function in (np.multiply, np.divide):
        first, second = (minus_logarithm(operand).program for operand in operands)
        return formula_of([*first, *second, (np.add if function is np.multiply else np.subtract, 2)])
    return formula_of([*density.program, (np.abs, 1), (np.log, 1), (np.negative, 1)])
