"""The Hilbert space of a problem's subsystems. Bases and their order are QuTiP's."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.large_operators import dagger
from shortcut_train.physics.problem.scope import Scope, fixed_number
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.quantum.keys import Subsystem

_QUBIT = 0.5
_SPIN_OPERATORS = ("x", "y", "z", "plus", "minus")
_OPERATORS = {"oscillator": ("a", "adag", "n"), "qubit": _SPIN_OPERATORS, "spin": _SPIN_OPERATORS, "levels": ()}


@dataclass(frozen=True)
class Family:
    """The subsystems of one name. Each is a site, and the sites are numbered in the order of the tensor product."""

    name: str
    type: str
    levels: int
    count: int | None  # None if the name takes no index
    first_site: int

    @property
    def sites(self) -> range:
        return range(self.first_site, self.first_site + (self.count or 1))

    @property
    def operator_names(self) -> tuple[str, ...]:
        """Beside `ketbra`, which all have."""
        return _OPERATORS[self.type]

    @property
    def values(self) -> Array:
        """What names each level in a product state: n, z, m or the level's number."""
        numbers = np.arange(self.levels, dtype=float)
        if self.operator_names != _SPIN_OPERATORS:
            return numbers
        return (numbers[-1] / 2 - numbers) / (_QUBIT if self.type == "qubit" else 1)

    def operator(self, name: str) -> csr_array:
        """On one site's own levels."""
        if name in ("n", "z"):
            return csr_array(sparse.diags_array(self.values))
        numbers = np.arange(1, self.levels)
        squares = numbers if self.type == "oscillator" else numbers * (self.levels - numbers)
        above = csr_array(sparse.diags_array(np.sqrt(squares), offsets=1))  # a, or J₊
        if name in ("a", "plus"):
            return above
        if name in ("adag", "minus"):
            return dagger(above)
        component = (above + above.T) / 2 if name == "x" else (above - above.T) / 2j
        return component / (_QUBIT if self.type == "qubit" else 1)


class Space:
    """The tensor product of all sites."""

    def __init__(self, families: Sequence[Family]) -> None:
        self.families = {family.name: family for family in families}
        self.dims = tuple(family.levels for family in families for _ in family.sites)
        self.levels = math.prod(self.dims)

    def embedded(self, site: int, operator: csr_array) -> csr_array:
        """An operator of that site, on the whole space."""
        before = sparse.eye_array(math.prod(self.dims[:site]))
        after = sparse.eye_array(math.prod(self.dims[site + 1 :]))
        return csr_array(sparse.kron(sparse.kron(before, operator, format="csr"), after, format="csr"))

    def values_at(self, family: Family) -> Array:
        """(sites, levels): the `values` of the family's sites in each product state."""
        places = np.unravel_index(np.arange(self.levels), self.dims)
        return family.values[np.array([places[site] for site in family.sites])]

    def labels(self) -> tuple[str, ...]:
        """Of each product state, such as `q = 1, cavity = 0`."""
        each = [
            [f"{name} = {' '.join(f'{value:g}' for value in values)}" for values in self.values_at(family).T]
            for name, family in self.families.items()
        ]
        return tuple(map(", ".join, zip(*each, strict=True)))


def space_of_subsystems(subsystems: Mapping[str, Subsystem], scope: Scope) -> Space:
    families = []
    sites = 0
    for name, subsystem in subsystems.items():
        key = f"subsystems.{name}"
        if subsystem.j is not None:
            levels = 1 + _counted(f"{key}.j", subsystem.j, scope, least=_QUBIT, step=_QUBIT)
        else:
            levels = _counted(f"{key}.levels", 2 if subsystem.levels is None else subsystem.levels, scope, least=2)
        count = None if subsystem.count is None else _counted(f"{key}.count", subsystem.count, scope, least=1)
        families.append(Family(name, subsystem.type, levels, count, sites))
        sites += count or 1
        if sites > 1000:
            raise BadKey(f"{key}.count", f"makes {sites:,} subsystems, whose levels are far beyond any limit.")
    return Space(families)


def _counted(key: str, given: float | str, scope: Scope, least: float, step: float = 1.0) -> int:
    """How many `step`s it is."""
    value = fixed_number(key, given, scope)
    if value < least or abs(value / step - round(value / step)) > 1e-9:
        wanted = "a whole number" if step == 1 else f"a multiple of {step:g}"
        raise BadKey(key, f"is {value:g}. Give {wanted}, at least {least:g}.")
    return round(value / step)
