"""The thinnest feature of the potential, a force or a friction within reach, and the time step that resolves it.

Halving the time step shows nothing while the moves of both runs leap over a barrier. So the formulas are searched along
lines through the states that trajectories come to, and through any small well near those.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.problem.formula import Formula
from shortcut_train.physics.resolution.cells import Cells, Search
from shortcut_train.physics.resolution.intervals import Box, Interval
from shortcut_train.physics.resolution.profiles import Profile, Unresolved, unresolved_stretches
from shortcut_train.physics.resolution.terms import terms_with
from shortcut_train.physics.resolution.variation import nonlinear_nodes
from shortcut_train.physics.systems.langevin.model import Axis, LangevinModel

_TOLERANCE = 0.05  # k_B T
_WITHIN_REACH = 7.0  # k_B T above the lowest point of a line
_BEYOND = 0.25  # of the range of the states, by which the lines reach further
_HALVINGS = range(40)
_DOUBLINGS = 16
_OF_A_CORNER = 4  # times a stretch's length, across which the mean slope of a well or a barrier falls to a quarter
_MOST_CELLS = 2**16
_LOOKED_FROM = 3  # of the points, for small wells
_OF_A_MOBILITY = 5e-3  # the tolerance, as a share of the typical one
_BESIDE_A_WALL = 4.0  # times a stretch's length
_NUDGE = 1e-7  # of a line, for a slope
_MOVES_ACROSS = 2.0  # a stretch that is resolved


class Feature(NamedTuple):
    time_step: float  # the longest at which halving it shows what is left of the error
    key: str = ""  # of its formula
    place: str = ""
    width: float = np.inf
    doubt: Doubt = Doubt.TOO_THIN_TO_SAMPLE  # if no affordable time step resolves it


NO_FEATURE = Feature(np.inf)


def thinnest_feature(model: LangevinModel, states: Array, points: Array, visited: Array) -> Feature:
    """Trajectories are in the `states` (variables, n) at the `points` (n, p), and keep within `visited` (2, variables).

    Those have velocities, and not momenta.
    """
    constants = model.problem.scope.constants
    names = tuple(model.keys.coordinates)
    formulas = [(model.energy, None), *((axis.force, axis) for axis in model.axes if axis.force.names)]
    formulas += [(axis.log_friction, None) for axis in model.axes if axis.friction_varies]
    of_the_axes = list(_of_the_axes(model, states, points))
    searched = []
    for formula, pushed in formulas:
        involved = frozenset().union(*(node.names for node in nonlinear_nodes(formula.formula, constants)))
        searched += [(formula, pushed, index) for index, name in enumerate(names) if name in involved]
    if not searched:
        return min(of_the_axes, default=NO_FEATURE)
    periods = np.array([axis.length or 0.0 for axis in model.axes])
    visited = visited[:, : len(names)]
    ranges = visited + _BEYOND * np.ptp(visited, axis=0) * np.array([[-1], [1]])
    ranges = np.where(periods > 0, periods * np.array([[-0.5], [0.5]]), ranges)
    ranges = ranges.clip(*model.domains.T)
    hosts = states.copy()
    hosts[: len(names)] -= periods[:, None] * np.round(hosts[: len(names)] / np.where(periods > 0, periods, 1)[:, None])
    states, hosts, points = _with_small_wells(model, hosts, points, ranges)
    found = []
    for formula, pushed, index in searched:
        terms = terms_with(formula.formula, [names[index]])
        lines = _Lines(model, index, ranges[:, index], states, hosts, points)
        is_a_friction = not (pushed or formula is model.energy)
        found.append(lines.thinnest(terms, pushed, is_a_friction)._replace(key=formula.key))
    return min(found + of_the_axes)


def _of_the_axes(model: LangevinModel, states: Array, points: Array) -> Iterator[Feature]:
    """A move must be short against each domain, and against the relaxation of a momentum whose friction varies."""
    for index, (axis, domain) in enumerate(zip(model.axes, model.domains, strict=True)):
        if axis.walls:
            width = float(np.ptp(domain))
            lines = _Lines(model, index, domain, states, states, points)
            time_steps = lines.time_steps(np.full(len(points), width / 2), np.zeros(len(points)), lines.frictions)
            yield Feature(float(time_steps.min()), axis.walls[0].key, f"{axis.name} = {domain.mean():.4g}", width)
        if axis.mass and axis.friction_varies:
            rate = np.max(model.friction_at(axis, states, points) / axis.mass(points))
            yield Feature(1 / (float(rate) + 1e-300), axis.friction.key, doubt=Doubt.MOMENTUM_UNRESOLVED)


def _with_small_wells(model: LangevinModel, states: Array, points: Array, ranges: Array) -> tuple[Array, Array, Array]:
    """With more states, at narrow features; the state from which each was found; and the point of each."""
    count = len(model.axes)
    rows = [(states, states, points)]
    for number in np.unique(np.linspace(0, len(points) - 1, _LOOKED_FROM * (count > 1)).astype(int)):
        landscape = model.landscape(points[number])
        places = landscape.narrow_places(list(range(count)), ranges[0], ranges[1], states[:count, [number]])
        hosts = states[:, [number]].repeat(places.shape[1], axis=1)
        rows.append((np.vstack([places, hosts[count:]]), hosts, points[[number]].repeat(places.shape[1], axis=0)))
    more, their_hosts, their_points = zip(*rows, strict=True)
    return np.hstack(more), np.hstack(their_hosts), np.vstack(their_points)


def _seen_across(profile: Profile, found: Unresolved) -> Array:
    """Each stretch's length; or if it holds a lone corner, how far the mean slope stays within a factor of 2.

    A corner looks alike on every scale. Long moves feel it too, so halving them shows its error.
    """
    reaches = found.length[:, None] * 2.0 ** np.arange(_DOUBLINGS)
    places = found.middle[:, None, None] + reaches[..., None] * np.linspace(-1, 1, 9)
    slopes = np.ptp(profile(found.line[:, None, None], places), axis=-1) / reaches
    is_alike = np.logical_and.accumulate(np.abs(np.log2(slopes / slopes[:, :1])) <= 1, axis=1)
    alike_across = np.max(reaches * is_alike, axis=1)
    return np.where(alike_across >= _OF_A_CORNER * found.length, alike_across, found.length)


@dataclass(frozen=True, eq=False)
class _Lines:
    """One line through each of the `states`, along the coordinate with that `index`, and between the two `ends`."""

    model: LangevinModel
    index: int
    ends: Array
    states: Array
    hosts: Array  # the states of trajectories from which they were found
    points: Array

    @property
    def _axis(self) -> Axis:
        return self.model.axes[self.index]

    def _named(self, lines: Array, position: Any) -> dict[str, Any]:
        scope = self.model.problem.scope
        others = dict(zip(self.model.keys.coordinates, self.states[:, lines], strict=False))
        return scope.constants | scope.named(self.points[lines]) | others | {self._axis.name: position}

    def _position(self, shares: Array) -> Array:
        return self.ends[0] + shares * (self.ends[1] - self.ends[0])

    def _each(self, formula: Any) -> Array:
        """(lines,): the values of a formula of the controls."""
        return np.broadcast_to(formula(self.points), len(self.points))

    @property
    def frictions(self) -> Array:
        """(lines,): in the states of the trajectories."""
        return np.broadcast_to(self.model.friction_at(self._axis, self.hosts, self.points), len(self.points))

    def _least_frictions(self, lines: Array, shares: Array) -> Array:
        """(lines,): among these samples too, since that is where the moves are longest."""
        frictions = self.frictions.copy()
        if self._axis.friction_varies:
            np.fmin.at(frictions, lines, self._axis.friction.formula(self._named(lines, self._position(shares))))
        return frictions.clip(1e-300) if self._axis.friction_varies else frictions

    def _within_reach(self, lines: Array, shares: Array) -> tuple[Array, Array]:
        """Which samples have a low enough energy, or a neighbour on their line with one; and which have their own."""
        model = self.model
        betas = self._each(self._axis.beta)
        energies = betas[lines] * model.energy.formula(self._named(lines, self._position(shares)))
        of_the_hosts = betas * model.values_of([model.energy], self.hosts, self.points)[0]
        lowest = np.fmin.reduceat(energies, lines.searchsorted(np.arange(len(betas))))
        highest = np.fmax(of_the_hosts, np.fmin(lowest, of_the_hosts) + _WITHIN_REACH)
        is_low = energies <= highest[lines]
        before, after = (np.roll(is_low, by) & (np.roll(lines, by) == lines) for by in (1, -1))
        return (is_low | before | after) & np.isfinite(energies), is_low

    @np.errstate(all="ignore")
    def thinnest(self, terms: Formula, pushed: Axis | None, is_a_friction: bool) -> Feature:
        """Of these `terms` of the potential, the force on the axis that is `pushed`, or a friction's logarithm."""
        name = self._axis.name
        span = float(self.ends[1] - self.ends[0])
        betas = np.ones(len(self.points)) if is_a_friction else self._each((pushed or self._axis).beta)

        def box_of(cells: Cells) -> Box:
            return self._named(cells.line, Interval(self._position(cells.low), self._position(cells.high)))

        def profile(lines: Array, shares: Array) -> Array:
            return np.broadcast_to(betas[lines] * terms(self._named(lines, self._position(shares))), shares.shape)

        search = Search([terms], box_of, _MOST_CELLS, lambda node: name in node.names)
        cells = search.smoothed(Cells.between(np.linspace(0, 1, 3), len(self.points))).cells
        lines, shares = cells.samples()
        near, is_low = self._within_reach(lines, shares)
        # A force that is off over a stretch does that much times its length in work.
        found = unresolved_stretches(
            profile, lines[near], shares[near], _HALVINGS, lambda length: _TOLERANCE / (length * span if pushed else 1)
        )
        found = found.finest()
        steepest = NO_FEATURE
        if is_a_friction:
            found = self._with_the_mobility_at_walls(found, profile, lines[near], shares[near])
            steepest = self._where_moves_are_long(lines[is_low], shares[is_low])
        if not len(found.line):
            return steepest
        lengths = np.ones(len(self.points))
        needed = (found.length if pushed else _seen_across(profile, found)) / 2
        np.minimum.at(lengths, found.line, needed)
        stiffness = np.zeros(len(lengths))
        frictions = self._least_frictions(lines[is_low], shares[is_low])
        if not (pushed or is_a_friction):
            lines = lines[is_low]
            apart = lengths[lines] / 4
            before, here, after = profile(lines, shares[is_low] + np.array([[-1], [0], [1]]) * apart)
            np.fmax.at(stiffness, lines, np.nan_to_num((before - 2 * here + after) / (apart * span) ** 2, posinf=0))
        time_steps = self.time_steps(span * lengths, stiffness / betas, frictions)
        line = time_steps.argmin()
        narrowest = np.where(found.line == line, needed, np.inf).argmin()
        place = f"{name} = {self._position(found.middle[narrowest]):.4g}"
        return min(steepest, Feature(float(time_steps[line]), "", place, span * float(lengths[line])))

    def _with_the_mobility_at_walls(
        self, found: Unresolved, logarithm: Profile, lines: Array, shares: Array
    ) -> Unresolved:
        """The stretches `found` in a friction's `logarithm`, but beside a wall those of the mobility itself.

        A mobility that falls smoothly to 0 there cuts nothing off, so it needs no shorter moves.
        """
        walls = (self.model.domains[self.index] - self.ends[0]) / np.ptp(self.ends)
        of_the_hosts = ((self.hosts[self.index] - self.ends[0]) / np.ptp(self.ends)).clip(0, 1)
        typical = np.median(logarithm(np.arange(len(self.points)), of_the_hosts))

        def mobility(lines: Array, shares: Array) -> Array:
            return np.exp(typical - logarithm(lines, shares))

        def is_at_a_wall(stretches: Unresolved) -> Array:
            return np.abs(stretches.middle[:, None] - walls).min(axis=1) < _BESIDE_A_WALL * stretches.length

        instead = unresolved_stretches(mobility, lines, shares, _HALVINGS, lambda _: _OF_A_MOBILITY).finest()
        kept = np.append(~is_at_a_wall(found), is_at_a_wall(instead))
        return Unresolved(*(np.append(*fields)[kept] for fields in zip(found, instead, strict=True)))

    def _where_moves_are_long(self, lines: Array, shares: Array) -> Feature:
        """Where an overdamped coordinate's friction is low, a move must still not change it by much."""
        axis = self._axis
        if axis.mass or not axis.friction_varies:
            return NO_FEATURE
        positions = self._position(shares)
        apart = _NUDGE * np.ptp(self.ends)
        here, beside = (axis.friction.formula(self._named(lines, positions + shift)) for shift in (0, apart))
        here = np.broadcast_to(here, shares.shape)
        widths = apart / np.abs(np.log(beside / here))
        time_steps = here * self._each(axis.beta)[lines] * widths**2 / 2
        time_steps = np.where((here < np.median(self.frictions)) & (time_steps > 0), time_steps, np.inf)
        if not np.isfinite(time_steps).any():
            return NO_FEATURE
        worst = time_steps.argmin()
        return Feature(float(time_steps[worst]), "", f"{axis.name} = {positions[worst]:.4g}", float(widths[worst]))

    @np.errstate(all="ignore")
    def time_steps(self, lengths: Array, curvatures: Array, friction: Array) -> Array:
        """(lines,): in which a move is short against these `lengths`, and stable at these `curvatures`."""
        model = self.model
        axis = self._axis
        reach = lengths / _MOVES_ACROSS
        temperature = 1 / self._each(axis.beta)
        force = model.symbols.functions(model.force_symbols[self.index])(self.hosts, self.points, model.problem.scope)
        typical_force = np.nan_to_num(np.median(np.abs(force)))
        by_the_move = np.minimum(reach**2 / (2 * temperature), reach / typical_force)
        overdamped = friction * np.minimum(by_the_move, 2 / curvatures)
        if not (axis.mass and axis.momentum):
            return overdamped
        mass = self._each(axis.mass)
        speed = np.sqrt(temperature / mass + np.mean(self.hosts[axis.momentum] ** 2))
        return np.fmax(overdamped, np.minimum(reach / speed, np.sqrt(mass / curvatures)))
