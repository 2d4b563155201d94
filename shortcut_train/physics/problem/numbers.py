"""Formulas that stand in place of numbers, such as `duration = "3 / rate"` or `domain = [0, "2 * pi"]`.

They are computed before the keys are validated, so a problem's attributes are plain numbers. Those that use parameters
are also kept as text, and computed again when a parameter is set or swept.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from shortcut_train.physics.problem.formula import parse
from shortcut_train.physics.problem.operators import as_entry
from shortcut_train.physics.problem.scope import Expression, Scope
from shortcut_train.physics.problem.tensors import Dims, dims_of
from shortcut_train.physics.problem.validation import BadKey, Validated, key_of

KeyPath = tuple[str | int, ...]  # such as ("controls", "gap", "bounds")

# The keys of a problem's tables that hold numbers, and those of it and its tables that hold the entries of a matrix.
_NUMBERS = {
    "controls": ("initial", "final", "bounds", "max_slew"),
    "baths": ("cutoff",),
}
_MATRICES = {
    "": ("hamiltonian", "target", "initial_state"),
    "controls": ("operator",),
    "baths": ("coupling", "jump"),
    "collapse": ("operator",),
    "terms": ("operator",),
    "conditions": ("observable",),
    "quantities": ("final", "observable"),
}


class Part(Validated):
    """One entry of a problem's `table`. If formulas stand for its numbers, it is validated when a problem takes it."""

    table: ClassVar[str]
    _dims: Dims | None = None  # of its one matrix

    def __init__(self, /, **fields: Any) -> None:
        formulas = [
            (path, text) for path, value in _holders(fields, self.table, ()) for text in _texts(path, value, {})
        ]
        if not formulas or not fields.keys() <= type(self).model_fields.keys():
            super().__init__(**fields)
        else:
            for path, text in formulas:
                _check_syntax(path, text)
            self.__setstate__(self.model_construct(**fields).__getstate__())
        for key in _MATRICES[self.table]:
            self._dims = self._dims or dims_of(fields.get(key), getattr(self, key, None))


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

    def number(path: KeyPath, text: str, waiting: tuple[KeyPath, ...]) -> float:
        _check_syntax(path, text)
        formula = Expression(key_of(path), text, scope)
        try:
            formula.check_names(controls=False)
        except BadKey as error:
            raise BadKey(error.key, f"is {text!r:.60}, a formula that {error.cause}") from None
        values = {name: _as_number(places[name], value_at(places[name], waiting)) for name in formula.names - {"pi"}}
        if values:
            kept[path] = _mapped(path, given[path], places, str, plain=True)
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
    if isinstance(uncertain := fields.get("uncertain"), Mapping):
        for name, values in uncertain.items():
            path: KeyPath = ("uncertain", name)
            given = dict(values).items() if isinstance(values, Mapping | Validated) else ()
            yield from (((*path, key), value) for key, value in given)
            if not given and _is_list(values):
                yield path, values
    for table in filter(None, _MATRICES):
        parts: Any = fields.get(table)
        entries = parts.items() if isinstance(parts, Mapping) else enumerate(parts) if _is_list(parts) else ()
        for name, part in entries:
            if isinstance(part, Mapping | Part):
                yield from _holders(dict(part), table, (table, name))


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
    in_matrix = path[0] not in ("parameters", "uncertain") and any(path[-1] in keys for keys in _MATRICES.values())
    try:
        as_entry(value) if in_matrix else float(value)
    except ValueError:
        return convert(value)
    # As an entry, "J" would be the imaginary unit.
    return convert(value) if value.strip("+-− ") in parameters else value


def _check_syntax(path: KeyPath, text: str) -> None:
    try:
        parse(text)
    except ValueError as error:
        raise BadKey(key_of(path), f"has {text!r:.60}, which is no number, and as a formula it {error}") from None


def _as_number(path: KeyPath, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        raise BadKey(key_of(path), f"is {value!r:.40}. Give a number.") from None
