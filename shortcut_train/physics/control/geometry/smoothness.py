"""What the friction needs of a model's formulas: no jump in a control, and derivatives on a fine enough scale."""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.model.cuts import cuts_along
from shortcut_train.physics.problem.functions import FUNCTIONS
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.scope import Expression

_WITH_JUMPS = {FUNCTIONS[name][0] for name in ("sign", "floor", "heaviside")}
_NAMED = {function for function, _ in FUNCTIONS.values()}
_SWITCH = 1e-7  # of a line: cuts that are nearer than this are the two sides of a corner


def jumping_energy(model: Model) -> str | None:
    """The key of a formula for the energy that has a comparison or a step of some control, if there is one."""
    of_the_baths = {formula.key for formula in model.baths.formulas}
    energies = (formula for formula in model.formulas.physics if formula.key not in of_the_baths)
    return next((formula.key for formula in energies if formula.controlled and _jumps(formula)), None)


def _jumps(formula: Expression) -> bool:
    are_controlled: list[bool] = []
    for instruction in formula.formula.program:
        if not isinstance(instruction, tuple):
            are_controlled.append(instruction in formula.scope.controls)
            continue
        function, count = instruction
        are_controlled[-count:] = [any(are_controlled[-count:])]
        is_a_comparison = function not in _NAMED and not isinstance(function, np.ufunc)
        if are_controlled[-1] and (is_a_comparison or function in _WITH_JUMPS):
            return True
    return False


def features_along(model: Model, controls: Array) -> Array:
    """The shares of the way at which the formulas change their scale, along lines through these `controls`."""
    duration = model.problem.duration
    times = np.linspace(0, duration, len(controls))
    return (
        cuts_along(model, Protocol(tuple(model.problem.controls), times, controls[:-1], controls[1:])).times / duration
    )


def narrowest_features(model: Model) -> Array:
    """For each control, the width of the narrowest feature that the formulas have in it; infinity if there is none."""
    low, high = model.ranges.search_bounds
    widths = np.full(len(low), np.inf)
    for control, is_it in enumerate(np.eye(len(low), dtype=bool)):
        gaps = np.diff(features_along(model, np.where(is_it, [low, high], model.ranges.initial)))
        widths[control] = (high - low)[control] * gaps[gaps > _SWITCH].min(initial=np.inf)
    return widths
