"""The values that one control may have at the knots. They form a polytope, which grows with the duration."""

import functools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # which loads its larger parts on first use

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.apparatus.grid import Grid
from shortcut_train.physics.problem.apparatus.restriction import Band, Freedom

_ROUNDING = 1e-13  # of the size of a control's values
_THIN = 1e-7  # of its travel: less room than this at some limit is as good as none
_ALTERNATIONS = 6  # between keeping to the bands and keeping to the modes
_BISECTIONS = 32


@dataclass(frozen=True)
class Waveform:
    """knots = `line` + `basis` @ coefficients, within the bands of the `freedom`. The knots are the last axis.

    A cycle's `ends` are just some value within the bounds.
    """

    grid: Grid
    freedom: Freedom
    ends: tuple[float, float]

    @cached_property
    def line(self) -> Array:
        return self.grid.line(*self.ends, self.grid.shares)

    @cached_property
    def free_rows(self) -> Array:
        return self.grid.inner if self.freedom.joined else np.arange(len(self.line))[self.grid.rows]

    @cached_property
    def modes(self) -> Array | None:
        return self.freedom.modes(self.grid) if self.freedom.modes else None

    @cached_property
    def basis(self) -> "scipy.sparse.csr_array":
        """(rows, coefficients), with orthogonal columns."""
        if self.modes is not None:
            return scipy.sparse.csr_array(self.modes)
        return scipy.sparse.eye_array(len(self.line), format="csr")[:, self.free_rows]

    # Its limits

    def weight(self, band: Band, durations: Array | float) -> Array:
        """How much a knot weighs in a band. Divided by this, a slack is a distance of that knot."""
        return np.asarray(band.value + band.rate * self.grid.steps / durations)

    @cached_property
    def _limited_rows(self) -> list[Array]:
        """For each band, the rows at which it depends on the coefficients or on the duration."""
        ramps = np.flatnonzero(self.grid.before != np.arange(len(self.line)))
        return [ramps if band.rate else self.free_rows for band in self.freedom.bands]

    def slacks(self, knots: Array, durations: Array | float) -> Array:
        """(..., m): by how much each limit is kept."""
        slacks = []
        for band, rows in zip(self.freedom.bands, self._limited_rows, strict=True):
            bounded = band.of(knots, self.grid, durations)[..., rows]
            weight = self.weight(band, durations)[..., None]
            slacks += [(bounded - band.low) / weight, (band.high - bounded) / weight]
        return np.concatenate(slacks, axis=-1)

    def slopes(self, band: Band) -> tuple["scipy.sparse.csr_array", "scipy.sparse.csr_array"]:
        """(rows, coefficients): what a band bounds changes by the first, plus the second over the duration."""
        return band.value * self.basis, band.rate * self.grid.steps * (self.basis - self.basis[self.grid.before])

    # Whether there is room within them

    @cached_property
    def _travel(self) -> float:
        """A typical change of the control."""
        widths = ((band.high - band.low) * (1 if band.value else self.grid.longest) for band in self.freedom.bands)
        return abs(self.ends[1] - self.ends[0]) or min(widths)

    def _room(self, knots: Array, duration: float) -> float:
        return float(self.slacks(knots, duration).min(initial=np.inf)) / self._travel

    def _roomiest(self, duration: float) -> Array:
        """Knots that keep all limits with room to spare, if there are such; else those that break them least."""
        if self._room(self.line, duration) > _THIN or not self.basis.shape[1]:
            return self.line
        blocks = []
        for band, rows in zip(self.freedom.bands, self._limited_rows, strict=True):
            steady, per_time = self.slopes(band)
            slopes = (steady + per_time / duration)[rows] / float(self.weight(band, duration))
            blocks += [-slopes, slopes]
        falls = scipy.sparse.vstack(blocks)
        count = falls.shape[1]
        # A linear programme in the coefficients and the least slack, both over the travel.
        found = scipy.optimize.linprog(
            np.append(np.zeros(count), -1),
            scipy.sparse.hstack([falls, np.ones((falls.shape[0], 1))]),
            self.slacks(self.line, duration) / self._travel,
            bounds=[(None, None)] * count + [(None, 0.25)],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        return self.line + self._travel * (self.basis @ found.x[:-1]) if found.success else self.line

    @cached_property
    def _most_room(self) -> float:
        return self._room(self._roomiest(self.grid.longest), self.grid.longest)

    @property
    def is_possible(self) -> bool:
        """Whether any knots keep all limits in the longest duration."""
        return self._most_room > -1e-10

    @property
    def is_forced(self) -> bool:
        """Whether the limits leave no choice. The control then follows the `centre`."""
        return self._most_room <= _THIN

    @cached_property
    def shortest_duration(self) -> float:
        """The least that the problem allows, and that leaves some room."""
        short = self.grid.shortest
        long = self.grid.longest
        if self.is_forced:
            return short if self._room(self._roomiest(long), short) > -1e-10 else long
        if self._room(self._roomiest(short), short) > _THIN:
            return short
        for _ in range(_BISECTIONS):
            middle = (short * long) ** 0.5
            short, long = (short, middle) if self._room(self._roomiest(middle), middle) > _THIN else (middle, long)
        return long

    @cached_property
    def centre(self) -> Array:
        """Knots that keep all limits with some room, in every duration from the shortest on."""
        return self._roomiest(self.grid.longest if self.is_forced else self.shortest_duration)

    # From any knots to allowed ones

    def knots_of(self, values: Array) -> Array:
        """From the control's value in each row of a protocol."""
        knots = np.broadcast_to(self.line, (*values.shape[:-1], len(self.line))).copy()
        knots[..., self.grid.rows] = values
        return knots

    def project(self, wished: Array, durations: Array) -> Array:
        """Allowed values near these (..., rows), for protocols that last those `durations` (...)."""
        if self.is_forced:
            return np.broadcast_to(self.centre[self.grid.rows], wished.shape)
        if len(self.freedom.bands) == 1 and self.modes is None:
            return wished.clip(self.freedom.bands[0].low, self.freedom.bands[0].high)
        knots = self._within_the_span(self.knots_of(wished))
        if (broken := self._breaks_a_limit(knots, durations)).any():
            knots[broken] = self._mended(knots[broken], durations[broken])
        return knots[..., self.grid.rows]

    def _breaks_a_limit(self, knots: Array, durations: Array) -> Array:
        return np.asarray(self.slacks(knots, durations).min(axis=-1, initial=0) < -_ROUNDING * np.abs(knots).max(-1))

    def _within_the_span(self, wished: Array) -> Array:
        """The nearest knots that have the ends and the modes."""
        if self.modes is None:
            knots = np.broadcast_to(self.line, wished.shape).copy()
            knots[..., self.free_rows] = wished[..., self.free_rows]
            return knots
        knots = self.line + self.coefficients(wished) @ self.modes.T
        is_unchanged = np.abs(knots - wished).max(axis=-1) <= _ROUNDING * np.abs(wished).max(axis=-1)
        inner = np.isin(np.arange(len(self.line)), self.free_rows)
        return np.where(is_unchanged[..., None] & inner, wished, knots)

    def coefficients(self, knots: Array) -> Array:
        """Of the nearest knots that have the ends and the modes."""
        if self.modes is None:
            return (knots - self.line)[..., self.free_rows]
        return (knots - self.line) @ self.modes / np.sum(self.modes**2, axis=0)

    def _mended(self, knots: Array, durations: Array) -> Array:
        """Clipping moves only the knots that break a limit. What it leaves is mended by a move towards the centre."""
        for _ in range(1 if self.modes is None else _ALTERNATIONS):
            knots = self._within_the_span(self._clipped(knots, durations))
        slacks = self.slacks(knots, durations)
        central = self.slacks(np.broadcast_to(self.centre, knots.shape), durations).clip(0)
        broken = slacks < -_ROUNDING * np.abs(knots).max(axis=-1, keepdims=True)
        shares = np.divide(slacks, slacks - central, out=np.zeros_like(slacks), where=broken).max(axis=-1)
        knots = knots + shares[:, None] * (self.centre - knots)
        return knots.clip(self.freedom.bands[0].low, self.freedom.bands[0].high)

    def _clipped(self, wished: Array, durations: Array) -> Array:
        """Each knot in turn, to what the one before allows and to what still leads to the last."""
        bounds, *bands = self.freedom.bands
        knots = wished.clip(bounds.low, bounds.high).T
        if not bands:
            return knots.T
        # For each band, low ≤ (own × a knot − carried × the knot before) ≤ high.
        own = np.array([self.weight(band, durations) for band in bands])
        values, _, lows, highs = np.array(bands).T[..., None]
        carried = own - values
        rows = self._limited_rows[1]
        if len(rows) == len(knots):  # a cycle comes near to closing when it is gone round twice
            rows = np.tile(rows, 2)
        else:
            lowest = highest = knots[-1]
            for row in self.free_rows[::-1]:
                lowest = ((own * lowest - highs) / carried).max(axis=0).clip(bounds.low, bounds.high)
                highest = ((own * highest - lows) / carried).min(axis=0).clip(bounds.low, bounds.high)
                knots[row] = np.minimum(np.maximum(knots[row], lowest), highest)
        for row in rows:
            reached = carried * knots[row - 1]
            least = ((lows + reached) / own).max(axis=0)
            knots[row] = np.minimum(np.maximum(knots[row], least), ((highs + reached) / own).min(axis=0))
        return knots.T


@functools.lru_cache(maxsize=256)
def waveform_of(grid: Grid, freedom: Freedom, ends: tuple[float, float]) -> Waveform:
    """A search makes many spaces for the same limits. They share what has been found out about those."""
    return Waveform(grid, freedom, ends)
