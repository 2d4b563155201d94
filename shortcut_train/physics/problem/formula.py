"""Formulas as users write them. Text is read by a fixed grammar into NumPy's functions, and is never run."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.functions import FUNCTIONS, WITH_CORNERS, unknown_function
from shortcut_train.physics.text import as_defined

MAX_LENGTH = 2000
MAX_DEPTH = 40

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
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})
_SUPERSCRIPTS = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_LOWERED = str.maketrans("⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "+-0123456789")
_MODULE = re.compile(r"(?:np|numpy|math|scipy|sp)(?:\.special)?\.(\w+)")

# A number or a name to put on the stack, or a function and how many values it takes off.
_Instruction = float | str | tuple[Callable[..., Any], int]


@dataclass(frozen=True)
class Formula:
    names: frozenset[str]
    program: tuple[_Instruction, ...]

    def __call__(self, values: Mapping[str, Array | float]) -> Array:
        """By IEEE rules, on arrays that broadcast together."""
        return np.asarray(self.evaluate(values), dtype=float)

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """On anything that NumPy's functions take."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for instruction in self.program:
                if isinstance(instruction, tuple):
                    function, count = instruction
                    stack[-count:] = [function(*stack[-count:])]
                else:
                    stack.append(values[instruction] if isinstance(instruction, str) else instruction)
        return stack[0]

    def is_smooth_in(self, names: Container[str]) -> bool:
        varies: list[bool] = []
        for instruction in self.program:
            if not isinstance(instruction, tuple):
                varies.append(isinstance(instruction, str) and instruction in names)
                continue
            function, count = instruction
            varies[-count:] = [any(varies[-count:])]
            if varies[-1] and (function in WITH_CORNERS or isinstance(function, functools.partial)):  # a comparison
                return False
        return True


@functools.lru_cache(maxsize=1024)
def parse(text: str, defined: frozenset[str] | None = None) -> Formula:
    """`defined` are the problem's own names, where they are known.

    Raises ValueError with a cause that reads on from the key.
    """
    if len(text) > MAX_LENGTH:
        raise ValueError(f"is longer than {MAX_LENGTH} characters. Shorten it.")
    program = _Parser(_with_exponents(text.translate(_TYPESET), defined), defined or frozenset()).whole()
    return Formula(frozenset(item for item in program if isinstance(item, str)), tuple(program))


_TEXTS = ("name", *(owner + key for owner in ("", "time_", "objective_") for key in ("label", "unit")))


def names_in(data: Any, defined: frozenset[str]) -> Iterator[str]:
    """In all the formulas among plain data."""
    if isinstance(data, Mapping):
        data = [value for key, value in data.items() if not (key in _TEXTS and isinstance(value, str))]
    if isinstance(data, list):
        for item in data:
            yield from names_in(item, defined)
    elif isinstance(data, str):
        with contextlib.suppress(ValueError):  # Pauli words and complex entries are no formulas
            yield from parse(data, defined).names


def _with_exponents(text: str, defined: frozenset[str] | None) -> str:
    """Each run of superscripts becomes one exponent, unless it is part of a name such as ¹H. ² and ³ never are."""

    def rewritten(word: re.Match[str]) -> str:
        is_name = NAME.fullmatch(word[0]) and not {"²", "³"} & set(word[0]) and not text[: word.start()].endswith(")")
        if is_name and (defined is None or word[0] in defined):
            return word[0]
        return _SUPERSCRIPTS.sub(lambda run: f"^({run[0].translate(_LOWERED)})", word[0])

    return re.sub(r"[\w⁺⁻]+", rewritten, text)


def _all_hold(comparisons: tuple[np.ufunc, ...], *values: Array) -> Array:
    """As 0 < x < 1 is meant. What is not a number stays so, and is not taken for false."""
    holds = math.prod(compare(*pair) * 1.0 for compare, *pair in zip(comparisons, values, values[1:], strict=False))
    return np.where(functools.reduce(np.logical_or, map(np.isnan, values)), np.nan, holds)


class _Parser:
    """Each method reads what it is named after, and appends the instructions that compute it."""

    def __init__(self, text: str, defined: frozenset[str]) -> None:
        self._text = text
        self._tokens = list(_TOKEN.finditer(text))[::-1]
        self._defined = defined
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
            if qualified := _MODULE.match(self._text, self._tokens[-1].start()):
                raise self._fault(f"A formula is not Python: write {qualified[1]} in place of {qualified[0]}.")
            name = self._take()
            if self._next == "(":
                self._call(name)
            else:
                name = as_defined(name, self._defined)
                self._program.append("pi" if name == "π" and name not in self._defined else name)
        else:
            self._expect("(", "A number, a name or ( must come there.")
            self._comparison()
            self._expect(")", "Close each bracket, and write * between factors.")

    def _call(self, name: str) -> None:
        if name not in FUNCTIONS:
            raise ValueError(f"calls {name[:40]}, which is not a function. {unknown_function(name)}")
        count = 0
        function, arguments = FUNCTIONS[name]
        while not count or self._next == ",":
            self._take()
            self._comparison()
            count += 1
        self._expect(")", "Close each bracket, and write * between factors.")
        if {1: "one", 2: "two"}.get(count) != arguments and not (count > 1 and arguments == "two or more"):
            raise ValueError(f"gives {name} {count} argument{'s' * (count > 1)}. It takes {arguments}.")
        self._program += [(function, 1)] if count == 1 else [(function, 2)] * (count - 1)
