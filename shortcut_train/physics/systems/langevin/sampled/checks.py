"""Looking on loading for what trajectories could not follow: jumps in a formula, and a friction that is not positive."""

from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.langevin.model import Axis, LangevinModel

_MOST_POINTS = 32
_REACHES = (1, 3, 10, 100, 1000)  # in spreads of the start
_BISECTIONS = 64
_MARGINS = (1e-14, 1e-12, 1e-9)  # either side of an edge, in lengths of the line that crosses it
_NEGLIGIBLE_JUMP = 0.01  # k_B T, or of a friction
_ON_A_LINE = 255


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
                raise BadKey(axis.friction.key, f"{cause} Round the jump off, as with tanh.")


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
    """One that varies is tried along each of its coordinates: between the walls, or as far as typical states reach."""
    ends = (model.typical_start, model.typical_states(model.points.final))
    typical = np.hstack([states for states in ends if states is not None])
    tried = [typical]
    for index, (other, walls) in enumerate(zip(model.axes, _just_inside(model), strict=True)):
        if other.name in axis.friction.names:
            low, high = walls if other.walls else (typical[index].min(), typical[index].max())
            line = np.repeat(typical[:, :1], _ON_A_LINE + 1, axis=1)
            line[index] = np.append(np.clip(0, low, high), np.linspace(low, high, _ON_A_LINE))
            tried.insert(0, line)
    states = np.hstack(tried)
    frictions = model.friction_at(axis, states[..., None], places)
    is_bad = ~(np.isfinite(frictions) & (frictions >= 0 if axis.mass else frictions > 0))
    if is_bad.any():
        state, place = np.unravel_index(is_bad.argmax(), is_bad.shape)
        values = dict(zip(model.variables, states[:, state], strict=True)) | model.problem.scope.named(places[place])
        where = _phrase({name: value for name, value in values.items() if name in axis.friction.names})
        raise BadKey(
            axis.friction.key,
            f"is {frictions[state, place]:.6g} at {where}. It must be finite{axis.friction.sign} wherever the system "
            "can go: mend the formula, or keep the coordinate away by its `domain`.",
        )
