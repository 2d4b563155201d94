"""What is read from a quantum state: means, and the quantities that are no mean."""

import contextlib
import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from shortcut_train.errors import InputError, suggestion
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.large_operators import largest_entry
from shortcut_train.physics.problem.parts import Quantity
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.quantum.large.spectra import extremes_of, rising_eigenstates, spread_of
from shortcut_train.physics.systems.quantum.statement.reader import OperatorReader
from shortcut_train.physics.systems.quantum.statement.statement import Statement
from shortcut_train.physics.systems.quantum.statement.states import product_state
from shortcut_train.physics.systems.quantum.statement.subsystems import Space

_EMPTY = 1e-17  # a population whose logarithm is taken as that of this


@dataclass(frozen=True, eq=False)
class Mean:
    """Of an observable."""

    matrix: csr_array

    @cached_property
    def extremes(self) -> tuple[float, float]:
        return extremes_of(self.matrix)


@dataclass(frozen=True, eq=False)
class Gate:
    """The process fidelity (1/d²) Σ_ij ⟨i|U† Λ(|i⟩⟨j|) U|j⟩, for the `unitary` U on these d `levels`."""

    unitary: Array
    levels: Array

    extremes = (0.0, 1.0)


@dataclass(frozen=True, eq=False)
class Reduced(ABC):
    """Tr[`energy` ρ] plus a function of the eigenvalues of ρ, for the reduced state ρ of some `sites`."""

    dims: tuple[int, ...]  # of all sites
    sites: tuple[int, ...]  # in rising order
    energy: csr_array | None = None  # on those sites

    @property
    def levels(self) -> int:
        return math.prod(self.dims[site] for site in self.sites)

    @property
    @abstractmethod
    def extremes(self) -> tuple[float, float]: ...

    @abstractmethod
    def of_populations(self, populations: Array) -> tuple[float, Array]:
        """That function and its gradient, for the eigenvalues in falling order. Those that are 0 may be left out."""

    def split(self, levels: Array) -> tuple[Array, Array]:
        """For each of these `levels` of the whole: that of the sites, and a number for the state of the others."""
        places = np.unravel_index(levels, self.dims)
        others = [site for site in range(len(self.dims)) if site not in self.sites]
        own, rest = (
            sum(
                (places[site] * math.prod(self.dims[each] for each in sites if each > site) for site in sites),
                0 * levels,
            )
            for sites in (self.sites, others)
        )
        return own, np.unique(rest, return_inverse=True)[1]


class Entropy(Reduced):
    @property
    def extremes(self) -> tuple[float, float]:
        return 0.0, math.log(self.levels)

    def of_populations(self, populations: Array) -> tuple[float, Array]:
        logarithms = np.log(np.maximum(populations, _EMPTY))
        return float(-populations @ logarithms), -logarithms - 1


class Purity(Reduced):
    @property
    def extremes(self) -> tuple[float, float]:
        return 1 / self.levels, 1.0

    def of_populations(self, populations: Array) -> tuple[float, Array]:
        return float(populations @ populations), 2 * populations


class Ergotropy(Reduced):
    """The energy less that of the passive state, in which the largest population is in the lowest level, and so on."""

    @cached_property
    def extremes(self) -> tuple[float, float]:
        assert self.energy is not None
        return 0.0, spread_of(self.energy)

    @cached_property
    def _lowest_energies(self) -> Callable[[int], Array]:
        energy = self.energy
        assert energy is not None
        return functools.cache(
            lambda count: np.array([level for level, _ in itertools.islice(rising_eigenstates(energy, count), count)])
        )

    def of_populations(self, populations: Array) -> tuple[float, Array]:
        energies = self._lowest_energies(len(populations))
        if len(energies) < len(populations):
            raise InputError(
                f"An ergotropy on {self.levels:,} levels needs the lowest {len(populations):,} of them, and at most "
                f"{len(energies)} can be found at that size. Take it `of` fewer subsystems."
            )
        return float(-populations @ energies), -energies


Measure = Gate | Reduced


def measure_of(key: str, quantity: Quantity, statement: Statement) -> Measure:
    """`key` is that of the quantity's own table."""
    if quantity.gate is not None:
        return _gate(key, quantity.gate, quantity.subspace, statement)
    dims = statement.dims or (statement.levels,)
    sites = tuple(range(len(dims))) if quantity.of is None else _sites(f"{key}.of", quantity.of, statement)
    if quantity.ergotropy is None:
        return (Entropy if quantity.entropy else Purity)(dims, sites)
    return Ergotropy(dims, sites, _energy(f"{key}.ergotropy", quantity.ergotropy, Purity(dims, sites), statement))


def _gate(key: str, unitary: Array, subspace: Sequence[Any] | None, statement: Statement) -> Gate:
    if subspace is None:
        levels = list(range(statement.levels))
    else:
        levels = [_level(f"{key}.subspace[{number}]", given, statement) for number, given in enumerate(subspace)]
    if len(set(levels)) < len(levels):
        raise BadKey(f"{key}.subspace", "has a level twice. List each once.")
    if len(levels) != len(unitary):
        owner = "the system" if subspace is None else "its subspace"
        advice = (
            "List the levels on which it acts, as in subspace = [0, 1]." if subspace is None else "Make them agree."
        )
        raise BadKey(f"{key}.gate", f"acts on {len(unitary)} levels, but {owner} has {len(levels):,}. {advice}")
    left, _, right = np.linalg.svd(unitary)  # the nearest unitary, since its entries may be rounded
    return Gate(left @ right, np.array(levels))


def _level(key: str, given: int | dict[str, Any], statement: Statement) -> int:
    if isinstance(given, int):
        if given >= statement.levels:
            raise BadKey(key, f"is {given}, outside the levels, which are 0 to {statement.levels - 1}.")
        return given
    occupied = np.flatnonzero(np.abs(product_state(key, given, statement.space, statement.problem.scope)).sum(axis=1))
    if len(occupied) > 1:
        raise BadKey(key, "is no single level. Give one value for each subsystem.")
    return int(occupied[0])


def _sites(key: str, names: Sequence[int | str], statement: Statement) -> tuple[int, ...]:
    """A name with a count stands for all its subsystems, and a number for that factor of the tensor product."""
    families = statement.space.families
    known: dict[int | str, Sequence[int]] = {site: [site] for site in range(len(statement.dims or ()))}
    for name, family in families.items():
        known[name] = family.sites
        known |= {f"{name}[{index}]": [site] for index, site in enumerate(family.sites) if family.count}
    sites: list[int] = []
    for given in names:
        found = known.get(given.replace(" ", "") if isinstance(given, str) else given)
        if found is None:
            texts = [name for name in known if isinstance(name, str)]
            advice = (
                suggestion(str(given), texts) if texts else "Declare [subsystems], or give the number of one of `dims`."
            )
            raise BadKey(key, f"has {given!r:.40}, which is no subsystem. {advice}")
        sites += found
    if not sites or len(set(sites)) < len(sites):
        raise BadKey(key, "must name at least one subsystem, and each only once.")
    return tuple(sorted(sites))


def _energy(key: str, given: Any, part: Reduced, statement: Statement) -> csr_array:
    """It may be given on the `part` alone, or as an operator of the whole that acts on nothing else."""
    with contextlib.suppress(BadKey):
        return OperatorReader(statement.problem, Space([]), part.levels, key).hermitian(key, given)
    whole = statement.reader.hermitian(key, given)
    own, rest = part.split(np.arange(statement.levels))
    order = np.lexsort([own, rest])
    blocks = whole[order][:, order]
    energy = blocks[: part.levels, : part.levels]
    others = sparse.eye_array(statement.levels // part.levels)
    if largest_entry(blocks - sparse.kron(others, energy, format="csr")) > 1e-12 * largest_entry(whole):
        raise BadKey(key, "acts on a subsystem that `of` does not name. Give the energy of those that it names alone.")
    return csr_array(energy)
