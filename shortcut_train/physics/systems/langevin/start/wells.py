"""The wells of coupled coordinates, and Metropolis moves from one to another.

Annealing alone misses a well that is narrow or far away, however deep it is.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.systems.langevin.start.annealing import Energy

_DESCENTS = 250
_MOST_WELLS = 8
_MOST_TRIED = 24  # minima, at which the curvature is taken
_LENGTHS = np.geomspace(1e-10, 10, 45)  # in spreads, among which a well's width is looked for
_NEGLIGIBLE = 12.0  # the logarithm of a ratio of weights
_JUMPS = 8  # for each well, in a round
_MOST_ROUNDS = 8


@np.errstate(all="ignore")
def descended(energy: Energy, seeds: Array, spreads: Array) -> Array:
    """Where the force leads from each of the `seeds` (d, n). It need not come from a potential.

    The steps are Barzilai and Borwein's, but grow slowly from a tiny one, so as to leap out of no narrow well.
    """
    scales = spreads[:, None]
    x = seeds.copy()
    slopes = scales * energy(x)[1:]
    lengths = np.full(x.shape[1], 1e-7)
    for _ in range(_DESCENTS):
        steps = -lengths * slopes / (np.linalg.norm(slopes, axis=0) + 1e-300)
        values = energy(x + scales * steps)
        new = scales * values[1:]
        curvatures = np.vecdot(steps.T, (new - slopes).T) / lengths**2
        overshoots = np.vecdot(steps.T, new.T) > -2 * np.vecdot(steps.T, slopes.T)
        taken = np.isfinite(values).all(axis=0) & ~overshoots
        x = np.where(taken, x + scales * steps, x)
        slopes = np.where(taken, new, slopes)
        to_the_minimum = np.where(curvatures > 0, np.linalg.norm(slopes, axis=0) / curvatures, np.inf)
        lengths = np.where(taken, np.fmin(to_the_minimum, 2 * lengths), lengths / 4).clip(1e-14, 1)
    return x


class _Well(NamedTuple):
    centre: Array  # (d,)
    depth: float  # the energy there, over k_B T
    root: Array  # (d, d): of the covariance, in the harmonic approximation

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.root)[1])


@dataclass(frozen=True, eq=False)
class Wells:
    energy: Energy
    periods: Array  # (d,), 0 on a line
    wells: list[_Well]

    def _within(self, well: _Well, x: Array) -> Array:
        """The positions x (d, n), in the well's own widths and from its centre."""
        apart = x - well.centre[:, None]
        periods = self.periods[:, None]
        turns = np.round(np.divide(apart, periods, out=np.zeros_like(apart), where=periods > 0))
        return np.linalg.solve(well.root, apart - periods * turns)

    def holds(self, well: _Well, x: Array) -> Array:
        """Which of the positions lie in it."""
        return np.sum(self._within(well, x) ** 2, axis=0) < len(x) + 3 * np.sqrt(2 * len(x))

    def _owners(self, x: Array) -> Array:
        return np.argmin([well.depth + np.sum(self._within(well, x) ** 2, axis=0) / 2 for well in self.wells], axis=0)

    @np.errstate(all="ignore")
    def _jumped(self, x: Array, rng: np.random.Generator) -> Array:
        """Each walker is offered the like place in any well. The way back is then the same, as balance needs.

        That may be its own, or else all walkers could swap between two equal wells in step.
        """
        owners = self._owners(x)
        aims = rng.integers(len(self.wells), size=len(owners))
        within = np.empty_like(x)
        offered = np.empty_like(x)
        for number, well in enumerate(self.wells):
            within[:, owners == number] = self._within(well, x[:, owners == number])
        comes_back = np.ones(len(owners), dtype=bool)  # which it may not, round an angle
        for number, well in enumerate(self.wells):
            chosen = aims == number
            offered[:, chosen] = well.centre[:, None] + well.root @ within[:, chosen]
            comes_back[chosen] = np.abs(self._within(well, offered[:, chosen]) - within[:, chosen]).max(axis=0) < 1e-3
        volumes = np.array([well.log_volume for well in self.wells])
        log_ratio = self.energy(x)[0] - self.energy(offered)[0] + volumes[aims] - volumes[owners]
        accepted = comes_back & (self._owners(offered) == aims) & (log_ratio > -rng.exponential(size=len(owners)))
        return np.where(accepted, offered, x)

    def mixed(self, x: Array, rng: np.random.Generator) -> Array:
        """The walkers x (d, n), after they have jumped until the wells' shares no longer change."""
        for _ in range(_MOST_ROUNDS if len(self.wells) > 1 else 0):
            before = np.bincount(self._owners(x), minlength=len(self.wells))
            for _ in range(_JUMPS * len(self.wells)):
                x = self._jumped(x, rng)
            after = np.bincount(self._owners(x), minlength=len(self.wells))
            if np.all(np.abs(after - before) <= 3 * np.sqrt(after + before)):
                break
        return x

    def left_out(self, x: Array) -> Array | None:
        """The centre of a well that holds none of the walkers x, though by its depth and width it should hold many."""
        counts = np.array([self.holds(well, x).sum() for well in self.wells])
        weights = np.array([well.log_volume - well.depth for well in self.wells])
        expected = counts.max() * np.exp((weights - weights[counts.argmax()]).clip(max=50))
        is_missed = (counts == 0) & (expected > 0.05 * x.shape[1]) & (counts.max() > 0.1 * x.shape[1])
        return self.wells[is_missed.argmax()].centre if is_missed.any() else None


@np.errstate(all="ignore")
def minima_from(energy: Energy, seeds: Array, spreads: Array, periods: Array) -> Wells:
    """The deepest of the minima to which the `seeds` (d, n) lead, however little weight they have."""
    ends = descended(energy, seeds, spreads)
    depths = energy(ends)[0]
    ends = ends[:, np.argsort(depths)[: np.isfinite(depths).sum()]]
    found = Wells(energy, periods, [])
    while ends.shape[1] and len(found.wells) < _MOST_TRIED:
        found.wells.append(_well_at(energy, ends[:, 0], spreads))
        ends = ends[:, ~found.holds(found.wells[-1], ends)]
    return found


@np.errstate(all="ignore")
def wells_from(energy: Energy, seeds: Array, spreads: Array, periods: Array) -> Wells:
    """The weightiest of the minima to which the `seeds` (d, n) lead."""
    found = minima_from(energy, seeds, spreads, periods)
    wells = sorted(found.wells, key=lambda well: well.depth - well.log_volume)[:_MOST_WELLS]
    limit = wells[0].depth - wells[0].log_volume + _NEGLIGIBLE
    return Wells(energy, periods, [well for well in wells if well.depth - well.log_volume <= limit])


def _well_at(energy: Energy, centre: Array, spreads: Array) -> _Well:
    """Its curvature is taken across the distance in which it rises by k_B T / 2, so it need not be harmonic."""
    size = len(centre)
    depth = float(energy(centre[:, None])[0, 0])
    offsets = (np.diag(spreads)[..., None] * _LENGTHS).reshape(size, -1)
    rises = (energy(centre[:, None] + offsets)[0] + energy(centre[:, None] - offsets)[0]) / 2 - depth
    is_beyond = ~(rises.reshape(size, -1) < 0.5)
    widths = spreads * _LENGTHS[np.where(is_beyond.any(axis=1), is_beyond.argmax(axis=1) - 1, -1).clip(-1)]
    ahead, behind = (energy(centre[:, None] + sign * np.diag(widths))[1:] for sign in (1, -1))
    curvature = np.nan_to_num(widths[:, None] * (ahead - behind) / 2, posinf=0, neginf=0)
    values, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    flattest = np.sum((axes * (widths / spreads)[:, None]) ** 2, axis=0) / 100  # none is wider than ten spreads
    return _Well(centre, depth, widths[:, None] * (axes / np.sqrt(np.maximum(values, flattest))) @ axes.T)
