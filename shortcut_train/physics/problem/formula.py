"""Formulas as users write them. Text is read by a fixed grammar into NumPy's functions, and is never run."""

import contextlib
import functools
import itertools
import math
import re
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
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
_WORD = re.compile(r"[\w⁺⁻]+")
NAME = re.compile(r"[^\W\d]\w*")
IMAGINARY_UNIT = "1j"  # its name in the program of a complex formula, which no name of a user's can equal
NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_TOKEN = re.compile(rf"{NUMBER.pattern}|{NAME.pattern}|\*\*|[<>=!]=|\S")
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})
_SUPERSCRIPTS = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_LOWERED = str.maketrans("⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "+-0123456789")
_INDICES = re.compile(r"\w\s*\[|\bsum\s*\(")
_OPERATORS = re.compile(r"(?:[^\W\d]\w*|\])\s*\.\s*[^\W\d]")  # as in cavity.a and q[0].z
_MODULE = re.compile(r"(?:np|numpy|math|scipy|sp)(?:\.special)?\.(\w+)")

# A number or a name to put on the stack, or a function and how many values it takes off.
Instruction = float | str | tuple[Callable[..., Any], int]


@dataclass(frozen=True)
class Formula:
    """A parsed formula: the `names` that it uses, and a `program` in postfix order for a stack machine."""

    names: frozenset[str]
    program: tuple[Instruction, ...]

    def __call__(self, values: Mapping[str, Array | float]) -> Array:
        """Evaluate the formula as floats, by IEEE rules. The `values` of its names must broadcast together."""
        return np.asarray(self.evaluate(values), dtype=float)

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """Evaluate the formula on any `values` that NumPy's functions take, without converting the result."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for instruction in self.program:
                if isinstance(instruction, tuple):
                    function, count = instruction
                    stack[-count:] = [function(*stack[-count:])]
                elif isinstance(instruction, str):
                    stack.append(values[instruction])
                else:
                    stack.append(instruction)
        return stack[0]

    def is_smooth_in(self, names: Container[str]) -> bool:
        """False if any of `names` enters a comparison, or a function with corners such as abs."""
        varies: list[bool] = []  # for each value on the stack, whether it depends on `names`
        for instruction in self.program:
            if not isinstance(instruction, tuple):
                varies.append(isinstance(instruction, str) and instruction in names)
                continue
            function, count = instruction
            varies[-count:] = [any(varies[-count:])]
            is_comparison = isinstance(function, functools.partial)
            if varies[-1] and (function in WITH_CORNERS or is_comparison):
                return False
        return True

    def calls(self) -> Iterator[tuple[Callable[..., Any], list["Formula"]]]:
        """Each function that the formula applies, with the formulas of its arguments. Inner calls come first."""
        starts: list[int] = []  # for each value on the stack, where its instructions begin
        for place, instruction in enumerate(self.program):
            if not isinstance(instruction, tuple):
                starts.append(place)
                continue
            function, count = instruction
            edges = [*starts[-count:], place]
            starts[-count:] = edges[:1]
            yield function, [formula_of(self.program[first:last]) for first, last in itertools.pairwise(edges)]


def formula_of(program: Sequence[Instruction]) -> Formula:
    return Formula(frozenset(item for item in program if isinstance(item, str)), tuple(program))


@functools.lru_cache(maxsize=1024)
def parse(text: str, defined: frozenset[str] | None = None) -> Formula:
    """Read a formula. `defined` are the problem's own names, where they are known.

    Raises ValueError with a cause that reads on from the key.
    """
    return _parsed(Parser, text, defined, MAX_LENGTH)


@functools.lru_cache(maxsize=1024)
def parse_complex(text: str, defined: frozenset[str] | None = None, most_characters: int = MAX_LENGTH) -> Formula:
    """Read a formula that may have imaginary numbers such as 0.5j. Its names then include IMAGINARY_UNIT."""
    return _parsed(_ComplexParser, text, defined, most_characters)


def _parsed(parser: type["Parser"], text: str, defined: frozenset[str] | None, most_characters: int) -> Formula:
    if len(text) > most_characters:
        raise ValueError(f"is longer than {most_characters} characters. Shorten it.")
    return formula_of(parser(plainly_typed(text, defined), defined or frozenset()).whole())


def plainly_typed(text: str, defined: frozenset[str] | None) -> str:
    """With the signs and the exponents of typeset text as a keyboard has them."""
    return _with_exponents(text.translate(_TYPESET), defined)


def reads_as_a_formula(text: str) -> bool:
    """As far as that can be told without the problem's variables."""
    with contextlib.suppress(ValueError):
        return has_indices(text) or has_operators(text) or bool(parse(text).names)
    return False


def has_indices(text: str) -> bool:
    """Whether it has an index or a sum, so that it can be read only once the problem's variables are known."""
    return bool(_INDICES.search(text))


def has_operators(text: str) -> bool:
    """Whether it has an operator of a subsystem, so that it can be read only once those are known."""
    return bool(_OPERATORS.search(text))


# The keys whose values are prose, and not formulas.
_PROSE_KEYS = ("name", "label", "unit", "time_label", "time_unit", "objective_label", "objective_unit")


def names_in(data: Any, defined: frozenset[str]) -> Iterator[str]:
    """The names that the formulas in `data` use. `data` is nested lists and mappings, as a problem's file gives."""
    if isinstance(data, Mapping):
        data = [value for key, value in data.items() if not (key in _PROSE_KEYS and isinstance(value, str))]
    if isinstance(data, list):
        for item in data:
            yield from names_in(item, defined)
    elif isinstance(data, str) and (has_indices(data) or has_operators(data)):
        yield from (as_defined(name, defined) for name in NAME.findall(plainly_typed(data, defined)))
    elif isinstance(data, str):
        with contextlib.suppress(ValueError):  # Pauli words are no formulas
            yield from parse_complex(data, defined).names


def _with_exponents(text: str, defined: frozenset[str] | None) -> str:
    """Each run of superscripts becomes one exponent, unless it is part of a name such as ¹H. ² and ³ never are."""

    def rewritten(match: re.Match[str]) -> str:
        word = match[0]
        follows_bracket = text[: match.start()].endswith(")")
        may_be_name = NAME.fullmatch(word) and "²" not in word and "³" not in word and not follows_bracket
        if may_be_name and (defined is None or word in defined):
            return word
        return _SUPERSCRIPTS.sub(lambda run: f"^({run[0].translate(_LOWERED)})", word)

    return _WORD.sub(rewritten, text)


def text_of(program: Sequence[Instruction]) -> str:
    """Text that `parse` reads as an equal formula."""
    stack: list[str] = []
    for instruction in program:
        if not isinstance(instruction, tuple):
            stack.append(instruction if isinstance(instruction, str) else f"({float(instruction)!r})")
            continue
        function, count = instruction
        stack[-count:] = [_call_as_text(function, stack[-count:])]
    return stack[0]


def _call_as_text(function: Callable[..., Any], arguments: list[str]) -> str:
    operators: dict[str, Any] = {**_SUMS, **_PRODUCTS, **_COMPARISONS, "^": np.power}
    signs = {operator: sign for sign, operator in operators.items()}
    if function in (np.negative, np.positive):
        return f"(-{arguments[0]})" if function is np.negative else arguments[0]
    between = function.args[0] if isinstance(function, functools.partial) else (function,)
    if between[0] in signs:
        later = "".join(f" {signs[sign]} {argument}" for sign, argument in zip(between, arguments[1:], strict=True))
        return f"({arguments[0]}{later})"
    name = next(name for name, (known, _) in FUNCTIONS.items() if known is function)
    return f"{name}({', '.join(arguments)})"


def _all_hold(comparisons: tuple[np.ufunc, ...], *values: Array) -> Array:
    """A chain of comparisons such as 0 < x < 1: 1 where all hold, and else 0.

    What is not a number stays so, and is not taken for false.
    """
    links = zip(comparisons, values, values[1:], strict=False)
    holds = math.prod(compare(left, right) * 1.0 for compare, left, right in links)
    any_nan = functools.reduce(np.logical_or, map(np.isnan, values))
    return np.where(any_nan, np.nan, holds)


@functools.cache
def _chain_of(comparisons: tuple[np.ufunc, ...]) -> Callable[..., Array]:
    """It is made once, so that formulas which read the same are equal."""
    return functools.partial(_all_hold, comparisons)


class Parser:
    """Recursive descent. Each method reads what it is named after, and appends the instructions that compute it."""

    def __init__(self, text: str, defined: frozenset[str]) -> None:
        self._text = text
        self._tokens = list(_TOKEN.finditer(text))[::-1]  # the next one is last
        self._defined = defined
        self._program: list[Instruction] = []
        self._depth = 0

    def whole(self) -> list[Instruction]:
        self._comparison()
        if self._next:
            if self._next == "(" or NAME.match(self._next) or NUMBER.match(self._next):
                raise self._fault("Write * between factors.")
            if self._next == "[":
                raise self._fault(
                    "An index cannot stand here. The mean of a variable needs an `observable` or `final`."
                )
            raise self._fault("An operator such as + or * must come there.")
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
        rest = self._text[self._tokens[-1].start() :]
        return ValueError(f"cannot be read from {rest[:30]!r} on. {advice}")

    def _comparison(self) -> None:
        self._sum()
        comparisons = []
        while self._next in _COMPARISONS:
            comparisons.append(_COMPARISONS[self._take()])
            self._sum()
        if comparisons:
            self._program.append((_chain_of(tuple(comparisons)), len(comparisons) + 1))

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
        if NUMBER.match(self._next):
            self._program.append(float(self._take()))
        elif NAME.match(self._next):
            if qualified := _MODULE.match(self._text, self._tokens[-1].start()):
                raise self._fault(f"A formula is not Python: write {qualified[1]} in place of {qualified[0]}.")
            name = self._take()
            if self._next == "(":
                self._call(name)
            else:
                name = as_defined(name, self._defined)
                if name == "π" and name not in self._defined:
                    name = "pi"
                self._program.append(name)
        else:
            self._expect("(", "A number, a name or ( must come there.")
            self._comparison()
            self._expect(")", "Close each bracket, and write * between factors.")

    def _call(self, name: str) -> None:
        if name not in FUNCTIONS:
            raise ValueError(f"calls {name[:40]}, which is not a function. {unknown_function(name)}")
        function, arity = FUNCTIONS[name]
        self._take()  # the opening bracket
        self._comparison()
        count = 1
        while self._next == ",":
            self._take()
            self._comparison()
            count += 1
        self._expect(")", "Close each bracket, and write * between factors.")
        fits = {"one": count == 1, "two": count == 2, "two or more": count >= 2}
        if not fits[arity]:
            noun = "argument" if count == 1 else "arguments"
            raise ValueError(f"gives {name} {count} {noun}. It takes {arity}.")
        if count == 1:
            self._program.append((function, 1))
        else:  # min(a, b, c) is min(a, min(b, c))
            self._program += [(function, 2)] * (count - 1)


class _ComplexParser(Parser):
    """i and j are the imaginary unit, unless they are defined names that are not attached to a number as in 2j."""

    def _atom(self) -> None:
        if self._next_is_unit():
            self._take()
            self._program.append(IMAGINARY_UNIT)
        elif NUMBER.match(self._next):
            number = self._tokens.pop()
            self._program.append(float(number[0]))
            is_attached = self._next in ("i", "j") and self._tokens[-1].start() == number.end()
            if is_attached or self._next_is_unit():
                self._take()
                self._program += [IMAGINARY_UNIT, (np.multiply, 2)]
        else:
            super()._atom()

    def _next_is_unit(self) -> bool:
        return self._next in ("i", "j") and self._next not in self._defined
