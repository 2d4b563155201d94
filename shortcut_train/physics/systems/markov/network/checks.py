"""Looking on loading for what would go wrong with a network."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.checks import places_within_bounds
from shortcut_train.physics.control.exact.regimes import SettlingPoint, advice_for, settling_points
from shortcut_train.physics.problem.validation import BadKey
from shortcut_train.physics.systems.markov.network.dynamics import parts_of
from shortcut_train.physics.systems.markov.network.model import NetworkModel

_MOST_NUMBERS = 3 * 10**7  # for which formulas are tried


def try_formulas(model: NetworkModel) -> None:
    """Computing a formula refuses values that it may not have."""
    places = places_within_bounds(model)[: 2 + _MOST_NUMBERS // sum(jumps.count for jumps in model.jumps)]
    for points in model.in_batches(places):
        for jumps in model.jumps:
            jumps.rates(points)


def check_effects(model: NetworkModel) -> None:
    """Refuses baths that are always off, and a control whose operator is a constant."""
    points = model.in_batches(places_within_bounds(model))
    if not any(jumps.strengths(some).any() for some in points for jumps in model.jumps):
        cause = "have the rate 0 on every link, so they can do nothing. A `rate` takes the variables' values"
        raise BadKey("baths", f"{cause} before the change, which moves them on in the order of their `values`.")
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
        advice = "If the changes or their rates conserve something, give one state as the `sector`. Or add a change."
    cause = f"no chain of links joins the state {one} to the state {other}."
    raise BadKey("baths", f"leave no unique steady state{where}: {cause} {advice}")


def _parts_at(model: NetworkModel, end: SettlingPoint) -> Array:
    """A Gibbs state needs no rates. A cycle, which has nothing `instead`, needs them somewhere within the bounds."""
    if not end.may_be_off:
        return parts_of(model, end.point[None])
    return parts_of(model, None if end.instead else places_within_bounds(model))
