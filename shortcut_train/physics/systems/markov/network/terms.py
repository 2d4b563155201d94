"""Splitting a formula into terms, each of which is a formula of the controls times a column of values.

A column has one value for each state, or for each link. So all that depends on the state alone is computed once, and
states with equal columns are known to behave alike.
"""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.formula import Formula, Instruction, formula_of

_MOST_PRODUCTS = 64  # of two sums, which are multiplied out
_MOST_NUMBERS = 10**8  # in all columns
_MOST_OPERATIONS = 10**10

Program = tuple[Instruction, ...]
Column = Array | float
_ONE: Program = ()


@dataclass
class Terms:
    """Σ coefficient × column + `rest`. The rest is what does not split, and has names in place of its columns."""

    columns: dict[Program, Column] = field(default_factory=dict)  # by their coefficients
    rest: Program = ()

    @property
    def is_fixed(self) -> bool:
        """Whether no control and no time acts on it."""
        return not self.rest and self.columns.keys() == {_ONE}

    @property
    def fixed_part(self) -> Column:
        return self.columns.get(_ONE, 0.0)

    @property
    def changing_parts(self) -> list[tuple[Formula, Column]]:
        return [(formula_of(program), column) for program, column in self.columns.items() if program]

    @property
    def is_same_in_all_states(self) -> bool:
        return not self.rest and not any(np.ndim(column) for column in self.columns.values())


class Splitter:
    """It splits one formula. The columns that a rest needs are collected in `named`."""

    def __init__(self, key: str, column_of: Callable[[str], Column | None], rows: int) -> None:
        """`column_of` gives the values of a name, or None for one that changes during a protocol."""
        self._key = key
        self._column_of = column_of
        self._rows = rows
        self.named: dict[str, Array] = {}

    def split(self, formula: Formula) -> Terms:
        """Raises ValueError with a cause that reads on from the key."""
        if len(formula.program) * self._rows > _MOST_OPERATIONS:
            raise ValueError(
                f"has {len(formula.program):,} operations on {self._rows:,} values each, which would take minutes. "
                "Shorten it, for example by writing a double sum as the square of a single one."
            )
        stack: list[Terms] = []
        with np.errstate(all="ignore"):
            for instruction in formula.program:
                if isinstance(instruction, tuple):
                    function, count = instruction
                    stack[-count:] = [self._applied(function, stack[-count:])]
                else:
                    stack.append(self._leaf(instruction))
                if (len(stack[-1].columns) + len(self.named)) * self._rows > _MOST_NUMBERS:
                    raise ValueError("has too many terms with controls in them to be held in memory. Simplify it.")
        return stack[0]

    def as_program(self, terms: Terms) -> Program:
        parts = [self._product(coefficient, column) for coefficient, column in terms.columns.items()]
        return _sum_of([*parts, terms.rest])

    def _product(self, coefficient: Program, column: Column) -> Program:
        if np.ndim(column):
            name = f"{self._key}#{len(self.named)}"
            self.named[name] = np.asarray(column)
            return _product_of(coefficient, (name,))
        return coefficient if coefficient and column == 1 else _product_of(coefficient, (float(column),))

    def _leaf(self, instruction: float | str) -> Terms:
        column = self._column_of(instruction) if isinstance(instruction, str) else instruction
        return Terms({(instruction,): 1.0} if column is None else {_ONE: column})

    def _applied(self, function: Callable[..., Any], operands: list[Terms]) -> Terms:
        if all(operand.is_fixed for operand in operands):
            return Terms({_ONE: function(*(operand.fixed_part for operand in operands))})
        match function, operands:
            case np.positive, [operand]:
                return operand
            case np.negative, [operand]:
                return _negated(operand)
            case np.add, [left, right]:
                return _added(left, right)
            case np.subtract, [left, right]:
                return _added(left, _negated(right))
            case np.multiply, [left, right] if _may_multiply_out(left, right):
                return _multiplied(left, right)
            case np.divide, [left, right] if not left.rest and (right.is_fixed or right.is_same_in_all_states):
                return self._applied(np.multiply, [left, self._reciprocal(right)])
        return self._unsplit(function, operands)

    def _reciprocal(self, terms: Terms) -> Terms:
        if terms.is_fixed:
            return Terms({_ONE: np.divide(1.0, terms.fixed_part)})
        return self._unsplit(np.divide, [Terms({_ONE: 1.0}), terms])

    def _unsplit(self, function: Callable[..., Any], operands: list[Terms]) -> Terms:
        program = (*itertools.chain.from_iterable(map(self.as_program, operands)), (function, len(operands)))
        if all(operand.is_same_in_all_states for operand in operands):
            return Terms({program: 1.0})
        return Terms(rest=program)


def _sum_of(programs: Iterable[Program]) -> Program:
    first, *others = [program for program in programs if program] or [()]
    return (*first, *(instruction for other in others for instruction in (*other, (np.add, 2))))


def _product_of(first: Program, second: Program) -> Program:
    return (*first, *second, (np.multiply, 2)) if first and second else first or second


def _negated(terms: Terms) -> Terms:
    rest: Program = (*terms.rest, (np.negative, 1)) if terms.rest else ()
    return Terms({coefficient: -column for coefficient, column in terms.columns.items()}, rest)


def _added(left: Terms, right: Terms) -> Terms:
    sums = {coefficient: left.columns.get(coefficient, 0.0) + column for coefficient, column in right.columns.items()}
    return Terms(left.columns | sums, _sum_of([left.rest, right.rest]))


def _may_multiply_out(left: Terms, right: Terms) -> bool:
    fewer, more = sorted([len(left.columns), len(right.columns)])
    return not (left.rest or right.rest) and (fewer == 1 or fewer * more <= _MOST_PRODUCTS)


def _multiplied(left: Terms, right: Terms) -> Terms:
    columns: dict[Program, Column] = {}
    for (first, one), (second, other) in itertools.product(left.columns.items(), right.columns.items()):
        coefficient = _product_of(first, second)
        columns[coefficient] = columns.get(coefficient, 0.0) + one * other
    return Terms(columns)
