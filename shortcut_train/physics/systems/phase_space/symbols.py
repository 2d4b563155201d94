"""A problem's formulas of its variables, with their derivatives. Trials that differ only in parameters share them.

The variables z are the coordinates, followed by the momentum of each that has a mass. Arrays of them have the
variables on their first axis, and the batch on their last.
"""

import functools
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.formula import parse
from shortcut_train.physics.problem.scope import CLOCK, Expression, Scope
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.phase_space.opaque import Floor, Remainder, Step, Symbolic
from shortcut_train.physics.systems.phase_space.symbolic import (
    degree,
    in_numpy,
    kept_finite,
    logarithm,
    number,
    summands,
    symbolic,
)

Formulas = tuple[tuple[str, str], ...]  # the name and the formula of each coordinate that has one


class Names(NamedTuple):
    coordinates: tuple[str, ...]
    masses: Formulas
    periods: Formulas
    inputs: tuple[str, ...]  # the entries of a point: the controls, and those of CLOCK
    parameters: tuple[str, ...]


class Functions:
    """Several formulas, computed together."""

    def __init__(self, symbols: "Symbols", expressions: Sequence[Symbolic]) -> None:
        self._input_count = len(symbols.inputs)
        self._count = len(expressions)
        self._function: Callable[..., list[Any]] = in_numpy(symbols.arguments, expressions)

    def __call__(self, states: Array | list[Array], points: Array, scope: Scope) -> Array:
        """The values (formulas, ...) at `states` (variables, ...) and `points` (..., p), whose other axes broadcast."""
        shapes = [states.shape[1:]] if isinstance(states, np.ndarray) else {np.shape(row) for row in states}
        values = np.empty((self._count, *np.broadcast_shapes(*shapes, points.shape[:-1])))
        # A point that has no entries for the clock gets the time 0 and the problem's duration.
        default_clock = [0.0, np.float64(scope.parameters["duration"])]
        inputs = [*np.moveaxis(points, -1, 0), *default_clock][: self._input_count]
        with np.errstate(all="ignore"):
            found = self._function(*states, *inputs, *map(np.float64, scope.parameters.values()))
        for row, value in enumerate(found):
            values[row] = value
        return values


class Symbols:
    """A SymPy symbol for each variable, each entry of a point, and each parameter.

    Formulas see an angle within ±period/2.
    """

    zero = sympy.S.Zero

    def __init__(self, names: Names) -> None:
        count = len(names.coordinates)
        self.variables = sympy.symbols(f"z:{count + len(names.masses)}")
        self.coordinates = self.variables[:count]
        self.momenta = self.variables[count:]
        self.inputs = sympy.symbols(f"u:{len(names.inputs)}")
        self.parameters = sympy.symbols(f"c:{len(names.parameters)}")
        self.arguments = (*self.variables, *self.inputs, *self.parameters)
        self._named = {"pi": number(math.pi)}
        self._named.update(zip(names.parameters, self.parameters, strict=True))
        self._named.update(zip(names.inputs, self.inputs, strict=True))
        self._named.update(zip(names.coordinates, self.coordinates, strict=True))
        self._expressions: dict[str, Symbolic] = {}
        self._functions: dict[tuple[Any, ...], Functions] = {}
        for name, text in names.periods:
            period = self._of_text(f"coordinates.{name}.period", text)
            self._named[name] -= period * Floor(self._named[name] / period + sympy.S.Half)
        for (name, mass), momentum in zip(names.masses, self.momenta, strict=True):
            self._named[f"{name}_dot"] = momentum / self._of_text(f"coordinates.{name}.mass", mass)

    def of(self, formula: Expression) -> Symbolic:
        return self._of_text(formula.key, str(formula.given))

    def _of_text(self, key: str, text: str) -> Symbolic:
        if text not in self._expressions:
            try:
                self._expressions[text] = symbolic(parse(text, frozenset(self._named)), self._named)
            except ValueError as error:
                raise BadKey(key, str(error)) from None
        return self._expressions[text]

    def degree(self, formula: Expression) -> float:
        return self.degree_of(self.of(formula))

    def degree_of(self, expression: Symbolic) -> float:
        return degree(expression, self.variables)

    def logarithm_of(self, density: Expression) -> Symbolic:
        """Less a constant."""
        return logarithm(self.of(density))

    def steps_in(self, formula: Expression) -> list[Symbolic]:
        """The step functions in `formula` that depend on the coordinates."""
        expression = self.of(formula)
        steps = expression.atoms(Step) | {remainder.step for remainder in expression.atoms(Remainder)}
        return sorted((step for step in steps if step.free_symbols & {*self.coordinates}), key=str)

    def functions(self, *expressions: Symbolic) -> Functions:
        if expressions not in self._functions:
            self._functions[expressions] = Functions(self, expressions)
        return self._functions[expressions]

    @functools.lru_cache(maxsize=256)  # noqa: B019
    def gradient(self, expression: Symbolic) -> tuple[Symbolic, ...]:
        """The derivatives by the variables, taken term by term so that a chain's time is linear in its length."""
        terms = summands(expression, self.variables)
        derivatives = []
        for variable in self.variables:
            parts = [term.diff(variable) for term in terms if variable in term.free_symbols]
            derivatives.append(kept_finite(sympy.Add(*parts)))
        return tuple(derivatives)

    @functools.lru_cache(maxsize=256)  # noqa: B019
    def terms_with(self, expression: Symbolic, *indices: int) -> Symbolic:
        """The sum of the terms of `expression` that depend on any of the variables with these `indices`."""
        chosen = {self.variables[index] for index in indices}
        return sympy.Add(*(term for term in summands(expression, self.variables) if chosen & term.free_symbols))

    @functools.lru_cache(maxsize=256)  # noqa: B019
    def quadratic_form(self, expression: Symbolic) -> Functions:
        """At an origin, the entries of the symmetric F with `expression` = ẑ·Fẑ, where ẑ = (1, z − origin)."""
        half_slopes = [slope / 2 for slope in self.gradient(expression)]
        entries = [expression, *half_slopes]  # the first row, which the others follow
        for half_slope in half_slopes:
            entries += [half_slope, *self.gradient(half_slope)]
        return self.functions(*entries)

    def groups(self, potential: Symbolic, forces: dict[int, Symbolic]) -> list[list[int]]:
        """The indices of the coordinates, in the groups that the potential or the `forces` on them couple."""
        links = [term.free_symbols for term in summands(potential, self.coordinates)]
        links += [{self.coordinates[index], *force.free_symbols} for index, force in forces.items()]
        groups = [{coordinate} for coordinate in self.coordinates]
        for link in links:
            joined = set().union(*(group for group in groups if group & link))
            groups = [group for group in groups if not group & link]
            if joined:
                groups.append(joined)
        return sorted(sorted(map(self.coordinates.index, group)) for group in groups)

    @cached_property
    def origin(self) -> Array:
        return np.zeros(len(self.variables))


_symbols = functools.lru_cache(maxsize=16)(Symbols)


def symbols_for(coordinates: Sequence[str], scope: Scope, masses: Formulas = (), periods: Formulas = ()) -> Symbols:
    clock = [name if name in scope.clock else f"unused {name}" for name in CLOCK]
    return _symbols(Names(tuple(coordinates), masses, periods, (*scope.controls, *clock), tuple(scope.parameters)))
