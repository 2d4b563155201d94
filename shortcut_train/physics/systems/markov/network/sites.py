"""The variables of a network. Each takes a few values, and a state says which place among them each has."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from shortcut_train.errors import suggestion
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.indexed import INDEX, Names
from shortcut_train.physics.problem.scope import Scope, fixed_number
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.markov.keys import OneState, Variable

MOST_SITES = 1024
_MOST_VALUES = 2**31
_SAME = 1e-9


@contextlib.contextmanager
def reading(key: str) -> Iterator[None]:
    """A formula that cannot be read within this is blamed on that `key`."""
    try:
        yield
    except BadKey:
        raise
    except ValueError as error:
        raise BadKey(key, str(error)) from None


def fixed_integer(key: str, given: Any, scope: Scope) -> int:
    number = fixed_number(key, given, scope)
    if not abs(number) < _MOST_VALUES:
        raise BadKey(key, f"has {number:.6g}. Give an integer below {_MOST_VALUES:.2g} in size.")
    if abs(number - round(number)) > _SAME:
        raise BadKey(key, f"has {number:.6g}, which is no integer. Mend it.")
    return round(number)


@dataclass(frozen=True, eq=False)
class Family:
    """The variables of one name. They are the `sites` of a state."""

    sites: range
    count: int | None  # None if it has no index
    size: int  # how many values each takes
    listed: Array | None = None  # those values; else they are the integers from `lowest` on
    lowest: int = 0

    @classmethod
    def of(cls, key: str, variable: Variable, first_site: int, scope: Scope) -> Self:
        count = None if variable.count is None else fixed_integer(f"{key}.count", variable.count, scope)
        if count is not None and not 1 <= count <= MOST_SITES - first_site:
            raise BadKey(f"{key}.count", f"is {count}. Give at least 1, and at most {MOST_SITES:,} variables in all.")
        sites = range(first_site, first_site + (count or 1))
        if variable.range is not None:
            lowest, highest = (fixed_integer(f"{key}.range", end, scope) for end in variable.range)
            if lowest >= highest:
                raise BadKey(f"{key}.range", f"is [{lowest}, {highest}]. Give the lowest value first, below the other.")
            return cls(sites, count, highest - lowest + 1, lowest=lowest)
        listed = np.array([fixed_number(f"{key}.values", value, scope) for value in variable.values or ()])
        if not len(np.unique(listed)) == len(listed) >= 2:
            raise BadKey(f"{key}.values", "must have two values or more, and each only once. Mend it.")
        return cls(sites, count, len(listed), listed)

    def values_at(self, places: Array) -> Array:
        return places + float(self.lowest) if self.listed is None else self.listed[places]

    def place_of(self, key: str, value: float) -> int:
        if self.listed is None:
            place = round(value - self.lowest)
            allowed = f"the integers from {self.lowest} to {self.lowest + self.size - 1}"
        else:
            place = int(np.abs(self.listed - value).argmin())
            allowed = ", ".join(f"{listed:g}" for listed in self.listed[:12])
        if not 0 <= place < self.size or abs(self.values_at(np.array(place)) - value) > _SAME * abs(value):
            raise BadKey(key, f"has the value {value:g}, which that variable does not take. It takes {allowed}.")
        return place


class Sites:
    """All variables in a row, in the order of their names and then of their indices."""

    def __init__(self, families: Mapping[str, Family], scope: Scope) -> None:
        self.families = families
        self.scope = scope
        self.sizes = np.array([family.size for family in families.values() for _ in family.sites])

    @classmethod
    def of(cls, variables: Mapping[str, Variable], scope: Scope) -> Self:
        families: dict[str, Family] = {}
        first_site = 0
        for name, variable in variables.items():
            families[name] = Family.of(f"variables.{name}", variable, first_site, scope)
            first_site = families[name].sites.stop
        return cls(families, scope)

    def names(self, *, has_index: bool = False) -> Names:
        """What a formula of these variables may use."""
        counts = {name: family.count for name, family in self.families.items()}
        return Names(counts, self.scope.constants, frozenset([*self.scope.controls, *self.scope.clock]), has_index)

    def family(self, key: str, name: str) -> Family:
        if name not in self.families:
            raise BadKey(key, f"has '{name[:40]}', which is no variable. {suggestion(name, self.families)}")
        return self.families[name]

    def places_of(self, key: str, state: OneState) -> Array:
        """(sites,): for one state, as it is given under that `key`. A value may be a formula of its index."""
        for name in state:
            self.family(key, name)
        places = []
        for name, family in self.families.items():
            own_key = f"{key}.{name}"
            if name not in state:
                raise BadKey(own_key, "is missing. One state needs a value for each variable.")
            given = state[name] if isinstance(state[name], list) else [state[name]] * len(family.sites)
            if len(given) != len(family.sites):
                raise BadKey(own_key, f"has {len(given)} values. Give one for all, or {len(family.sites)}.")
            for index, value in enumerate(given):
                scope = replace(self.scope, parameters={**self.scope.parameters, INDEX: index})
                places.append(family.place_of(own_key, fixed_number(own_key, value, scope)))
        return np.array(places)

    def describe(self, places: Array) -> str:
        """One state, as a message shows it."""
        parts = []
        for name, family in self.families.items():
            values = ", ".join(f"{value:g}" for value in family.values_at(places[family.sites]))
            parts.append(f"{name} = [{values}]" if family.count else f"{name} = {values}")
        text = ", ".join(parts)
        return text if len(text) <= 120 else f"{text[:120]}…"
