"""The times at which a protocol must be cut, so that every formula is smooth from each to the next.

An integrator that halves its pieces until nothing changes is blind to a pulse that falls between its nodes, and to a
carrier that meets them all at one phase. On these parts it is not.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.notes import Doubt, Note
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.resolution.cells import Cells, Search
from shortcut_train.physics.resolution.intervals import Box, Interval, Node
from shortcut_train.physics.resolution.variation import nonlinear_nodes

MOST_CUTS = 2**14
_MOST_FIXED = 48  # each of which may fall into any ramp
_NEGLIGIBLE = 1e-9  # of a pulse's height
_WITHIN_A_CELL = np.linspace(0, 1, 5)  # where the gaps are looked at, which need not change linearly


class Cuts(NamedTuple):
    times: Array  # rising, and none at the edge of a step
    doubts: tuple[Note, ...] = ()  # if more than MOST_CUTS would be needed


def cuts_for_all(models: Iterable[Model], protocol: Protocol) -> Cuts:
    each = [cuts_along(model, protocol) for model in models]
    times = np.unique(np.concatenate([cuts.times for cuts in each]))
    return Cuts(times, next((cuts.doubts for cuts in each if cuts.doubts), ()))


def cuts_along(model: Model, protocol: Protocol) -> Cuts:
    """A piecewise-constant protocol needs none, since it holds the time too."""
    scope = model.problem.scope
    protocol = model.points.along(protocol)
    changes = protocol.along(1) - protocol.values
    changing = {name for name, moves in scope.named(changes).items() if moves.any()} if changes.any() else set()
    formulas = _with_features(model, changing) if changing else []
    if not formulas:
        return Cuts(np.zeros(0))

    def box_of(cells: Cells) -> Box:
        shares = cells.low + _WITHIN_A_CELL[:, None] * (cells.high - cells.low)
        points = protocol.values[cells.line] + shares[..., None] * changes[cells.line]
        named = scope.named(points) | model.formulas.local_values(points)
        return scope.constants | {name: Interval(rows.min(axis=-2), rows.max(axis=-2)) for name, rows in named.items()}

    def times_of(cells: Cells) -> Array:
        """They are read from the clock if there is one, since that begins and ends a little within each ramp."""
        if "t" not in changing:
            return protocol.t_start[cells.line] + cells.low * protocol.durations[cells.line]
        points = protocol.values[cells.line] + cells.low[:, None] * changes[cells.line]
        return protocol.times[0] + scope.named(points)["t"]

    steps = len(changes)
    of_the_state = frozenset().union(*map(_of_the_state, formulas))
    counts = partial(_counts, changing, of_the_state, {formula.local for formula in formulas})
    search = Search([formula.formula for formula in formulas], box_of, steps + MOST_CUTS, counts, _NEGLIGIBLE)
    cells, crowded = search.smoothed(Cells.between(np.array([0.0, 1.0]), steps))
    times = times_of(cells[cells.low > 0])
    apart = np.abs(times - protocol.times[protocol.times.searchsorted(times).clip(1, steps) - [[0], [1]]]).min(axis=0)
    times = np.unique(times[apart > 1e-11 * protocol.duration])
    if not len(crowded):
        return Cuts(times)
    keys = " or ".join(formula.key for formula in formulas[:3])
    return Cuts(times, (Doubt.TOO_FAST.note(key=keys, time=times_of(crowded)[len(crowded) // 2], most=MOST_CUTS),))


def fixed_times(model: Model, protocol: Protocol) -> Array:
    """A few cuts at fixed times, which serve protocols like this one at every duration that the problem allows.

    There are none if it allows only one, if they would be many, or if a feature in t moves with anything else.
    """
    problem = model.problem
    shortest, longest = problem.duration_range
    if shortest == longest or not model.points.timed:
        return np.zeros(0)
    constants = problem.scope.constants
    nodes = (node for formula in _with_features(model, {"t"}) for node in nonlinear_nodes(formula.formula, constants))
    if any("t" in node.names and node.names - constants.keys() != {"t"} for node in nodes):
        return np.zeros(0)
    slowest = replace(protocol, times=protocol.times * (longest / protocol.duration))
    times = cuts_along(model, slowest).times
    after = slowest.times.searchsorted(times)
    times = np.unique([*times, *slowest.times[after - 1], *slowest.times[after]])  # with the ends of the steps they cut
    return times if len(times) <= _MOST_FIXED else np.zeros(0)


def _with_features(model: Model, changing: set[str]) -> list[Expression]:
    constants = model.problem.scope.constants
    found = []
    for formula in (*model.formulas.physics, *model.formulas.integrands.values()):
        counts = partial(_counts, changing, _of_the_state(formula), {formula.local})
        if formula.names and any(map(counts, nonlinear_nodes(formula.formula, constants))):
            found.append(formula)
    return found


def _of_the_state(formula: Expression) -> frozenset[str]:
    return frozenset(["x"] if formula.local == "x" else formula.variables)


def _counts(changing: set[str], of_the_state: frozenset[str], local_names: set[str | None], node: Node) -> bool:
    """Whether an operation is of the time, or else of a gap or the controls but not of the position.

    One of the controls and the position has its features at another time for each position, so a grid must show them.
    """
    if "t" in node.names & changing:
        return True
    return node.names.isdisjoint(of_the_state) and not node.names.isdisjoint(changing | local_names)
