"""Numbering the rows of some columns so that equal rows get the same number."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array

_ROUNDING = 2e-14  # of a sum of some dozen terms, in any order


class Labels(NamedTuple):
    of_row: Array  # (rows,): from 0 on
    example: Array  # (labels,): the first row that has each

    @property
    def size(self) -> int:
        return len(self.example)


def mixed(numbers: Array) -> Array:
    """A hash of 64 bits for each integer: the last step of SplitMix64."""
    bits = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def labels_of(columns: Iterable[Array], rows: int) -> Labels:
    """For `columns` of integers. Labels are in the order in which they first occur."""
    hashes = np.zeros(rows, dtype=np.uint64)
    for column in columns:
        hashes = mixed(hashes) + column.astype(np.uint64)
    _, first_rows, inverse = np.unique(hashes, return_index=True, return_inverse=True)
    order = first_rows.argsort()
    return Labels(order.argsort()[inverse], first_rows[order])


def levels_of(values: Array, summands: Array | None = None) -> Array:
    """An integer for each of the `values`, which those share that differ only by rounding.

    Rounding goes by a value's own size, and by the typical size of the `summands` from which it was computed.
    """
    distinct = np.unique(values)
    sizes = np.abs(values if summands is None else summands)
    tolerances = _ROUNDING * (np.abs(distinct[1:]) + (np.median(sizes) if len(sizes) else 0.0))
    edges = distinct[1:][np.diff(distinct) > tolerances]
    return edges.searchsorted(values, side="right")
