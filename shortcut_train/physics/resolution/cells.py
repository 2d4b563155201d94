"""Cutting lines through the space of some formulas' variables into cells on which those formulas are smooth."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.formula import Formula
from shortcut_train.physics.resolution.intervals import Box, Node, nodes_of
from shortcut_train.physics.resolution.variation import switches, varies

_SEARCHED_PARTS = 8
_SEARCHES = 14  # which place a switch to 10⁻¹³ of a first cell
_MARGIN = 1e-12  # of a first cell: how far its parts keep away from a switch at their edge
_MOST_HALVINGS = 36
_SAMPLED = np.array([1e-9, 0.27, 0.61, 1 - 1e-9])


@dataclass(frozen=True)
class Cells:
    """Stretches of several lines. Each field is (cells,)."""

    line: Array  # the number of its line
    low: Array
    high: Array
    margin: Array

    @classmethod
    def between(cls, edges: Array, lines: int = 1) -> Self:
        """The same rising `edges` on each of so many `lines`."""
        low = np.tile(edges[:-1], lines)
        high = np.tile(edges[1:], lines)
        return cls(np.arange(lines).repeat(len(edges) - 1), low, high, _MARGIN * (high - low))

    @classmethod
    def joined(cls, several: Sequence[Self]) -> Self:
        """In the order of the lines, and along each."""
        fields = zip(*((part.line, part.low, part.high, part.margin) for part in several), strict=True)
        cells = cls(*map(np.concatenate, fields))
        return cells[np.lexsort([cells.low, cells.line])]

    def __len__(self) -> int:
        return len(self.line)

    def __getitem__(self, chosen: Array) -> Self:
        return type(self)(self.line[chosen], self.low[chosen], self.high[chosen], self.margin[chosen])

    @property
    def middles(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def inside(self) -> Self:
        """Without their margins."""
        middles = self.middles
        low = np.minimum(self.low + self.margin, middles)
        return type(self)(self.line, low, np.maximum(self.high - self.margin, middles), self.margin)

    def split(self, parts: int) -> Self:
        edges = self.low[:, None] + (self.high - self.low)[:, None] * np.linspace(0, 1, parts + 1)
        edges[:, -1] = self.high
        line = self.line.repeat(parts)
        return type(self)(line, edges[:, :-1].ravel(), edges[:, 1:].ravel(), self.margin.repeat(parts))

    def samples(self) -> tuple[Array, Array]:
        """The lines and the places of a few points in each cell, which show all that a smooth cell holds."""
        inside = self.inside
        places = inside.low[:, None] + (inside.high - inside.low)[:, None] * _SAMPLED
        return self.line.repeat(len(_SAMPLED)), places.ravel()


class Smoothed(NamedTuple):
    cells: Cells  # all of them, in their order
    crowded: Cells  # those among them that are not smooth, since there would have been too many


@dataclass(frozen=True)
class Search:
    """`box_of` gives the range of each name over some cells. The cells are the last axis of each array."""

    formulas: Sequence[Formula]
    box_of: Callable[[Cells], Box]
    most: int  # cells
    counts: Callable[[Node], bool] = lambda node: True  # whether an operation's features are wanted
    negligible: float = 0.0  # the share of an operation's largest value, below which its changes are not

    def smoothed(self, cells: Cells) -> Smoothed:
        """The `cells`, cut at each switch and then halved until they are smooth."""
        if not len(cells):
            return Smoothed(cells, cells)
        at_switches = self._switches(cells)
        if len(at_switches.crowded):
            return Smoothed(cells, at_switches.crowded)
        return self._halved(_cut(cells, at_switches.cells) if len(at_switches.cells) else cells)

    def _nodes(self, cells: Cells) -> Iterator[Node]:
        box = self.box_of(cells)
        for formula in self.formulas:
            yield from filter(self.counts, nodes_of(formula, box))

    def _switches(self, cells: Cells) -> Smoothed:
        """A tiny cell around each."""
        for _ in range(_SEARCHES):
            cells = cells[_in_any(map(switches, self._nodes(cells)), len(cells))]
            if not len(cells):
                return Smoothed(cells, cells)
            if len(cells) > self.most:
                return Smoothed(cells[np.arange(0)], cells)
            cells = cells.split(_SEARCHED_PARTS)
        found = cells[_in_any(map(switches, self._nodes(cells)), len(cells))]
        return Smoothed(found, found[np.arange(0)])

    def _halved(self, cells: Cells) -> Smoothed:
        largest: dict[int, float] = {}  # what each operation is known to reach

        def is_rough(number: int, node: Node) -> Array | bool:
            rough = varies(node)
            if not self.negligible or not np.any(rough):
                return rough
            least = node.value.magnitude.low
            largest[number] = np.max(least, where=np.isfinite(least), initial=largest.get(number, 0.0))
            with np.errstate(invalid="ignore"):
                return rough & (node.value.width > self.negligible * largest[number])

        smooth = []
        for _ in range(_MOST_HALVINGS):
            rough = _in_any((is_rough(*pair) for pair in enumerate(self._nodes(cells.inside))), len(cells))
            smooth.append(cells[~rough])
            cells = cells[rough]
            if not len(cells) or sum(map(len, smooth)) + 2 * len(cells) > self.most:
                return Smoothed(Cells.joined([*smooth, cells]), cells)
            cells = cells.split(2)
        return Smoothed(Cells.joined([*smooth, cells]), cells[np.arange(0)])  # the rest lie at a pole


def _in_any(findings: Iterator[Array | bool], count: int) -> Array:
    """(cells,): whether any of the `findings` (..., cells) holds."""
    anywhere = np.zeros(count, dtype=bool)
    for found in findings:
        if np.ndim(found):
            anywhere |= np.reshape(found, (-1, np.shape(found)[-1])).any(axis=0)
    return anywhere


def _cut(cells: Cells, tiny: Cells) -> Cells:
    """The `cells`, cut at the middle of each of the `tiny` ones that is more than a margin away from any other edge."""
    both = Cells.joined([cells, Cells(tiny.line, tiny.middles, np.full(len(tiny), -np.inf), tiny.margin)])
    is_first = np.isfinite(both.high)
    first_of_each = np.maximum.accumulate(np.where(is_first, np.arange(len(both)), 0))
    ends = both.high[first_of_each]
    apart = (np.diff(both.low, prepend=-np.inf) > both.margin / 2) & (ends - both.low > both.margin / 2)
    kept = is_first | apart
    low = both.low[kept]
    is_last = np.append(is_first[kept][1:], True)
    return Cells(both.line[kept], low, np.where(is_last, ends[kept], np.roll(low, -1)), both.margin[kept])
