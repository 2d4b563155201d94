"""Where a particle's cells lie. They are equal, unless one of its formulas has narrow features.

Then they are graded: fine at each feature, and growing steadily away from it. A mesh is a smooth map from equal shares
to positions, so doubling its cells still quarters the error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.cuts import cuts_along
from shortcut_train.physics.notes import Doubt, Note
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.resolution.cells import Cells
from shortcut_train.physics.resolution.profiles import Profile, Unresolved, unresolved_stretches
from shortcut_train.physics.systems.particle.keys import MAX_SITES
from shortcut_train.physics.systems.particle.mobility import logarithms_of_mobilities
from shortcut_train.physics.systems.particle.model import ParticleModel

LEAST_SITES = 64
_HALVINGS = range(6, 21)  # of the domain: from a cell of the coarsest grid to a millionth
_TOLERANCE = 0.01  # k_B T, or of the highest density
_CELLS_IN_A_STRETCH = 4  # that is not resolved
_GROWTH = 0.25  # from one cell of the coarsest grid to the next
_OUT_OF_REACH = 40.0  # k_B T above the least
_MOST_POINTS = 256  # of a protocol, at which the potential is searched
_MOST_COARSEST = MAX_SITES // 4  # which leaves room for two doublings
_INSIDE = 0.382
_OFF_A_WALL = 1e-9  # of the domain, since a mobility may vanish at the wall itself


@dataclass(frozen=True, eq=False)
class Mesh:
    """The width of the coarsest grid's cells is linear between `knots`, and both are shares of the domain."""

    knots: Array
    spacings: Array

    @classmethod
    def equal(cls) -> Self:
        return cls(np.array([0.0, 1.0]), np.full(2, 1 / LEAST_SITES))

    @classmethod
    def resolving(cls, lows: Array, highs: Array, spacings: Array, *, ring: bool) -> Self:
        """With at most these `spacings` between each of the `lows` and the `highs`."""
        if not len(spacings):
            return cls.equal()
        knots = np.union1d(np.linspace(0, 1, LEAST_SITES + 1), [lows, highs])
        widest = np.full(len(knots), 1 / LEAST_SITES)
        for first, last, spacing in zip(knots.searchsorted(lows), knots.searchsorted(highs), spacings, strict=True):
            widest[first : last + 1] = np.minimum(widest[first : last + 1], spacing)
        for _ in range(1 + ring):
            if ring:
                widest[[0, -1]] = widest[[0, -1]].min()
            rise = _GROWTH * knots
            widest = np.minimum.accumulate(widest - rise) + rise
            widest = np.minimum.accumulate((widest + rise)[::-1])[::-1] - rise
        return cls(knots, widest)

    @property
    def is_equal(self) -> bool:
        return len(self.knots) == 2

    @property
    def _slopes(self) -> Array:
        slopes = np.diff(self.spacings) / np.diff(self.knots)
        return np.where(np.abs(slopes) > 1e-30, slopes, 1e-30)

    @property
    def _cells_before(self) -> Array:
        """How many cells of the coarsest grid lie before each knot."""
        slopes = self._slopes
        return np.append(0, np.cumsum(np.log1p(slopes * np.diff(self.knots) / self.spacings[:-1]) / slopes))

    @property
    def least_sites(self) -> int:
        return 2 ** round(math.log2(self._cells_before[-1]) + 0.25)

    def at(self, shares: Array) -> Array:
        """The shares of the domain that lie before these `shares` of the cells."""
        if self.is_equal:
            return shares
        before = self._cells_before
        cells = shares * before[-1]
        knot = (before.searchsorted(cells) - 1).clip(0, len(before) - 2)
        slopes = self._slopes[knot]
        return (self.knots[knot] + self.spacings[knot] * np.expm1(slopes * (cells - before[knot])) / slopes).clip(0, 1)

    def misses(self, stretches: Unresolved) -> Array:
        """Which of these `stretches` even twice the least sites would not show."""
        return np.interp(stretches.middle, self.knots, self.spacings) > stretches.length


class Meshing(NamedTuple):
    mesh: Mesh
    doubts: tuple[Note, ...] = ()


def mesh_for(model: ParticleModel, protocol: Protocol) -> Meshing:
    """It resolves the features wherever the `protocol` has them, and on their way between, if it can afford to."""
    fixed = [
        *model.densities.values(),
        *(each for each in model.observables.by_key.values() if _is_narrow(model, each)),
    ]
    mobilities = logarithms_of_mobilities(model)
    if not any(map(model.may_be_narrow, (model.energy, *fixed, *mobilities))):
        return Meshing(Mesh.equal())
    points = _points_of(model, protocol)
    between = points[:-1] + _INSIDE * np.diff(points, axis=0)
    searched = np.vstack([points, between])
    in_each = [_in_the_potential(model, searched), *(_in_a_mobility(model, each, searched) for each in mobilities)]
    found, hidden = (_joined(*stretches) for stretches in zip(*in_each, strict=True))
    found = _joined(found, *(_in_a_density(model, density) for density in fixed))
    at_the_points = _chosen(found, found.line < len(points))
    mesh = _around(model, at_the_points)
    moving = _chosen(found, mesh.misses(found))
    doubts = []
    if len(moving.line):
        swept = _around(model, found, _hull(found, moving))
        if swept.least_sites <= _MOST_COARSEST:
            mesh = swept
        else:
            doubts.append(Doubt.FEATURE_MOVES.note(**_where(model, moving)))
    if mesh.least_sites > _MOST_COARSEST:
        hidden = found
    if len(hidden.line):
        doubts = [Doubt.TOO_NARROW_FOR_THE_GRID.note(**_where(model, hidden))]
    return Meshing(mesh if mesh.least_sites <= _MOST_COARSEST else Mesh.equal(), tuple(doubts))


def _points_of(model: ParticleModel, protocol: Protocol) -> Array:
    """In their order and with both ends, but none twice in a row."""
    protocol = model.points.along(protocol.cut_at(cuts_along(model, protocol).times))
    before, after = protocol.outside(model.problem)
    knots = np.stack([protocol.values, protocol.along(1)], axis=1).reshape(-1, len(before))
    points = np.vstack([before, knots, after])
    changes = np.abs(np.diff(points, axis=0)) > 1e-10 * np.ptp(points, axis=0)
    points = points[np.append(True, changes.any(axis=1))]
    spread_out = np.linspace(0, len(points) - 1, _MOST_POINTS).round().astype(int)
    return points[np.unique([*spread_out, *points.argmin(axis=0), *points.argmax(axis=0)])]


def _in_the_potential(model: ParticleModel, points: Array) -> tuple[Unresolved, Unresolved]:
    """The stretches that must be halved at each of the `points`, and those that hide a feature even so."""
    betas = np.max([np.broadcast_to(contact.beta(points), len(points)) for contact in model.baths.contacts], axis=0)

    def profile(lines: Array, shares: Array) -> Array:
        energies = betas[lines] * model.energy(points[lines], model.position(shares))
        return np.broadcast_to(energies, shares.shape)

    cells, crowded = model.smooth_cells(model.energy, points)
    lines, shares = cells.samples()
    if not model.ring:
        energies = profile(lines, shares) * (model.baths.least_beta(points) / betas)[lines]
        lowest = np.minimum.reduceat(energies, lines.searchsorted(np.arange(len(points))))
        visited = [shares[energies < lowest[lines] + _OUT_OF_REACH]]
        visited += [_occupied(model, density) for density in model.densities.values()]
        margin = 1 / LEAST_SITES
        reached = (shares > np.concatenate(visited).min() - margin) & (shares < np.concatenate(visited).max() + margin)
        lines = lines[reached]
        shares = shares[reached]
    return _in_a_profile(profile, lines, shares, crowded)


def _in_a_mobility(model: ParticleModel, logarithm: Expression, points: Array) -> tuple[Unresolved, Unresolved]:
    """As `_in_the_potential`. A factor on the mobility resists the current as that Boltzmann factor does."""
    scope = model.problem.scope
    points = points if logarithm.controlled else points[:1]

    def profile(lines: Array, shares: Array) -> Array:
        inside = shares.clip(_OFF_A_WALL, 1 - _OFF_A_WALL)
        values = logarithm.formula(scope.constants | scope.named(points[lines]) | {"x": model.position(inside)})
        return np.nan_to_num(np.broadcast_to(values, shares.shape), neginf=0)

    cells, crowded = model.smooth_cells(logarithm, points)
    return _in_a_profile(profile, *cells.samples(), crowded)


def _in_a_profile(profile: Profile, lines: Array, shares: Array, crowded: Cells) -> tuple[Unresolved, Unresolved]:
    """The `profile` has the samples `lines` and `shares`. The `crowded` cells had too many features to be searched."""
    found = unresolved_stretches(profile, lines, shares, _HALVINGS, lambda _: _TOLERANCE)
    too_many = Unresolved(crowded.line, crowded.middles, crowded.high - crowded.low)
    return found, _joined(too_many, _with_a_peak(profile, found, lines, shares))


def _with_a_peak(profile: Profile, found: Unresolved, lines: Array, shares: Array) -> Unresolved:
    """Those of the shortest stretches that hold a whole well or barrier. A mere jump needs no more cells."""
    count = 2 ** _HALVINGS[-1]
    shortest = _chosen(found, found.length == 1 / count)
    stretches = lines * count + (shares * count).astype(int)
    within = np.isin(stretches, shortest.line * count + (shortest.middle * count).astype(int))
    if not within.any():
        return _chosen(found, np.arange(0))
    lines = lines[within]
    shares = shares[within]
    beside = profile(lines, (shares + np.array([[-1], [1]]) / count).clip(0, 1))
    energies = profile(lines, shares)
    is_peak = np.maximum(energies - beside.max(axis=0), beside.min(axis=0) - energies) > 1 + np.ptp(beside, axis=0)
    return Unresolved(lines[is_peak], shares[is_peak], np.full(is_peak.sum(), 1 / count))


def _density_profile(model: ParticleModel, density: Expression) -> tuple[Cells, Callable[[Array], Array]]:
    """Cells on which the `density` is smooth, and the function from shares to that density over its highest value."""
    point = model.ranges.bounds[0]
    cells = model.smooth_cells(density, point[None]).cells

    def values(shares: Array) -> Array:
        return np.broadcast_to(density(point, model.position(shares)), shares.shape)

    highest = np.abs(values(cells.samples()[1])).max() or 1.0
    return cells, lambda shares: values(shares) / highest


def _is_narrow(model: ParticleModel, observable: Expression) -> bool:
    """Whether it has a peak within one cell, which would take the density there for that of the whole cell."""
    if not model.may_be_narrow(observable):
        return False
    cells, relative = _density_profile(model, observable)
    shares = cells.samples()[1]
    before, here, after = relative((shares + np.array([[-1], [0], [1]]) / (2 * LEAST_SITES)).clip(0, 1))
    return bool(np.any(np.maximum(here - np.maximum(before, after), np.minimum(before, after) - here) > 0.5))


def _occupied(model: ParticleModel, density: Expression) -> Array:
    cells, relative = _density_profile(model, density)
    shares = cells.samples()[1]
    return shares[relative(shares) > math.exp(-_OUT_OF_REACH)]


def _in_a_density(model: ParticleModel, density: Expression) -> Unresolved:
    cells, relative = _density_profile(model, density)
    return unresolved_stretches(lambda _, shares: relative(shares), *cells.samples(), _HALVINGS, lambda _: _TOLERANCE)


def _chosen(stretches: Unresolved, chosen: Array) -> Unresolved:
    return Unresolved(*(field[chosen] for field in stretches))


def _joined(*several: Unresolved) -> Unresolved:
    return Unresolved(*map(np.concatenate, zip(*several, strict=True)))


def _hull(found: Unresolved, moving: Unresolved) -> Array:
    """Rows of two ends and a spacing: for each length that `moving` has, the reach of all stretches of that length."""
    rows = []
    for length in np.unique(moving.length):
        middles = found.middle[found.length == length]
        rows.append([middles.min(), middles.max(), length / 2])
    return np.array(rows)


def _around(model: ParticleModel, stretches: Unresolved, further: Array | None = None) -> Mesh:
    middles, lengths = stretches[1:]
    rows = np.column_stack([middles - lengths / 2, middles + lengths / 2, lengths / _CELLS_IN_A_STRETCH])
    rows = np.unique(rows if further is None else np.vstack([rows, further]), axis=0)
    lows, highs, spacings = rows.T
    return Mesh.resolving(lows, highs, spacings, ring=model.ring)


def _where(model: ParticleModel, stretches: Unresolved) -> dict[str, float]:
    narrowest = stretches.length.argmin()
    width = stretches.length[narrowest] * (model.right - model.left)
    return {"place": float(model.position(stretches.middle[narrowest])), "width": float(width)}
