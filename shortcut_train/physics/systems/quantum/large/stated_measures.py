"""From the table of a gate, an ergotropy, an entropy or a purity, to what is read from the state."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from shortcut_train.errors import suggestion
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.formula import has_operators
from shortcut_train.physics.problem.large_operators import largest_entry
from shortcut_train.physics.problem.parts import Quantity
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.quantum.large.measures import Entropy, Ergotropy, Gate, Measure, Purity, Reduced
from shortcut_train.physics.systems.quantum.statement.reader import OperatorReader
from shortcut_train.physics.systems.quantum.statement.statement import Statement
from shortcut_train.physics.systems.quantum.statement.states import product_state
from shortcut_train.physics.systems.quantum.statement.subsystems import Space


def measure_of(key: str, quantity: Quantity, statement: Statement) -> Measure:
    """`key` is that of the quantity's own table."""
    if quantity.gate is not None:
        return _gate(key, quantity.gate, quantity.subspace, statement)
    dims = statement.dims or (statement.levels,)
    listed = tuple(range(len(dims))) if quantity.of is None else _sites(f"{key}.of", quantity.of, statement)
    sites = tuple(sorted(listed))
    if quantity.ergotropy is None:
        return (Entropy if quantity.entropy else Purity)(dims, sites)
    if listed != sites and not (isinstance(quantity.ergotropy, str) and has_operators(quantity.ergotropy)):
        cause = "is not in the order of the subsystems, so the order of the energy's factors is in doubt."
        raise BadKey(f"{key}.of", f"{cause} List them in their own order, or write the energy with their operators.")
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
        advice = "Make them agree." if subspace else "List the levels on which it acts, as in subspace = [0, 1]."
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
            without_names = "Declare [subsystems], or give the number of one of `dims`."
            advice = suggestion(str(given), texts) if texts else without_names
            raise BadKey(key, f"has {given!r:.40}, which is no subsystem. {advice}")
        sites += found
    if not sites or len(set(sites)) < len(sites):
        raise BadKey(key, "must name at least one subsystem, and each only once.")
    return tuple(sites)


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
