"""The energies of a network's states: E = fixed + Σ coefficient × column + a rest that does not split so."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.systems.markov.network.formulas import Indexed, StateExpression
from shortcut_train.physics.systems.markov.network.labels import levels_of


@dataclass(frozen=True, eq=False)
class Energy:
    """Of some states; or, once `between` has been taken, what some jumps release."""

    coefficients: list[Expression]
    columns: Array  # (1 + coefficients, rows): the fixed part comes first
    rest: StateExpression | None = None
    rest_rows: tuple[tuple[float, Array], ...] = ()  # the rest's rows for each of these, with the sign on them

    @classmethod
    def of(cls, fixed: Array, terms: list[tuple[Expression, Array]], rest: Indexed | None) -> Self:
        columns = np.array([fixed, *(column for _, column in terms)])
        whole = cls([coefficient for coefficient, _ in terms], columns)
        return whole if rest is None else replace(whole, rest=rest.expression, rest_rows=((1.0, rest.row_of),))

    @property
    def formulas(self) -> list[Expression]:
        return [*self.coefficients, *([self.rest] if self.rest else [])]

    def at(self, points: Array) -> Array:
        """(..., rows), for `points` (..., p)."""
        factors = np.ones((*points.shape[:-1], len(self.columns)))
        for number, coefficient in enumerate(self.coefficients, 1):
            factors[..., number] = coefficient(points)
        energies = np.einsum("...k,kr->...r", factors, self.columns)
        if self.rest:
            rests = np.broadcast_to(self.rest.in_each_row(points), (*points.shape[:-1], self.rest.rows))
            energies += sum(sign * rests[..., rows] for sign, rows in self.rest_rows)
        return energies

    def of_states(self, numbers: Array) -> Self:
        rest_rows = tuple((sign, rows[numbers]) for sign, rows in self.rest_rows)
        return replace(self, columns=self.columns[:, numbers], rest_rows=rest_rows)

    def between(self, source: Array, target: Array) -> Self:
        """E_source − E_target."""
        rest_rows = tuple(part for _, rows in self.rest_rows for part in ((1.0, rows[source]), (-1.0, rows[target])))
        return replace(self, columns=self.columns[:, source] - self.columns[:, target], rest_rows=rest_rows)

    def levels_of_states(self) -> Iterator[Array]:
        """Columns of integers. States that agree in all of them have the same energy at every point."""
        yield from map(levels_of, self.columns)
        yield from (rows for _, rows in self.rest_rows)

    def levels_of_jumps(self, source: Array, target: Array) -> Iterator[Array]:
        """Likewise for the energy that these jumps release."""
        yield from (levels_of(column[source] - column[target], column) for column in self.columns)
        yield from (rows[numbers] for _, rows in self.rest_rows for numbers in (source, target))
