"""What trajectories could not follow, and loading refuses: a jump in a formula, or a friction that is not positive."""

from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.resolution.cells import Cells, Search
from shortcut_train.physics.resolution.intervals import Box, Interval
from shortcut_train.physics.systems.langevin.model import Axis, LangevinModel

_MOST_POINTS = 32
_REACHES = (1, 3, 10, 100, 1000)  # in spreads of the start
_BISECTIONS = 64
_MARGINS = (1e-14, 1e-12, 1e-9)  # either side of an edge, in lengths of the line that crosses it
_NEGLIGIBLE_JUMP = 0.01  # k_B T, or of a friction
_MOST_STATES = 256
_FIRST_CELLS = 16  # of a line
_MOST_CELLS = 2**14
_BESIDE = 1e-6  # of a line
_DIP = 1e-3  # of the friction that far to either side, below which it is taken to touch 0


def check_continuous(model: LangevinModel, states: Array, places: Array) -> None:
    """The potential, and the friction of each overdamped coordinate. The `states` are typical of the start."""
    size, where = _largest_jump(model, model.energy, model.beta_scale, states, places)
    if size > _NEGLIGIBLE_JUMP:
        cause = f"jumps by {size:.3g} k_B T at {where}, and a trajectory would feel no force there."
        raise BadKey("potential", f"{cause} Round the jump off, as with tanh, or make it a steep slope.")
    for axis in model.axes:
        if axis.friction_varies and not axis.mass:
            size, where = _largest_jump(model, axis.log_friction, 1.0, states, places)
            if size > _NEGLIGIBLE_JUMP:
                cause = f"jumps at {where}, where the drift that keeps the Gibbs state stationary would be infinite."
                raise BadKey(axis.friction.key, f"{cause} Round it off, as with tanh. In an angle, make it periodic.")


def _largest_jump(
    model: LangevinModel, formula: Expression, factor: float, states: Array, places: Array
) -> tuple[float, str]:
    """Of `factor` × the `formula`, and a phrase for its place.

    Each step function's edge is found by bisection, on lines from the `states` to far beyond them. A jump shows at
    every margin around the edge. An odd value on the edge alone, as `sign` has, is none.
    """
    symbols = model.symbols
    found = [(0.0, "")]
    centre = states.mean(axis=1, keepdims=True)
    points = places[:: -(-len(places) // _MOST_POINTS)]
    far = np.hstack([centre + reach * (np.roll(states, 1, axis=1) - centre) for reach in _REACHES])
    far[: len(model.axes)] = far[: len(model.axes)].clip(*_just_inside(model).T[..., None])
    for step in symbols.steps_in(formula):
        side = symbols.functions(step)
        near = np.tile(states, len(_REACHES))[..., None]
        beyond = far[..., None]
        first = side(near, points, model.problem.scope)[0]
        line = beyond - near
        for _ in range(_BISECTIONS):
            same = side(middle := (near + beyond) / 2, points, model.problem.scope)[0] == first
            near = np.where(same, middle, near)
            beyond = np.where(same, beyond, middle)
        before, after = (
            factor * np.array([model.values_of([formula], edge + margin * away, points)[0] for margin in _MARGINS])
            for edge, away in ((near, -line), (beyond, line))
        )
        with np.errstate(invalid="ignore"):
            jumps = np.nan_to_num(np.abs(after - before) - 1e-9 * np.abs(before)).min(axis=0)
        state = near.reshape(len(near), -1)[:, jumps.argmax()]
        state = np.where(np.abs(state) > 1e-9 * states.std(axis=1), state, 0)
        found.append((float(jumps.max()), _phrase(dict(zip(model.keys.coordinates, state, strict=False)))))
    return max(found)


def _just_inside(model: LangevinModel) -> Array:
    """The domains (coordinates, 2) less a margin, since a formula may mean nothing at a wall itself."""
    widths = np.nan_to_num(np.diff(model.domains), posinf=0)
    return model.domains + 1e-6 * widths * [1, -1]


def _phrase(values: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {value:.3g}" for name, value in values.items())


def check_friction(model: LangevinModel, axis: Axis, places: Array) -> None:
    """One that varies is searched along each of its coordinates: as far as typical states reach, and between walls."""
    ends = (model.typical_start, model.typical_states(model.points.final))
    typical = np.hstack([states for states in ends if states is not None])
    points = places[:: -(-len(places) // _MOST_POINTS)] if axis.friction.controlled else places[:1]
    for index, (other, walls) in enumerate(zip(model.axes, _just_inside(model), strict=True)):
        if other.name in axis.friction.names:
            _check_along(model, axis, index, np.quantile(typical[index], [0, 1]), typical[:, 0], points)
            if other.walls:
                _check_along(model, axis, index, walls, typical[:, 0], points)
    _check_values(model, axis, typical[:, :_MOST_STATES, None], places)


def _check_along(model: LangevinModel, axis: Axis, index: int, ends: Array, state: Array, points: Array) -> None:
    """On the line through the `state` on which the coordinate with that `index` runs between the `ends`."""
    scope = model.problem.scope
    name = model.axes[index].name
    others = scope.constants | dict(zip(model.variables, state, strict=True))

    def box_of(cells: Cells) -> Box:
        return others | scope.named(points[cells.line]) | {name: Interval(cells.low, cells.high)}

    search = Search([axis.log_friction.formula], box_of, _MOST_CELLS)
    first_cells = Cells.between(np.linspace(ends[0], ends[1], _FIRST_CELLS + 1), len(points))
    lines, positions = search.smoothed(first_cells).cells.samples()
    states = np.tile(state[:, None, None], (1, 3, len(positions)))
    states[index] = (positions + _BESIDE * np.ptp(ends) * np.array([[-1], [0], [1]])).clip(*ends)
    _check_values(model, axis, states[:, 1], points[lines])
    before, here, after = np.asarray(model.friction_at(axis, states, points[lines]))
    has_a_pole = _DIP * here > np.maximum(before, after)
    vanishes = (here < _DIP * np.minimum(before, after)) & (axis.mass is None)
    for fault, is_faulty in (("grows without limit", has_a_pole), ("falls to 0", vanishes)):
        if is_faulty.any():
            position = np.median(positions[is_faulty][:_MOST_POINTS])
            raise _refusal(axis, fault, {name: position if abs(position) > _BESIDE * np.ptp(ends) else 0.0})


def _check_values(model: LangevinModel, axis: Axis, states: Array, points: Array) -> None:
    """In `states` (variables, ...) and at `points` (..., p)."""
    frictions = np.asarray(model.friction_at(axis, states, points))
    is_bad = ~(np.isfinite(frictions) & (frictions >= 0 if axis.mass else frictions > 0))
    if is_bad.any():
        named = dict(zip(model.variables, states, strict=True)) | model.problem.scope.named(points)
        used = [name for name in named if name in axis.friction.names]
        where = {name: np.broadcast_to(named[name], is_bad.shape)[is_bad][0] for name in used}
        raise _refusal(axis, f"is {frictions[is_bad][0]:.6g}", where)


def _refusal(axis: Axis, fault: str, where: dict[str, Any]) -> BadKey:
    return BadKey(
        axis.friction.key,
        f"{fault} at {_phrase(where)}. It must be finite{axis.friction.sign} wherever the system can go: mend the "
        "formula, or keep the coordinate away by its `domain`.",
    )
