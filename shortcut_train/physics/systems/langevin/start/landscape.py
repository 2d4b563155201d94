"""An energy at fixed controls, whose Gibbs state is wanted. For a density that a problem states, it is −log of that."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.formula import Formula
from shortcut_train.physics.problem.scope import Scope
from shortcut_train.physics.resolution.cells import Cells, Search
from shortcut_train.physics.resolution.intervals import Box, Interval, bounds_of
from shortcut_train.physics.resolution.places import bottoms, narrow_places
from shortcut_train.physics.resolution.terms import terms_of, terms_with
from shortcut_train.physics.resolution.variation import nonlinear_nodes
from shortcut_train.physics.systems.langevin.start.lines import EVERYWHERE, NEGLIGIBLE, Line, all_over, gibbs_line

if TYPE_CHECKING:  # it loads SymPy
    from shortcut_train.physics.systems.phase_space.symbols import Symbols

_POINTS = 2048  # on a line
_IN_A_FIRST_CELL = 25  # of the points that lie everywhere
_FIRST_CELLS_OF_A_RING = 64
_MOST_CELLS = 2**14
_OFF_THE_MIDDLE = np.array([0.48, 0.52])  # the weights of two walls


@dataclass(frozen=True, eq=False)
class Landscape:
    """A `group` is the indices of coordinates that are coupled. Its positions are (group, samples)."""

    symbols: "Symbols"
    scope: Scope
    point: Array
    names: tuple[str, ...]  # of the coordinates, for each of which the last four fields have an entry
    formula: Formula
    energy: Any  # the same in SymPy, but for a constant
    forces: tuple[Any, ...]  # in SymPy
    betas: Array
    periods: Array  # 0 on a line
    domains: Array  # (coordinates, 2): infinite where there are no walls

    @property
    def is_walled(self) -> Array:
        return np.isfinite(self.domains[:, 0])

    @cached_property
    def _constants(self) -> dict[str, float]:
        return self.scope.constants | {name: float(value) for name, value in self.scope.named(self.point).items()}

    def _values(self, expressions: Sequence[Any], group: Sequence[int], positions: Array, others: Array) -> Array:
        rows = dict(zip(group, positions, strict=True))
        states = [rows.get(index, other) for index, other in enumerate(others)]
        return self.symbols.functions(*expressions)(states, self.point, self.scope)

    # One coordinate at a time

    def lines(self, warmer: float = 1.0) -> list[Line | None]:
        """Each coordinate's distribution under its own total force, while the others are held where they are likely.

        The temperatures are `warmer` times their own. An entry is None where nothing confines that coordinate.
        """
        centre = self.symbols.origin.copy()
        walled = np.flatnonzero(self.is_walled)
        centre[walled] = self.domains[walled] @ _OFF_THE_MIDDLE
        lines: list[Line | None] = [None for _ in self.names]
        for _ in range(min(3, len(lines))):
            for index in range(len(lines)):
                line = gibbs_line(self._along(index, centre, warmer), self.periods[index], self.domains[index], _POINTS)
                lines[index] = line
                centre[index] = line.quantiles(np.array(0.6)) if line else 0
        return lines

    def exact_line(self, index: int, others: Array) -> Line | None:
        """That of a coordinate which is coupled to none of the `others`, with its narrowest wells and barriers."""
        energy = self._along(index, others, 1.0)
        features = self._at_the_features(index, others, energy)
        return gibbs_line(energy, self.periods[index], self.domains[index], _POINTS, features)

    def _along(self, index: int, others: Array, warmer: float) -> Callable[[Array], Array]:
        both = (self.symbols.terms_with(self.energy, index), self.forces[index])

        def energy(x: Array) -> Array:
            potential, force = self._values(both, [index], x[None], others)
            works = np.diff(x) * (force[1:] + force[:-1]) / 2 * (not self.periods[index])
            nearest = np.abs(x).argmin()
            outwards = -np.cumsum(works[:nearest][::-1])[::-1], [0], np.cumsum(works[nearest:])
            return self.betas[index] / warmer * (potential - np.concatenate(outwards))

        return energy

    @np.errstate(all="ignore")
    def _at_the_features(self, index: int, others: Array, energy: Callable[[Array], Array]) -> Array:
        """Positions that show all features of the potential, wherever it may be low enough to matter."""
        name = self.names[index]
        terms = terms_with(self.formula, [name])
        if not any(name in node.names for node in nonlinear_nodes(terms, self._constants)):
            return np.zeros(0)

        def box_of(cells: Cells) -> Box:
            return self.box([index], cells.low[None], cells.high[None], others)

        if period := self.periods[index]:
            cells = Cells.between(np.linspace(-period / 2, period / 2, _FIRST_CELLS_OF_A_RING + 1))
        else:
            outwards = EVERYWHERE[EVERYWHERE > 0][::_IN_A_FIRST_CELL]
            grid = all_over(self.domains[index])
            edges = np.concatenate([-outwards[::-1], [0], outwards])
            cells = Cells.between(np.union1d(grid[::_IN_A_FIRST_CELL], grid[-1]) if self.is_walled[index] else edges)
            at_the_edges = self.betas[index] * terms(self.box([index], cells.low[None], None, others))
            values = energy(grid)
            # The work of a force, and any constant by which the two forms of the energy differ.
            rest = values[grid.searchsorted(cells.low)] - at_the_edges
            known = np.isfinite(rest)
            rest = np.interp(np.arange(len(rest)), np.flatnonzero(known), rest[known]) if known.any() else -np.inf
            least = self.betas[index] * bounds_of(terms, box_of(cells)).low + rest
            cells = cells[least <= np.fmin.reduce(values, initial=np.inf) + NEGLIGIBLE]
        search = Search([terms], box_of, _MOST_CELLS, lambda node: name in node.names)
        return search.smoothed(cells).cells.split(2).samples()[1]

    # Groups

    def box(self, group: Sequence[int], lows: Array, highs: Array | None, others: Array) -> dict[str, Any]:
        """All names, with the `group` between `lows` and `highs` (group, boxes), or else at the `lows`."""
        ranges = lows if highs is None else map(Interval, lows, highs)
        of_the_group = zip((self.names[index] for index in group), ranges, strict=True)
        return self._constants | dict(zip(self.names, others, strict=False)) | dict(of_the_group)

    def beta_of(self, group: Sequence[int]) -> float:
        """The mean, if their temperatures differ."""
        return float(np.mean(self.betas[group]))

    def terms_of(self, group: Sequence[int]) -> Formula:
        return terms_with(self.formula, [self.names[index] for index in group])

    def energy_of(self, group: Sequence[int], others: Array) -> Callable[[Array], Array]:
        """From positions to (1 + group, samples): the energy over k_B T, and its gradient less any forces.

        The energy is infinite beyond a wall.
        """
        energy = self.symbols.terms_with(self.energy, *group)
        slopes = [self.symbols.gradient(energy)[index] - self.forces[index] for index in group]
        left, right = self.domains[list(group)].T[..., None]

        def values(positions: Array) -> Array:
            found = self.beta_of(group) * self._values([energy, *slopes], group, positions, others)
            found[0, ((positions < left) | (positions > right)).any(axis=0)] = np.inf
            return found

        return values

    def narrow_places(self, group: Sequence[int], low: Array, high: Array, hosts: Array) -> Array:
        """Positions at narrow features, between `low` and `high` (group,).

        In the coordinates on which a feature does not depend, they are like one of the positions of the `hosts`.
        """
        names = [self.names[index] for index in group]
        others = self._constants | dict.fromkeys(self.names, 0.0)
        found = [hosts[:, :0]]
        for term in terms_of(self.terms_of(group)):
            own = [number for number, name in enumerate(names) if name in term.names]
            if any(not node.names.isdisjoint(names) for node in nonlinear_nodes(term, self._constants)):
                ranges = ([names[number] for number in own], low[own], high[own])
                places = np.hstack([narrow_places(term, others, *ranges), bottoms(term, others, *ranges)])
                found.append(hosts[:, np.arange(places.shape[1]) % hosts.shape[1]])
                found[-1][own] = places
        return np.hstack(found)
