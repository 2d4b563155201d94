"""A stated state as its kets: the columns of K (levels, rank), with ρ = K K†."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from shortcut_train.errors import suggestion
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.formula import IMAGINARY_UNIT, parse_complex
from shortcut_train.physics.problem.large_operators import tidied
from shortcut_train.physics.problem.parts import as_state
from shortcut_train.physics.problem.scope import Scope, fixed_number
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.quantum.statement.subsystems import Family, Space

MOST_AMPLITUDES = 2**22  # in all kets of one state
_EMPTY = 1e-15  # a population that is a rounding error
_MOST_DENSE = 2048
_THE_ONLY_TABLE = (
    "The only such state is an oscillator's { thermal = 0.1 }, for that mean n. Give any other by its populations, "
    "or by its amplitudes as a column such as [[0.6], [0.8]]."
)
_WHAT_NAMES_A_LEVEL = {"oscillator": "n", "qubit": "z", "spin": "m", "levels": "the level's number"}


def kets_of(key: str, state: Array | csr_array) -> Array:
    """Of what `as_state` gives."""
    if state.ndim == 2 and state.shape[1] == 1:
        return csr_array(state).toarray().astype(complex)
    matrix = tidied(sparse.diags_array(state) if state.ndim == 1 else state)
    levels = matrix.shape[0]
    support = np.flatnonzero(matrix.diagonal().real > 0)
    if matrix.nnz == len(support):  # it is diagonal, so its populations are exact however small they are
        check_rank(key, levels, len(support))
        kets = np.zeros((levels, len(support)), dtype=complex)
        kets[support, np.arange(len(support))] = np.sqrt(matrix.diagonal().real[support])
        return kets
    if len(support) > _MOST_DENSE:
        raise BadKey(
            key, f"is a density matrix on {len(support):,} levels, and the limit is {_MOST_DENSE:,}. Give a ket."
        )
    populations, basis = np.linalg.eigh(matrix[support][:, support].toarray())
    if populations[0] < -1e-6:
        raise BadKey(key, f"is no state: it has the negative eigenvalue {populations[0]:.3g}. Make each at least 0.")
    kept = populations > _EMPTY * len(support)
    check_rank(key, levels, int(kept.sum()))
    kets = np.zeros((levels, kept.sum()), dtype=complex)
    kets[support] = basis[:, kept] * np.sqrt(populations[kept] / populations[kept].sum())
    return kets


def check_rank(key: str, levels: int, rank: int) -> None:
    if levels * rank > MOST_AMPLITUDES:
        cause = (
            f"is a mixture of {rank:,} kets of {levels:,} levels, and the limit is {MOST_AMPLITUDES // levels:,} kets"
        )
        raise BadKey(key, f"{cause}. Give a purer state, or fewer levels.")


def product_state(key: str, table: Mapping[str, Any], space: Space, scope: Scope) -> Array:
    """The kets of a state that has an entry for each subsystem."""
    for name in table:
        if name not in space.families:
            raise BadKey(key, f"has '{name[:40]}', which is no subsystem. {suggestion(name, space.families)}")
    factors = []
    for name, family in space.families.items():
        if name not in table:
            raise BadKey(f"{key}.{name}", "is missing. Give a state for each subsystem.")
        for place, given in _of_each_site(f"{key}.{name}", table[name], family):
            factors.append(_of_one_site(place, given, family, scope))
    check_rank(key, space.levels, math.prod(factor.shape[1] for factor in factors))
    return functools.reduce(np.kron, factors)


def _of_each_site(key: str, given: Any, family: Family) -> list[tuple[str, Any]]:
    if family.count is None or not isinstance(given, list | tuple):
        return [(key, given)] * len(family.sites)
    if len(given) != family.count:
        raise BadKey(
            key, f"has {len(given)} entries, but the count is {family.count}. Give one value, or one for each."
        )
    return [(f"{key}[{index}]", each) for index, each in enumerate(given)]


def _of_one_site(key: str, given: Any, family: Family, scope: Scope) -> Array:
    if isinstance(given, Mapping):
        return kets_of(key, _thermal(key, given, family, scope))
    if isinstance(given, list | tuple):
        try:
            kets = kets_of(key, as_state(_with_numbers(key, given, scope)))
        except ValueError as error:
            raise error if isinstance(error, BadKey) else BadKey(key, str(error)) from None
        if family.type == "oscillator" and len(kets) < family.levels:  # its higher levels are empty
            return np.pad(kets, ((0, family.levels - len(kets)), (0, 0)))
        if len(kets) != family.levels:
            raise BadKey(
                key, f"has {len(kets)} levels, but {family.name} has {family.levels}. Give them the same size."
            )
        return kets
    value = fixed_number(key, given, scope)
    is_meant = np.abs(family.values - value) < 1e-9
    if not is_meant.any():
        low, high = family.values.min(), family.values.max()
        allowed = "is 1 or -1" if family.type == "qubit" else f"runs from {low:g} to {high:g} in steps of 1"
        raise BadKey(
            key, f"is {value:g}, outside the levels of {family.name}: {_WHAT_NAMES_A_LEVEL[family.type]} {allowed}."
        )
    return is_meant[:, None].astype(complex)


def _thermal(key: str, given: Mapping[str, Any], family: Family, scope: Scope) -> Array:
    """The populations of a geometric distribution, which are normalised on the levels that there are."""
    if given.keys() != {"thermal"} or family.type != "oscillator":
        raise BadKey(key, f"is a table. {_THE_ONLY_TABLE}")
    mean = fixed_number(f"{key}.thermal", given["thermal"], scope)
    if mean < 0:
        raise BadKey(f"{key}.thermal", f"is {mean:g}. Give the mean number of quanta, which is at least 0.")
    populations = (mean / (1 + mean)) ** family.values
    populations *= populations > 1e-30
    return populations / populations.sum()


def _with_numbers(key: str, given: Any, scope: Scope) -> Any:
    """Entries may be formulas of the parameters."""
    if isinstance(given, list | tuple):
        return [_with_numbers(key, entry, scope) for entry in given]
    if not isinstance(given, str):
        return given
    formula = parse_complex(given, frozenset(scope.parameters))
    values = scope.constants | {IMAGINARY_UNIT: 1j}
    if unknown := formula.names - values.keys():
        raise BadKey(key, f"has '{min(unknown)[:40]}', which is no parameter. A state's entries are fixed numbers.")
    return formula.evaluate(values)
