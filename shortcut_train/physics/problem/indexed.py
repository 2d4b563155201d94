"""Formulas with indices and sums, such as `sum(s[i] * s[i + 1] for i in range(N))`.

Each sum is written out while the text is read, so the result is an ordinary formula with names such as `s[3]`.
"""

import contextlib
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shortcut_train.errors import suggestion
from shortcut_train.physics.problem.formula import NAME, Formula, Parser, formula_of, plainly_typed
from shortcut_train.physics.text import as_defined

INDEX = "i"  # the one index that may stand outside a sum, where a key holds for each of its values
MOST_TERMS = 100_000  # numbers and names, once the sums are written out
_MOST_CHARACTERS = 200_000
_ROUNDING = 1e-9
_SUM = "Write a sum as in sum(s[i] for i in range(N))."

_Tokens = list[re.Match[str]]  # the next one is last


@dataclass(frozen=True)
class Names:
    """What such a formula may use."""

    counts: Mapping[str, int | None]  # of each variable, or None if it has no index
    parameters: Mapping[str, float]
    others: frozenset[str] = frozenset()  # such as the controls
    has_index: bool = False  # whether INDEX may stand outside a sum

    @property
    def defined(self) -> frozenset[str]:
        return frozenset([*self.counts, *self.parameters, *self.others])


class Element(NamedTuple):
    """One of the variables that share a `name`. Its `subscript` is a formula of INDEX and the parameters."""

    name: str
    subscript: Formula

    def positions(self, names: Names, indices: np.ndarray | float) -> np.ndarray:
        """Which of them it is, for each of these values of INDEX."""
        values = self.subscript({"pi": math.pi, **names.parameters, INDEX: indices})
        whole = whole_numbers(values, f"an index of {self.name}")
        return np.broadcast_to(whole % (names.counts[self.name] or 1), np.shape(indices))


class Expanded(NamedTuple):
    formula: Formula
    elements: dict[str, Element]  # what each of its indexed names stands for


def expand(text: str, names: Names) -> Expanded:
    """Raises ValueError with a cause that reads on from the key."""
    parser = _parser(text, names)
    return Expanded(formula_of(parser.whole()), parser.elements)


def read_range(text: str, names: Names) -> range:
    """The values of text such as `range(1, N)`."""
    return _parser(text, names).whole_range()


def check_length(text: str) -> None:
    if len(text) > _MOST_CHARACTERS:
        raise ValueError(f"is longer than {_MOST_CHARACTERS:,} characters. Shorten it with sums.")


def _parser(text: str, names: Names) -> "IndexedParser":
    check_length(text)
    return IndexedParser(plainly_typed(text, names.defined), names)


def whole_numbers(values: np.ndarray, what: str) -> np.ndarray:
    rounded = np.round(values)
    with np.errstate(invalid="ignore"):
        is_whole = (np.abs(values - rounded) <= _ROUNDING) & (np.abs(values) < 2.0**53)
    if not is_whole.all():
        wrong = np.ravel(values)[np.argmin(is_whole)]
        raise ValueError(f"has {what} that is {wrong:.6g}, and no integer. Round it down with floor(…), or mend it.")
    return rounded.astype(np.int64)


class IndexedParser(Parser):
    def __init__(self, text: str, names: Names) -> None:
        super().__init__(text, names.defined)
        self._names = names
        self._bound: dict[str, int] = {}  # the present value of each enclosing sum's index
        self._terms = 0
        self.elements: dict[str, Element] = {}

    def whole_range(self) -> range:
        values = self._range()
        self._expect_the_end("Nothing may follow the range.")
        return values

    def _fault(self, advice: str) -> ValueError:
        if self._next == "%":
            advice = "Write mod(a, b) for a % b. An index wraps round by itself."
        elif self._next == "/":
            advice = "Write floor(a / b) for a // b."
        elif self._next == "if":
            advice = "Multiply the term by the condition instead, as in (i < j) * s[i] * s[j]."
        return super()._fault(advice)

    def _expect_the_end(self, advice: str) -> None:
        if self._next:
            raise self._fault(advice)

    def _after_next(self) -> str:
        return self._tokens[-2][0] if len(self._tokens) > 1 else ""

    def _count_a_term(self) -> None:
        self._terms += 1
        if self._terms > MOST_TERMS:
            raise ValueError(
                f"has more than {MOST_TERMS:,} terms once its sums are written out. Shorten their ranges, or write "
                "a double sum as the square of a single one."
            )

    def _atom(self) -> None:
        self._count_a_term()
        name = as_defined(self._next, self._defined)
        after = self._after_next()
        if self._next in self._bound:
            self._program.append(float(self._bound[self._take()]))
        elif after == "[" and NAME.fullmatch(name):
            self._element(name)
        elif self._names.counts.get(name):
            raise self._fault(f"{name} has a count, so write one of them, as in {name}[0], or a sum over them.")
        else:
            super()._atom()

    def _element(self, name: str) -> None:
        count = self._names.counts.get(name)
        if not count:
            indexed = [variable for variable, count in self._names.counts.items() if count]
            advice = "Give it one." if name in self._names.counts else suggestion(name, indexed) if indexed else ""
            raise ValueError(f"has {name[:40]}[…], but {name[:40]} is no variable with a count. {advice}".strip())
        self._take()
        self._take()
        element = Element(name, self._constant("an index", may_have_the_index=self._names.has_index))
        self._expect("]", "An index is one number, so close it with ]. On a lattice, number the sites row by row.")
        if INDEX in element.subscript.names and self._names.has_index:
            label = f"{name}[#{len(self.elements)}]"
        else:
            position = int(element.positions(self._names, 0.0))
            label = f"{name}[{position}]"
            element = Element(name, formula_of([float(position)]))
        self.elements[label] = element
        self._program.append(label)

    def _constant(self, what: str, *, may_have_the_index: bool = False) -> Formula:
        """Reads a formula that must be the same in every state and at every time."""
        begin = len(self._program)
        self._comparison()
        formula = formula_of(self._program[begin:])
        del self._program[begin:]
        allowed = {"pi", *self._names.parameters, *([INDEX] if may_have_the_index else [])}
        if unknown := formula.names - allowed:
            name = min(unknown).partition("[")[0]
            raise ValueError(
                f"has '{name[:40]}' in {what}, which may use only numbers, parameters, and the index of a sum "
                "that encloses it."
            )
        return formula

    def _call(self, name: str) -> None:
        if name != "sum":
            super()._call(name)
            return
        self._take()
        term = self._tokens_before("for")
        loops = self._tokens_before(")")
        self._take()
        self._program.append(0.0)
        self._add_each(term, loops)

    def _tokens_before(self, word: str) -> _Tokens:
        """Takes all up to that `word`, which does not count within further brackets."""
        taken = []
        depth = 0
        while depth or self._next != word:
            depth += (self._next in ("(", "[")) - (self._next in (")", "]"))
            if not self._next or depth < 0:
                raise self._fault(_SUM)
            taken.append(self._tokens.pop())
        if not taken:
            raise self._fault(_SUM)
        return taken[::-1]

    @contextlib.contextmanager
    def _reading(self, tokens: _Tokens) -> Iterator[None]:
        outer = self._tokens
        self._tokens = list(tokens)
        yield
        self._tokens = outer

    def _add_each(self, term: _Tokens, loops: _Tokens) -> None:
        """Adds the `term` for each value of the indices in the `loops`."""
        if not loops:
            with self._reading(term):
                self.whole()
            self._program.append((np.add, 2))
            return
        with self._reading(loops):
            index, values = self._loop()
            inner_loops = self._tokens
        outer = self._bound
        for value in values:
            self._count_a_term()
            self._bound = outer | {index: value}
            self._add_each(term, inner_loops)
        self._bound = outer

    def _loop(self) -> tuple[str, range]:
        self._expect("for", _SUM)
        if not NAME.fullmatch(self._next):
            raise self._fault(_SUM)
        if self._next in self._names.counts or self._next in self._names.others:
            raise self._fault(f"{self._next} has another meaning, so give the index another name.")
        index = self._take()
        self._expect("in", _SUM)
        return index, self._range()

    def _range(self) -> range:
        advice = "Write range(n) or range(a, b)."
        self._expect("range", advice)
        self._expect("(", advice)
        limits = [self._limit()]
        while self._next == "," and len(limits) < 3:
            self._take()
            limits.append(self._limit())
        self._expect(")", advice)
        if limits[2:] == [0]:
            raise ValueError("has a range with the step 0. Give another step.")
        return range(*limits)

    def _limit(self) -> int:
        formula = self._constant("a range")
        return int(whole_numbers(formula({"pi": math.pi, **self._names.parameters}), "a limit of a range"))
