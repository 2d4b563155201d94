"""Positions from the Gibbs state of a landscape. Each group of coupled coordinates is sampled by itself.

One coordinate has its exact distribution, and two or three are sampled by rejection. More are annealed, and then jump
between the wells that a search has found.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.notes import Doubt, Note
from shortcut_train.physics.resolution.intervals import Interval, bounds_of
from shortcut_train.physics.systems.langevin.start.annealing import annealed
from shortcut_train.physics.systems.langevin.start.boxes import MOST_COORDINATES, Envelope, envelope
from shortcut_train.physics.systems.langevin.start.landscape import Landscape
from shortcut_train.physics.systems.langevin.start.lines import Line
from shortcut_train.physics.systems.langevin.start.wells import Wells, descended, minima_from, wells_from

_HOTTER = (30.0, 3.0, 1.0)  # the first at which the potential still confines is where annealing begins
_FAR = 1e6  # times the size of typical positions, up to which wells are looked for
_ANY_SIZE = 1e30
_SEEDS = 128
_SEARCHED = (1.0, 30.0)  # times the range of hot positions
_PLACES = 16  # among which walkers are shared out
_RUNS_AWAY = 100.0  # spreads, by which the force has led a seed if it leads nowhere
_UNLIKELY = 30.0  # k_B T above the lowest well, at the highest temperature


class Gibbs:
    """A group in which temperatures differ has the Gibbs state of their mean. One with forces has only its lines.

    `refusal` gives the error for a group that the energy does not confine.
    """

    def __init__(
        self, landscape: Landscape, groups: list[list[int]], forced: Array, refusal: Callable[[list[int]], InputError]
    ) -> None:
        self._landscape = landscape
        self._groups = groups
        self._forced = forced
        self._refusal = refusal
        self._wells: dict[int, Wells] = {}  # by the first coordinate of their group
        self.doubts: tuple[Note, ...] = ()  # about the positions that were annealed last

    @cached_property
    def lines(self) -> list[Line | None]:
        """Each coordinate's distribution. It is exact for one that is coupled to no other."""
        lines = self._landscape.lines()
        centre = self._centre_of(lines)
        for index, *others in self._groups:
            if not others:
                lines[index] = self._landscape.exact_line(index, centre)
        return lines

    def _centre_of(self, lines: Sequence[Line | None]) -> Array:
        centre = self._landscape.symbols.origin.copy()
        centre[: len(lines)] = [line.quantiles(np.array(0.6)) if line else 0 for line in lines]
        return centre

    @cached_property
    def _centre(self) -> Array:
        return self._centre_of(self.lines)

    @cached_property
    def _envelopes(self) -> list[Envelope | None]:
        """For each group."""
        return [
            self._envelope(group) if 1 < len(group) <= MOST_COORDINATES and not self._forced[group].any() else None
            for group in self._groups
        ]

    def _envelope(self, group: list[int]) -> Envelope | None:
        landscape = self._landscape
        terms = landscape.terms_of(group)
        beta = landscape.beta_of(group)

        def energy(x: Array) -> Array:
            return beta * terms(landscape.box(group, x, None, self._centre))

        def bounds(lows: Array, highs: Array) -> Interval:
            return bounds_of(terms, landscape.box(group, lows, highs, self._centre)).through(lambda end: beta * end)

        periods = landscape.periods[group]
        lines = [self.lines[index] for index in group]
        sizes = [_FAR * np.abs(line.quantiles(np.array([0.01, 0.99]))).max() if line else _ANY_SIZE for line in lines]
        reach = np.where(periods > 0, periods / 2, sizes)[:, None] * [-1, 1]
        is_walled = landscape.is_walled[group]
        ranges = np.where(is_walled[:, None], landscape.domains[group], reach)
        return envelope(energy, bounds, ranges, periods > 0, is_walled)

    def inexact(self) -> list[list[int]]:
        """The groups for which `quick` is only rough."""
        pairs = zip(self._groups, self._envelopes, strict=True)
        return [group for group, found in pairs if len(group) > 1 and not found]

    def quick(self, count: int, rng: np.random.Generator) -> Array:
        """(coordinates, count)."""
        positions = np.empty((len(self.lines), count))
        envelopes = [(group, found) for group, found in zip(self._groups, self._envelopes, strict=True) if found]
        enveloped = [index for group, _ in envelopes for index in group]
        for index, line in enumerate(self.lines):
            if line and index not in enveloped:
                positions[index] = line.sample(count, rng)
            elif index not in enveloped:
                raise self._refusal([index])
        for group, found in envelopes:
            positions[group] = found.sample(count, rng)
        return positions

    @cached_property
    def _hot_lines(self) -> tuple[float, list[Line | None]]:
        tried = ((hotter, self._landscape.lines(hotter)) for hotter in _HOTTER)
        return next(((hotter, lines) for hotter, lines in tried if all(lines)), (1.0, self.lines))

    def _hot(self, group: list[int], count: int, rng: np.random.Generator) -> Array:
        lines = [self._hot_lines[1][index] for index in group]
        if not all(lines):
            raise self._refusal(group)
        return np.array([line.sample(count, rng) for line in lines if line])

    def annealed(self, group: list[int], count: int, rng: np.random.Generator) -> Array:
        """(group, count), for one that has one temperature and no forces."""
        energy = self._landscape.energy_of(group, self._centre)
        periods = self._landscape.periods[group]
        positions = annealed(energy, self._hot(group, count, rng), 1 / self._hot_lines[0], periods, rng)
        if positions is None:
            raise self._refusal(group)
        if group[0] not in self._wells:  # from seeds that no pool's own random numbers decide
            seeds, spreads = self._seeds(group)
            self._wells[group[0]] = wells_from(energy, seeds, spreads, periods)
        wells = self._wells[group[0]]
        positions = wells.mixed(positions, rng)
        if (centre := wells.left_out(positions)) is not None:
            names = [self._landscape.names[index] for index in group]
            place = ", ".join(f"{name} = {value:.4g}" for name, value in zip(names[:5], centre, strict=False))
            self.doubts = (Doubt.WELL_LEFT_OUT.note(place=place),)
        return positions

    def _seeds(self, group: list[int]) -> tuple[Array, Array]:
        """Positions from which the force leads to all wells, and the spreads of the coordinates."""
        rng = np.random.default_rng(0)
        likely = self.quick(_SEEDS, rng)[group]
        hot = self._hot(group, _SEEDS, rng)
        seeds = [likely, hot]
        periods = self._landscape.periods[group]
        for factor in _SEARCHED:
            middle = np.where(periods > 0, 0, hot.mean(axis=1))
            reach = np.where(periods > 0, periods / 2, factor * np.ptp(hot, axis=1))
            seeds.append(self._landscape.narrow_places(group, middle - reach, middle + reach, likely))
        return np.hstack(seeds).clip(*self._landscape.domains[group].T[..., None]), hot.std(axis=1)

    def wells_with(self, later: Landscape) -> Iterator[tuple[list[int], Wells]]:
        """For each group without forces, its wells and those of a `later` landscape. The energy is this one's."""
        for group in self._groups:
            if not self._forced[group].any():
                seeds, spreads = self._seeds(group)
                periods = self._landscape.periods[group]
                own, others = (
                    minima_from(landscape.energy_of(group, self._centre), seeds, spreads, periods)
                    for landscape in (self._landscape, later)
                )
                yield group, Wells(own.energy, periods, own.wells + others.wells)

    def in_all_wells(self, group: list[int], count: int) -> Array:
        """(group, count): places to which the force leads, as far apart as there are any, each about equally often."""
        landscape = self._landscape
        energy = landscape.energy_of(group, self._centre)
        seeds, spreads = self._seeds(group)
        ends = descended(energy, seeds, spreads)
        depths = energy(ends)[0] * landscape.betas[group].min() / landscape.beta_of(group)
        kept = np.isfinite(depths) & (np.abs(ends - seeds) < _RUNS_AWAY * spreads[:, None]).all(axis=0)
        if not self._forced[group].any():
            kept &= depths < np.min(depths, where=kept, initial=np.inf) + _UNLIKELY
        ends = ends[:, kept] if kept.any() else seeds[:, :_SEEDS]
        chosen = [0]
        nearest = np.full(ends.shape[1], np.inf)
        while len(chosen) < _PLACES:
            nearest = np.minimum(nearest, np.linalg.norm((ends - ends[:, chosen[-1:]]) / spreads[:, None], axis=0))
            if nearest.max() < 1e-3:
                break
            chosen.append(int(nearest.argmax()))
        return ends[:, np.resize(chosen, count)]
