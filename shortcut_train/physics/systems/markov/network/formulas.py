"""Formulas of a network's variables, as the rest of the package takes them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.formula import Formula, formula_of
from shortcut_train.physics.problem.indexed import INDEX, Expanded, expand
from shortcut_train.physics.problem.large_operators import LARGEST_NUMBER
from shortcut_train.physics.problem.scope import Expression, Sign
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.markov.network.labels import labels_of, levels_of
from shortcut_train.physics.systems.markov.network.sites import reading
from shortcut_train.physics.systems.markov.network.states import Links, States
from shortcut_train.physics.systems.markov.network.terms import Column, Program, Splitter, Terms

_NUMBERS_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False, kw_only=True)
class StateExpression(Expression):
    """A formula of the controls and of some `columns`, whose rows stand for states or links."""

    program: Formula
    columns: Mapping[str, Array] = field(default_factory=dict)
    describe: Callable[[int], str] = str  # the state of a row

    @cached_property
    def formula(self) -> Formula:
        return self.program

    @property
    def names(self) -> frozenset[str]:
        return self.program.names

    @property
    def rows(self) -> int:
        return max(map(len, self.columns.values()), default=1)

    def on_rows(self, rows: Array) -> Self:
        if not self.columns:
            return self
        columns = {name: column[rows] for name, column in self.columns.items()}
        return replace(self, columns=columns, describe=lambda row: self.describe(int(rows[row])))

    def in_each_row(self, points: Array, local: Array | float = 0.0) -> Array:
        """For `points` (..., p). The result broadcasts to (..., rows), as `local` does."""
        changing = self.scope.named(points[..., None, :]) | ({self.local: np.asarray(local)} if self.local else {})
        values = self.program({**self.scope.constants, **changing, **self.columns})
        is_fine = (values >= (0 if self.sign else -LARGEST_NUMBER)) & (values <= LARGEST_NUMBER)
        if is_fine.all():
            return values
        bad = np.unravel_index(is_fine.argmin(), values.shape)
        used = sorted(self.names & changing.keys())
        where = [f"{name} = {np.broadcast_to(changing[name], values.shape)[bad]:.6g}" for name in used]
        where += [self.describe(int(bad[-1]))] if self.columns else []
        place = f" at {', '.join(where)}" if where else ""
        raise BadKey(self.key, f"is {values[bad]:.6g}{place}. It must be finite{self.sign}: mend the formula.")

    def __call__(self, controls: Array, local: Array | float = 0.0, matters: Array | bool = True) -> Array | float:
        """The value of the largest size among the rows. That is enough for scales, and to tell whether all are 0."""
        points = controls.reshape(-1, controls.shape[-1])
        largest = np.empty(len(points))
        stride = max(1, _NUMBERS_AT_ONCE // self.rows)
        for begin in range(0, len(points), stride):
            some = points[begin : begin + stride]
            values = np.broadcast_to(self.in_each_row(some, local), (len(some), self.rows))
            largest[begin : begin + stride] = values[np.arange(len(some)), np.abs(values).argmax(axis=1)]
        return largest.reshape(controls.shape[:-1])


class Indexed(NamedTuple):
    """A formula on as few rows as differ, and which of those each state or link has."""

    expression: StateExpression
    row_of: Array


class Rows:
    """The states of a network, or a bath's links, as the rows on which a formula of the variables is computed."""

    def __init__(self, states: States, links: Links | None = None, *, has_index: bool = False) -> None:
        """A link has the values of the state from which it sets out."""
        self._states = states
        self._links = links
        self._names = states.sites.names(has_index=has_index)
        self.scope = states.sites.scope
        self.count = states.count if links is None else len(links.source)

    def describe(self, row: int) -> str:
        if self._links is None:
            return self._states.describe(row)
        index = f" and {INDEX} = {self._links.position[row]}" if self._names.has_index else ""
        return self._states.describe(self._links.source[row]) + index

    def expanded(self, key: str, text: str, *, local: str | None = None, controls: bool = True) -> Expanded:
        """Without `controls`, the formula must not change in time."""
        with reading(key):
            expanded = expand(text, self._names)
        own = {*expanded.elements, *([INDEX] if self._names.has_index else [])}
        others = Formula(expanded.formula.names - own, ())
        variables = tuple(self._names.counts)
        named = StateExpression(key, text, self.scope, local=local, variables=variables, program=others)
        named.check_names(controls=controls)
        return expanded

    def column_of(self, expanded: Expanded, name: str) -> Column | None:
        """The values of one of a formula's names; None if it changes during a protocol."""
        links = self._links
        numbers = slice(None) if links is None else links.source
        if element := expanded.elements.get(name):
            indices = links.position if links is not None and INDEX in element.subscript.names else 0.0
            return self._states.values_of(element.name, element.positions(self._names, indices), numbers)
        if name in self._names.counts:
            return self._states.values_of(name, 0, numbers)
        if name == INDEX and self._names.has_index and links is not None:
            return links.position.astype(float)
        return self.scope.constants.get(name)

    def split(self, key: str, expanded: Expanded) -> tuple[Terms, Splitter]:
        splitter = Splitter(key, lambda name: self.column_of(expanded, name), self.count)
        with reading(key):
            return splitter.split(expanded.formula), splitter

    def finite(self, key: str, column: Column) -> Array:
        """(rows,)."""
        values = np.broadcast_to(column, self.count).astype(float)
        is_finite = np.abs(values) <= LARGEST_NUMBER
        if not is_finite.all():
            row = int(is_finite.argmin())
            raise BadKey(key, f"is {values[row]:.6g} at {self.describe(row)}. It must be finite: mend the formula.")
        return values

    def fixed(self, key: str, text: str) -> Array:
        """(rows,): the values of a formula that must not change in time."""
        terms, _ = self.split(key, self.expanded(key, text, controls=False))
        return self.finite(key, terms.fixed_part)

    def indexed(self, like: Expression, program: Program, splitter: Splitter) -> Indexed:
        """The `program` has the names of the `splitter`'s columns. The rest is `like` that expression."""
        formula = formula_of(program)
        columns = {name: column for name, column in splitter.named.items() if name in formula.names}
        labels = labels_of((levels_of(np.nan_to_num(column)) for column in columns.values()), self.count)
        expression = StateExpression(
            like.key,
            like.given,
            self.scope,
            like.sign,
            like.local,
            tuple(columns),
            program=formula,
            columns=columns,
            describe=self.describe,
        )
        return Indexed(expression.on_rows(labels.example), labels.of_row)

    def are_always_zero(self, key: str, given: float | str, local: str) -> Array:
        """(rows,): where each term of a formula has the factor 0, whatever the controls are."""
        terms, _ = self.split(key, self.expanded(key, str(given), local=local))
        are_zero = np.full(self.count, not terms.rest)
        for column in terms.columns.values():
            are_zero &= column == 0
        return are_zero

    def changing(self, key: str, given: float | str, sign: Sign = "", local: str | None = None) -> Indexed:
        """A formula that may have the variables, the controls and the time."""
        terms, splitter = self.split(key, self.expanded(key, str(given), local=local))
        return self.indexed(Expression(key, given, self.scope, sign, local), splitter.as_program(terms), splitter)
