"""Looking on loading for what would go wrong with a network."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.checks import places_within_bounds
from shortcut_train.physics.control.exact.regimes import SettlingPoint, advice_for, settling_points
from shortcut_train.physics.numerics.sparse.generator import GAIN, OWN
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.markov.network.dynamics import NetworkDynamics, parts_of
from shortcut_train.physics.systems.markov.network.model import NetworkModel

_MOST_NUMBERS = 3 * 10**7  # for which formulas are tried
_FEW_LUMPS = 32  # which a protocol of many steps may steer one by one
_FAMILY = 1e-8  # the share of a state's change that may lie outside the Gibbs states


def try_formulas(model: NetworkModel) -> None:
    """Computing a formula refuses values that it may not have."""
    places = places_within_bounds(model)[: 2 + _MOST_NUMBERS // sum(jumps.count for jumps in model.jumps)]
    for points in model.in_batches(places):
        for jumps in model.jumps:
            jumps.rates(points)


def check_effects(model: NetworkModel) -> None:
    """Refuses a control whose operator no jump changes."""
    for name, control in model.problem.controls.items():
        if control.operator is None or any(name in formula.names for formula in model.baths.formulas):
            continue
        key = f"controls.{name}.operator"
        values = model.diagonal(key, control.operator)
        if np.ptp(values) <= 1e-14 * np.abs(values).max():
            raise BadKey(key, "is the same in every state, so the control can do nothing. Change it.")


def check_steady_states(model: NetworkModel) -> None:
    unsettled = [(end, parts) for end in settling_points(model) if (parts := _parts_at(model, end)).any()]
    if not unsettled:
        return
    first, parts = unsettled[0]
    where = "" if first.may_be_off else first.where
    one, other = (model.states.describe(int(state)) for state in (0, parts.astype(bool).argmax()))
    advice = advice_for([end for end, _ in unsettled], "a change" if model.keys.variables else "a link")
    if model.keys.variables and parts_of(model, None).any():
        advice = "If the changes conserve a number, give one state as the `sector`. If they should not, add a change."
    cause = f"no chain of links joins the state {one} to the state {other}."
    raise BadKey("baths", f"leave no unique steady state{where}: {cause} {advice}")


def _parts_at(model: NetworkModel, end: SettlingPoint) -> Array:
    """A Gibbs state needs no rates. A cycle, which has nothing `instead`, needs them somewhere within the bounds."""
    if not end.may_be_off:
        return parts_of(model, end.point[None])
    return parts_of(model, None if end.instead else places_within_bounds(model))


def has_too_few_controls(dynamics: NetworkDynamics, start: Array) -> bool:
    """Whether the state leaves the Gibbs states of the controls, into many more directions than those can steer.

    It does not if the units are independent, as spins without a coupling are, or molecules that react one by one.
    """
    model = dynamics.model
    if dynamics.size <= _FEW_LUMPS:
        return False
    generator = dynamics.generator
    low, high = model.ranges.search_bounds
    controls = low + (high - low) * np.random.default_rng(0).uniform(0.3, 0.7, len(low))
    coefficients = dynamics.coefficients(model.points.at(controls, 0.5)[None])[0]
    change = start @ generator.transfers(coefficients) + start * generator.of_each_source(coefficients[:, OWN])
    traffic = start @ generator.of_each_source(coefficients[:, GAIN])
    energies = dynamics.energy.at(model.points.at(low + (high - low) * _shares(len(low)), 0.5))
    directions = start[:, None] * np.vstack([np.ones(dynamics.size), energies]).T
    outside = change - directions @ np.linalg.lstsq(directions, change)[0]
    return bool(np.abs(outside).sum() > _FAMILY * traffic)


def _shares(controls: int) -> Array:
    return np.random.default_rng(1).uniform(0.3, 0.7, (controls + 2, controls))
