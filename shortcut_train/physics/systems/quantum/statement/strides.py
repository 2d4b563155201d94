"""By how many levels a formula of operators moves one subsystem at once, as a³ moves an oscillator by three.

That is read from the formula and not from its matrix, in which a cut-off may have removed such a move.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from shortcut_train.physics.problem.formula import Instruction
from shortcut_train.physics.systems.quantum.statement.parser import Leaf, dag


class _Moves(NamedTuple):
    """The least and the greatest change of the level. A number has its `value` too, since it may be an exponent."""

    least: int = 0
    greatest: int = 0
    value: float | None = None


def stride_of(
    program: Sequence[Instruction], leaves: Mapping[str, Leaf], constants: Mapping[str, float], sites: Collection[int]
) -> int:
    """The largest move of any of these `sites`."""
    strides = []
    for site in sites:
        stack: list[_Moves] = []
        for instruction in program:
            if isinstance(instruction, tuple):
                function, count = instruction
                stack[-count:] = [_applied(function, stack[-count:])]
            elif not isinstance(instruction, str):
                stack.append(_Moves(value=instruction))
            elif instruction in leaves and leaves[instruction].site == site:
                entries = leaves[instruction].matrix.tocoo()
                stack.append(_Moves(int(min(entries.row - entries.col)), int(max(entries.row - entries.col))))
            else:
                stack.append(_Moves(value=constants.get(instruction)))
        strides += [-stack[0].least, stack[0].greatest]
    return max(strides)


def _applied(function: Callable[..., Any], operands: list[_Moves]) -> _Moves:
    first, last = operands[0], operands[-1]
    if all(operand.value is not None for operand in operands):
        with np.errstate(all="ignore"):
            return _Moves(value=float(function(*(operand.value for operand in operands))))
    if function is dag:
        return _Moves(-first.greatest, -first.least)
    if function is np.multiply:
        return _Moves(first.least + last.least, first.greatest + last.greatest)
    if function is np.power and last.value is not None and last.value >= 1:
        return _Moves(round(last.value) * first.least, round(last.value) * first.greatest)
    return _Moves(min(first.least, last.least), max(first.greatest, last.greatest))
