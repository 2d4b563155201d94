"""Formulas as users write them. Text is read by a fixed grammar into NumPy's functions, and is never run."""

import functools
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from shortcut_train.errors import suggestion
from shortcut_train.physics.arrays import Array

MAX_LENGTH = 2000
MAX_DEPTH = 40

_OF_ONE: dict[str, np.ufunc] = {
    function.__name__: function for function in (np.exp, np.log, np.sqrt, np.sin, np.cos, np.tan)
}
_OF_ONE |= {"sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh, "abs": np.abs, "sign": np.sign}
_OF_SEVERAL = {"min": np.minimum, "max": np.maximum}
FUNCTIONS = (*_OF_ONE, *_OF_SEVERAL)
_SUMS = {"+": np.add, "-": np.subtract}
_PRODUCTS = {"*": np.multiply, "/": np.divide}
_COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|[<>=!]=|\S")
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "²": "^2", "³": "^3"})

# A number or a name to put on the stack, or a function and how many values it takes off.
_Instruction = float | str | tuple[Callable[..., Any], int]


@dataclass(frozen=True)
class Formula:
    names: frozenset[str]
    program: tuple[_Instruction, ...]

    def __call__(self, values: Mapping[str, Array | float]) -> Array:
        """By IEEE rules, on arrays that broadcast together."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for instruction in self.program:
                if isinstance(instruction, tuple):
                    function, count = instruction
                    stack[-count:] = [function(*stack[-count:])]
                else:
                    stack.append(values[instruction] if isinstance(instruction, str) else instruction)
        return np.asarray(stack[0], dtype=float)


@functools.lru_cache(maxsize=1024)
def parse(text: str) -> Formula:
    """Raises ValueError with a cause that reads on from the key."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"is longer than {MAX_LENGTH} characters. Shorten it.")
    program = _Parser(text.translate(_TYPESET)).whole()
    return Formula(frozenset(item for item in program if isinstance(item, str)), tuple(program))


def _all_hold(comparisons: tuple[np.ufunc, ...], *values: Array) -> Array:
    """As 0 < x < 1 is meant. What is not a number stays so, and is not taken for false."""
    holds = math.prod(compare(*pair) * 1.0 for compare, *pair in zip(comparisons, values, values[1:], strict=False))
    return np.where(functools.reduce(np.logical_or, map(np.isnan, values)), np.nan, holds)


class _Parser:
    """Each method reads what it is named after, and appends the instructions that compute it."""

    def __init__(self, text: str) -> None:
        self._text, self._tokens = text, list(_TOKEN.finditer(text))[::-1]
        self._program: list[_Instruction] = []
        self._depth = 0

    def whole(self) -> list[_Instruction]:
        self._comparison()
        if self._next:
            factor = self._next == "(" or NAME.match(self._next) or _NUMBER.match(self._next)
            raise self._fault("Write * between factors." if factor else "An operator such as + or * must come there.")
        return self._program

    @property
    def _next(self) -> str:
        return self._tokens[-1][0] if self._tokens else ""

    def _take(self) -> str:
        return self._tokens.pop()[0]

    def _expect(self, token: str, advice: str) -> None:
        if self._next != token:
            raise self._fault(advice)
        self._take()

    def _fault(self, advice: str) -> ValueError:
        if not self._tokens:
            return ValueError(f"ends too soon. {advice}")
        return ValueError(f"cannot be read from {self._text[self._tokens[-1].start() :][:30]!r} on. {advice}")

    def _comparison(self) -> None:
        self._sum()
        comparisons = []
        while self._next in _COMPARISONS:
            comparisons.append(_COMPARISONS[self._take()])
            self._sum()
        if comparisons:
            self._program.append((functools.partial(_all_hold, tuple(comparisons)), len(comparisons) + 1))

    def _sum(self) -> None:
        self._chain(_SUMS, lambda: self._chain(_PRODUCTS, self._factor))

    def _chain(self, operators: Mapping[str, np.ufunc], operand: Callable[[], None]) -> None:
        operand()
        while self._next in operators:
            operator = operators[self._take()]
            operand()
            self._program.append((operator, 2))

    def _factor(self) -> None:
        """−x² is −(x²), and a power's own exponent may have a sign or be a power."""
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise ValueError(f"is nested more than {MAX_DEPTH} deep. Simplify it.")
        if self._next in _SUMS:
            sign = np.negative if self._take() == "-" else np.positive
            self._factor()
            self._program.append((sign, 1))
        else:
            self._atom()
            if self._next in ("**", "^"):
                self._take()
                self._factor()
                self._program.append((np.power, 2))
        self._depth -= 1

    def _atom(self) -> None:
        if _NUMBER.match(self._next):
            self._program.append(float(self._take()))
        elif NAME.match(self._next):
            name = self._take()
            if self._next == "(":
                self._call(name)
            else:
                self._program.append(name)
        else:
            self._expect("(", "A number, a name or ( must come there.")
            self._comparison()
            self._expect(")", "Close each bracket, and write * between factors.")

    def _call(self, name: str) -> None:
        if name not in FUNCTIONS:
            raise ValueError(f"calls {name[:40]}, which is not a function. {suggestion(name, FUNCTIONS)}")
        count = 0
        while not count or self._next == ",":
            self._take()
            self._comparison()
            count += 1
        self._expect(")", "Close each bracket, and write * between factors.")
        if (count == 1) != (name in _OF_ONE):
            raise ValueError(
                f"gives {name} {count} argument{'s' * (count > 1)}. It takes {'one' if count > 1 else 'two or more'}."
            )
        self._program += [(_OF_ONE[name], 1)] if count == 1 else [(_OF_SEVERAL[name], 2)] * (count - 1)
