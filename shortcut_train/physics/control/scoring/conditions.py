"""What is said of a problem's quantities and conditions, once the replay has its own values for them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.goals import SENSES, AnyGoals, Requirement
from shortcut_train.physics.control.goals.poles import poles_at_hand
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.problem.formula import Formula


class _Bound(NamedTuple):
    condition: int  # its number
    value: float
    scale: float
    sense: int  # one of SENSES

    def excess(self, values: Array) -> Array:
        """By how much it is broken, on its scale, where the conditions have these `values` (..., conditions)."""
        above = (values[..., self.condition] - self.value) / self.scale
        return self.sense * above if self.sense else np.abs(above)


def _bounds_of(goals: AnyGoals) -> list[_Bound]:
    wanted_means = goals.quantities.wanted_means
    means = goals.quantities.means
    bounds = [_Bound(*row, sense=0) for row in zip(wanted_means, means.wanted.tolist(), means.scale, strict=True)]
    return bounds + [_Bound(side.index, side.bound, side.scale, SENSES[side.key]) for side in goals.requirements]


def worst_values(goals: AnyGoals, values: Array) -> Array:
    """From the `values` (members, ..., conditions), each condition's in the member that meets it least."""
    excesses = np.full(values.shape, -np.inf)
    for bound in _bounds_of(goals):
        excesses[..., bound.condition] = np.maximum(excesses[..., bound.condition], bound.excess(values))
    return np.take_along_axis(values, excesses.argmax(axis=0)[None], axis=0)[0]


def finite_value(goals: AnyGoals, key: str, formula: Formula, values: Mapping[str, float]) -> float:
    if not np.isfinite(value := float(goals.value_of(formula, values))):
        given = ", ".join(f"{name} = {number:.6g}" for name, number in values.items() if name in formula.names)
        raise InputError(f"{key} is {value} for this protocol, where {given}. It must be finite.")
    return value


def with_conditions(scored: Evaluation, goals: AnyGoals, replayed: Mapping[str, float], accuracy: float) -> Evaluation:
    """With all conditions in the problem's order, where it had those that fix a mean; and with any pole at hand."""
    errors = {name: abs(replayed[name] - value) for name, value in scored.readings.items() if name in replayed}
    scored = replace(scored, doubts=(*scored.doubts, *poles_at_hand(goals, scored.readings, errors)))
    pairs = zip(scored.condition_values or (), scored.replayed_conditions, strict=True)
    values = dict(zip(goals.quantities.wanted_means, pairs, strict=True))
    for requirement in goals.requirements:
        reported = finite_value(
            goals, f"conditions[{requirement.index}].quantity", requirement.formula, scored.readings
        )
        values[requirement.index] = reported, float(goals.value_of(requirement.formula, replayed))
        if _is_far_off(requirement, reported) and not scored.unresolved:
            note = Doubt.SMALL_MEAN.note(number=requirement.index, asked=requirement.bound, delivered=reported)
            scored = replace(scored, unresolved=note)
    return judged(scored, goals, np.transpose([values[index] for index in sorted(values)]), accuracy)


def _is_far_off(requirement: Requirement, value: float) -> bool:
    """Whether a bound near an observable's extreme is broken by a factor, which the tolerance may yet let pass."""
    if requirement.extreme is None or requirement.excess(value) <= 1e-14:
        return False
    return 0 < 2 * abs(requirement.bound - requirement.extreme) < abs(value - requirement.extreme)


def judged(scored: Evaluation, goals: AnyGoals, values: Array, accuracy: float) -> Evaluation:
    """From each condition's `values` by the fast path and by the replay, (2, conditions).

    An inequality binds if it has no more room than `accuracy` × its scale.
    """
    if not goals.problem.conditions:
        return scored
    wanted_means = goals.quantities.wanted_means
    bounds = _bounds_of(goals)
    bounds.sort(
        key=lambda bound: bound.sense * (values[0, bound.condition] - bound.value)
    )  # of two, the nearer is last
    rows: dict[int, tuple[float, bool, Array]] = {}
    for bound in bounds:
        excess = bound.excess(values)
        rows[bound.condition] = bound.value, bool(excess[0] >= -accuracy), np.maximum(excess, 0)
    asked, binding, misses = zip(*(rows[index] for index in sorted(rows)), strict=True)
    of_the_state = np.array((0.0, 0.0) if wanted_means else scored.misses)
    return replace(
        scored,
        condition_targets=list(asked),
        condition_values=values[0].tolist(),
        condition_binds=list(binding),
        replayed_conditions=tuple(values[1].tolist()),
        condition_misses=tuple(np.max(misses, axis=1).tolist()),
        misses=tuple(np.max([of_the_state, *misses], axis=0).tolist()),
    )
