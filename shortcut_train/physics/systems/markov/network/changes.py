"""A bath's `change`: which variables a jump moves, and by how many places."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.formula import formula_of
from shortcut_train.physics.problem.indexed import INDEX, Element, expand, read_range
from shortcut_train.physics.problem.parts import Bath
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.markov.network.sites import Sites, fixed_integer, reading
from shortcut_train.physics.text import as_defined

_MOST_INDICES = 4096


class Move(NamedTuple):
    """A change at one value of its index."""

    sites: tuple[int, ...]
    amounts: tuple[int, ...]
    position: int = 0  # the value of the index


class Change(NamedTuple):
    moves: list[Move]
    has_index: bool


def read_change(key: str, bath: Bath, sites: Sites) -> Change:
    """`key` is that of the `bath`."""
    given = bath.change or {}
    change_key = f"{key}.change"
    elements = [_element(change_key, text, sites) for text in given]
    amounts = [fixed_integer(f"{change_key}.{text}", amount, sites.scope) for text, amount in given.items()]
    indexed = [element for element in elements if INDEX in element.subscript.names]
    indices = _indices(key, bath, indexed, sites)

    names = sites.names(has_index=True)
    with reading(change_key):
        moved = [sites.families[element.name].sites.start + element.positions(names, indices) for element in elements]
    moves = []
    for column, index in enumerate(indices.tolist()):
        totals: Counter[int] = Counter()
        for of_an_element, amount in zip(moved, amounts, strict=True):
            totals[int(of_an_element[column])] += amount
        changed = {site: amount for site, amount in totals.items() if amount}
        if not changed:
            where = f" at {INDEX} = {index}" if indexed else ""
            raise BadKey(change_key, f"changes no variable{where}, so it links nothing. Mend it.")
        moves.append(Move(tuple(changed), tuple(changed.values()), index))
    return Change(moves, bool(indexed))


def _element(key: str, text: str, sites: Sites) -> Element:
    """A name with a count stands for the variable at the index."""
    if "[" not in text:
        name = as_defined(text.strip(), sites.families)
        has_count = sites.family(key, name).count is not None
        return Element(name, formula_of([INDEX if has_count else 0.0]))
    with reading(key):
        formula, elements = expand(text, sites.names(has_index=True))
    if len(formula.program) != 1 or not elements:
        raise BadKey(key, f'has {text!r:.40}. Name one variable, as in "n[i + 1]".')
    (element,) = elements.values()
    return element


def _indices(key: str, bath: Bath, indexed: list[Element], sites: Sites) -> Array:
    """The values of the index. A change that has none is made once."""
    if bath.over is None:
        counts = {sites.families[element.name].count or 1 for element in indexed}
        if len(counts) > 1:
            cause = f'is missing, and the variables have different counts. Add it, as in over = "range({min(counts)})".'
            raise BadKey(f"{key}.over", cause)
        return np.arange(min(counts, default=1))
    if not indexed:
        raise BadKey(f"{key}.over", f"limits the index {INDEX}, which the change does not have. Remove it.")
    with reading(f"{key}.over"):
        values = read_range(bath.over, sites.names())
    if not 1 <= len(values) <= _MOST_INDICES:
        cause = f"has {len(values):,} values" if values else "is empty, so the change links nothing"
        raise BadKey(f"{key}.over", f"{cause}. Give from 1 to {_MOST_INDICES:,}.")
    return np.array(values)
