"""Formulas that stand in place of numbers, such as `duration = "3 / rate"` or `domain = [0, "2 * pi"]`.

They are computed before the keys are validated, so a problem's attributes are plain numbers. Those that use parameters
are also kept as text, and computed again when a parameter is set or swept.
"""

import cmath
import functools
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from shortcut_train.physics.problem.formula import IMAGINARY_UNIT, Formula, parse, parse_complex
from shortcut_train.physics.problem.operators import as_entry
from shortcut_train.physics.problem.scope import Expression, Scope
from shortcut_train.physics.problem.tensors import Dims, dims_of
from shortcut_train.physics.problem.validation import BadKey, Validated, key_of

KeyPath = tuple[str | int, ...]  # such as ("controls", "gap", "bounds")

_ROUNDING = 1e-15
# The keys of a problem's tables that hold numbers, and those of it and its tables that hold the entries of a matrix.
_NUMBERS = {
    "controls": ("initial", "final", "bounds", "max_slew", "bandwidth", "response_time"),
    "baths": ("cutoff",),
}
_MATRICES = {
    "": ("hamiltonian", "target", "initial_state"),
    "controls": ("operator",),
    "baths": ("coupling", "jump"),
    "collapse": ("operator",),
    "terms": ("operator",),
    "conditions": ("observable",),
    "quantities": ("final", "observable", "gate", "ergotropy"),
    "measurements": ("observable",),
}


class Part(Validated):
    """One entry of a problem's `table`. If formulas stand for its numbers, it is validated when a problem takes it."""

    table: ClassVar[str]
    _dims: Dims | None = None  # of its one matrix
    _operator_texts: tuple[tuple[str, str], ...] = ()  # each key whose matrix was given as text, with that text

    def __init__(self, /, **fields: Any) -> None:
        formulas = [
            (path, text) for path, value in _holders(fields, self.table, ()) for text in _texts(path, value, {})
        ]
        if not formulas or not fields.keys() <= type(self).model_fields.keys():
            super().__init__(**fields)
        else:
            for path, text in formulas:
                _check_syntax(path, text, _holds_entries(path, fields[str(path[0])]))
            self.__setstate__(self.model_construct(**fields).__getstate__())
        for key in _MATRICES[self.table][:2]:  # a gate and an ergotropy's energy may be of a part of the system
            self._dims = self._dims or dims_of(fields.get(key), getattr(self, key, None))
        self._operator_texts = _given_as_text(fields, self.table)


@dataclass(frozen=True)
class _Entry(Expression):
    """A formula for an entry of a matrix, which may be complex."""

    @cached_property
    def formula(self) -> Formula:
        return parse_complex(str(self.given), frozenset([*self.scope.controls, *self.scope.parameters]))

    @property
    def names(self) -> frozenset[str]:
        return self.formula.names - {IMAGINARY_UNIT}

    def complex_value(self, values: Mapping[str, float]) -> complex:
        """From the `values` of its parameters."""
        if not self.formula.is_smooth_in([IMAGINARY_UNIT]):
            cause = "which gives a complex number to a comparison, or to a function such as max. Give those real ones."
            raise BadKey(self.key, f"has {self.given!r:.60}, {cause}")
        value = complex(self.formula.evaluate({"pi": math.pi, IMAGINARY_UNIT: 1j, **values}))
        if not cmath.isfinite(value):
            raise BadKey(self.key, f"has {self.given!r:.60}, which is {value}. It must be finite: mend the formula.")
        # So that exp(1j*pi) is exactly real.
        real, imaginary = (part if abs(part) > _ROUNDING * abs(value) else 0.0 for part in (value.real, value.imag))
        return complex(real, imaginary)


def computed(fields: Mapping[str, Any], numeric_keys: Collection[str]) -> tuple[dict[str, Any], dict[KeyPath, Any]]:
    """A problem's keys with numbers in place of such formulas; and, as they were given, those that use parameters.

    `numeric_keys` are the keys of the problem itself that hold numbers.
    """
    given: dict[KeyPath, Any] = {(key,): fields[key] for key in numeric_keys if fields.get(key) is not None}
    given.update(_all_holders(fields))
    places = {parameter_at(path): path for path in given if parameter_at(path)}
    controls = tuple(dict.fromkeys(str(path[1]) for path in given if path[0] == "controls"))
    scope = Scope(controls, dict.fromkeys(places, math.nan))  # for the names alone
    done: dict[KeyPath, Any] = {}
    kept: dict[KeyPath, Any] = {}

    def value_at(path: KeyPath, waiting: tuple[KeyPath, ...]) -> Any:
        if path in waiting:
            circle = " → ".join(map(key_of, [*waiting[waiting.index(path) :], path]))
            raise BadKey(key_of(path), f"is defined by itself: {circle}. Give one of them a number.")
        if path not in done:
            done[path] = _mapped(path, given[path], places, lambda text: number(path, text, (*waiting, path)))
        return done[path]

    def number(path: KeyPath, text: str, waiting: tuple[KeyPath, ...]) -> float | complex:
        is_entry = _holds_entries(path, given[path])
        _check_syntax(path, text, is_entry)
        formula = (_Entry if is_entry else Expression)(key_of(path), text, scope)
        try:
            formula.check_names(controls=False)
        except BadKey as error:
            raise BadKey(error.key, f"is {text!r:.60}, a formula that {error.cause}") from None
        values = {name: _as_number(places[name], value_at(places[name], waiting)) for name in formula.names - {"pi"}}
        if values:
            kept[path] = _mapped(path, given[path], places, str, plain=True)
        if isinstance(formula, _Entry) and IMAGINARY_UNIT in formula.formula.names:
            return formula.complex_value(values)
        return float(Expression(formula.key, text, Scope((), values))(np.zeros(0)))

    numbers = {path: value_at(path, ()) for path, value in given.items() if any(_texts(path, value, places))}
    return with_values(fields, numbers), kept


def with_values(fields: Mapping[str, Any], values: Mapping[KeyPath, Any]) -> dict[str, Any]:
    """A copy of a problem's keys, with these values at these paths."""

    def changed(holder: Any, path: KeyPath, value: Any) -> Any:
        if not path:
            return value
        copy: Any = list(holder) if isinstance(holder, list | tuple) else dict(holder)
        copy[path[0]] = changed(copy[path[0]], path[1:], value) if path[1:] else value
        return copy

    result = dict(fields)
    for path, value in values.items():
        result = changed(result, path, value)
    return result


def without_keys(fields: Mapping[str, Any], paths: Collection[KeyPath]) -> dict[str, Any]:
    """A copy of a problem's keys, less those at these paths."""

    def less(holder: Any, path: KeyPath) -> dict[Any, Any]:
        copy = dict(holder)
        if path[1:]:
            copy[path[0]] = less(copy[path[0]], path[1:])
        else:
            del copy[path[0]]
        return copy

    return functools.reduce(less, paths, dict(fields))


def parameter_at(path: KeyPath) -> str:
    """The name by which `--set` and formulas know the value at `path`; empty if it has none."""
    match path:
        case ("beta" | "duration" as name,) | ("parameters", name):
            return str(name)
        case ("controls", name, "initial" | "final" as end):
            return f"{name}_{str(end)[0]}"
    return ""


def _all_holders(fields: Mapping[str, Any]) -> Iterator[tuple[KeyPath, Any]]:
    """Each key that may hold such formulas. What has the wrong form is left for validation to refuse."""
    yield from _holders(fields, "", ())
    if isinstance(named := fields.get("parameters"), Mapping):
        yield from ((("parameters", name), value) for name, value in named.items())
    if isinstance(optimised := fields.get("optimize"), Mapping):
        yield from ((("optimize", name), bounds) for name, bounds in optimised.items() if _is_list(bounds))
    if isinstance(uncertain := fields.get("uncertain"), Mapping):
        for name, values in uncertain.items():
            path: KeyPath = ("uncertain", name)
            given = dict(values).items() if isinstance(values, Mapping | Validated) else ()
            yield from (((*path, key), value) for key, value in given)
            if not given and _is_list(values):
                yield path, values
    for table, name, part in _parts(fields):
        yield from _holders(dict(part), table, (table, name))


def _parts(fields: Mapping[str, Any]) -> Iterator[tuple[str, str | int, Mapping[str, Any] | Part]]:
    """Each entry of a problem's tables, after its table and its name or number."""
    for table in filter(None, _MATRICES):
        parts: Any = fields.get(table)
        entries = parts.items() if isinstance(parts, Mapping) else enumerate(parts) if _is_list(parts) else ()
        yield from ((table, name, part) for name, part in entries if isinstance(part, Mapping | Part))


def operator_texts(fields: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Each of a problem's keys that takes a matrix and was given text, with that text."""
    yield from _given_as_text(fields, "")
    for table, name, part in _parts(fields):
        texts = part._operator_texts if isinstance(part, Part) else _given_as_text(part, table)
        yield from ((key_of((table, name, key)), text) for key, text in texts)


def with_operator_texts(fields: Mapping[str, Any], convert: Callable[[str], Any]) -> dict[str, Any]:
    """A copy of a problem's keys, in which each operator that was given as text is converted."""
    converted: dict[KeyPath, Any] = {}
    if isinstance(fields.get("hamiltonian"), str):
        converted["hamiltonian",] = convert(fields["hamiltonian"])
    for table, name, part in _parts(fields):
        texts = part._operator_texts if isinstance(part, Part) else _given_as_text(part, table)
        converted |= {(table, name, key): convert(text) for key, text in texts}
    return with_values(fields, converted)


def _given_as_text(fields: Mapping[str, Any], table: str) -> tuple[tuple[str, str], ...]:
    return tuple((key, fields[key]) for key in _MATRICES[table] if isinstance(fields.get(key), str))


def _holders(fields: Mapping[str, Any], table: str, path: KeyPath) -> Iterator[tuple[KeyPath, Any]]:
    for key, value in fields.items():
        if value is not None and (key in _NUMBERS.get(table, ()) or (key in _MATRICES[table] and _is_list(value))):
            yield (*path, key), value


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)


def _texts(path: KeyPath, value: Any, parameters: Mapping[str, KeyPath]) -> list[str]:
    found: list[str] = []
    _mapped(path, value, parameters, found.append)
    return found


def _mapped(
    path: KeyPath, value: Any, parameters: Mapping[str, KeyPath], convert: Callable[[str], Any], *, plain: bool = False
) -> Any:
    """`value` with each formula in it converted. If `plain`, its numbers are given JSON's types."""
    if _is_list(value) or (plain and isinstance(value, np.ndarray)):
        return [_mapped(path, item, parameters, convert, plain=plain) for item in value]
    if not isinstance(value, str):
        return value if not plain else float(value) if isinstance(value, Real) else str(value)
    try:
        as_entry(value) if _may_be_matrix(path) else float(value)
    except ValueError:
        return convert(value)
    # As an entry, "J" would be the imaginary unit.
    return convert(value) if value.strip("+-− ") in parameters else value


def _may_be_matrix(path: KeyPath) -> bool:
    return path[0] not in ("parameters", "optimize", "uncertain") and any(
        path[-1] in keys for keys in _MATRICES.values()
    )


def _holds_entries(path: KeyPath, value: Any) -> bool:
    """A quantity's `final` is a matrix, but a control's is one number."""
    return _may_be_matrix(path) and _is_list(value)


def _check_syntax(path: KeyPath, text: str, is_entry: bool) -> None:
    try:
        parse_complex(text) if is_entry else parse(text)
    except ValueError as error:
        raise BadKey(key_of(path), f"has {text!r:.60}, which is no number, and as a formula it {error}") from None


def _as_number(path: KeyPath, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        raise BadKey(key_of(path), f"is {value!r:.40}. Give a number.") from None
