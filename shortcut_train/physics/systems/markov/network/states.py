"""The states of a network, and the links that a change makes between them."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.markov.network.changes import Move
from shortcut_train.physics.systems.markov.network.sites import Sites

MOST_STATES = 2**18
_NUMBERS_AT_ONCE = 2**20
_REMEDIES = (
    "Describe identical units by a collective variable with a `state_entropy`, such as how many spins are up, or "
    "write a simulator."
)


class Links(NamedTuple):
    """One bath's. Each field is (links,)."""

    source: Array
    target: Array
    position: Array  # the value of the change's index


class States:
    """`places` (states, sites) are in lexicographic order, so the last variable changes fastest."""

    def __init__(self, sites: Sites, places: Array) -> None:
        self.sites = sites
        self.places = places
        self.count = len(places)

    @classmethod
    def all_of(cls, sites: Sites) -> Self:
        count = math.prod(sites.sizes.tolist())
        if count > MOST_STATES:
            shown = f"{count:,}" if count < 10**12 else f"about 10^{math.log10(count):.0f}"
            conserved = "If the changes conserve a number, give a `sector`."
            raise BadKey("variables", f"have {shown} states, and the limit is {MOST_STATES:,}. {_REMEDIES} {conserved}")
        places = np.indices(sites.sizes.tolist(), dtype=_type_of_places(sites)).reshape(len(sites.sizes), count)
        return cls(sites, places.T)

    @classmethod
    def connected_to(cls, sites: Sites, first: Array, moves: Sequence[Move]) -> Self:
        """By a breadth-first search from the state with the places `first`."""
        moved, amounts = _leaps(sites, moves)
        factors = _factors(sites)
        is_repeat = np.tril(moved[:, :, None] == moved[:, None], -1).any(axis=-1)
        shifts = (amounts.astype(np.uint64) * factors[moved]).sum(axis=1, where=~is_repeat)
        known = _codes(first[None], factors)  # sorted
        waiting = [first[None].astype(_type_of_places(sites))]
        stride = max(1, _NUMBERS_AT_ONCE // max(moved.size, len(factors)))
        for places in waiting:  # which grows on the way
            after = places[:, moved] + amounts
            rows, leaps = np.nonzero(((after >= 0) & (after < sites.sizes[moved])).all(axis=-1))
            codes, firsts = np.unique(_codes(places, factors)[rows] + shifts[leaps], return_index=True)
            is_new = known[known.searchsorted(codes).clip(max=len(known) - 1)] != codes
            known = np.insert(known, known.searchsorted(codes[is_new]), codes[is_new])
            if len(known) > MOST_STATES:
                raise BadKey("variables", f"have more than {MOST_STATES:,} connected states, the limit. {_REMEDIES}")
            rows = rows[firsts[is_new]]
            leaps = leaps[firsts[is_new]]
            new = places[rows]
            np.put_along_axis(new, moved[leaps], after[rows, leaps], axis=1)
            waiting += [new[begin : begin + stride] for begin in range(0, len(new), stride)]
        return cls(sites, _in_order(np.concatenate(waiting)))

    @cached_property
    def _lookup(self) -> tuple[Array, Array]:
        """Each state's code, and the order that sorts those."""
        codes = _codes(self.places, _factors(self.sites))
        return codes, codes.argsort()

    def _numbers_of(self, wanted: Array) -> Array:
        codes, order = self._lookup
        return order[codes[order].searchsorted(wanted).clip(max=self.count - 1)]

    def number_of(self, places: Array) -> int | None:
        """Of one state; None if it is not among these."""
        number = int(self._numbers_of(_codes(places[None], _factors(self.sites)))[0])
        return number if np.array_equal(self.places[number], places) else None

    def links_of(self, moves: Sequence[Move]) -> Links:
        factors = _factors(self.sites)
        sources = []
        shifts = []
        for sites, amounts, _ in moves:
            after = self.places[:, sites] + np.array(amounts)
            sources.append(np.flatnonzero(((after >= 0) & (after < self.sites.sizes[list(sites)])).all(axis=1)))
            shifts.append(_codes(np.array([amounts]), factors[list(sites)]))
        counts = list(map(len, sources))
        source = np.concatenate(sources)
        target = self._numbers_of(self._lookup[0][source] + np.concatenate(shifts).repeat(counts))
        return Links(source, target, np.repeat([move.position for move in moves], counts))

    def values_of(self, name: str, positions: Array | int = 0, numbers: Array | slice = slice(None)) -> Array:
        """Of the variables with that `name` and those `positions` of the index, in the states with these `numbers`."""
        family = self.sites.families[name]
        return family.values_at(self.places[numbers, family.sites.start + positions])

    def describe(self, number: int) -> str:
        return self.sites.describe(self.places[number])


def _type_of_places(sites: Sites) -> np.dtype:
    return np.min_scalar_type(int(sites.sizes.max()))


def _factors(sites: Sites) -> Array:
    return np.random.default_rng(0).integers(2**64, size=len(sites.sizes), dtype=np.uint64)


def _codes(places: Array, factors: Array) -> Array:
    """A hash of each state that is linear in its places, so that a change adds the same to all.

    Two of the most states that are allowed share one with a chance of about 10⁻⁹.
    """
    codes = np.zeros(len(places), dtype=np.uint64)
    stride = max(1, _NUMBERS_AT_ONCE // len(factors))
    for begin in range(0, len(places), stride):
        codes[begin : begin + stride] = places[begin : begin + stride].astype(np.uint64) @ factors
    return codes


def _leaps(sites: Sites, moves: Sequence[Move]) -> tuple[Array, Array]:
    """The sites and the amounts (leaps, width) of each move, both ways and 1, 2, 4, … times over.

    A move of fewer sites repeats them to fill the width.
    All states on the way of a leap exist too, so leaps connect nothing new. But they cross a long range quickly.
    """
    width = max(len(move.sites) for move in moves)
    moved = []
    amounts = []
    for move in moves:
        most = max(1, int(((sites.sizes[list(move.sites)] - 1) // np.abs(move.amounts)).min()))
        for times in (sign * 2**power for power in range(most.bit_length()) for sign in (1, -1)):
            moved.append(np.resize(move.sites, width))
            amounts.append(times * np.resize(move.amounts, width))
    return np.array(moved), np.array(amounts)


def _in_order(places: Array) -> Array:
    as_bytes = places.astype(places.dtype.newbyteorder(">"))
    return places[as_bytes.view(f"V{as_bytes[0].nbytes}").ravel().argsort()]
