"""What is said of a sampled system's objective, members and conditions, from the means of its quantities."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.ensemble.members import members_table
from shortcut_train.physics.control.goals.goals import quantities_in
from shortcut_train.physics.control.goals.poles import may_have_poles, poles_at_hand
from shortcut_train.physics.control.goals.quantities import with_exact_duration
from shortcut_train.physics.control.sampled.goals import SampledGoals
from shortcut_train.physics.control.scoring.conditions import judged, worst_values
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.notes import Note, one_of_each
from shortcut_train.physics.problem.uncertain import Member

_BEYOND_CHANCE = 3.0  # standard errors


def with_goals(
    scored: Evaluation,
    stated: SampledGoals,
    members: Sequence[tuple[Member, SampledGoals, Mapping[str, float]]],
    errors: Array,
    tolerance: float,
    tabulated: Sequence[str] = (),
) -> Evaluation:
    """Each of the `members` comes with its goals and its means. A problem that is no ensemble is its only member.

    `errors` (1 + k,) are the standard errors of the cost and of the residual of the `stated` goals. The members' table
    has the `tabulated` quantities beside those that are columns of the results.
    """
    problem = stated.goals.problem
    weights = [member.weight for member, _, _ in members]
    each = [means for _, _, means in members]
    table = np.array([goals.values(means) for _, goals, means in members])
    values = weights @ table
    if problem.worst_case:
        worst_member = int(np.argmax(table[:, 0] / stated.unit))
        weights = np.eye(len(members))[worst_member].tolist()
        values = np.append(table[worst_member, 0], _worst_conditions(stated, table[:, 1:]))
    errors = errors * np.abs(np.append(stated.unit, stated.sizes))
    readings = {name: float(np.dot(weights, [means[name] for means in each])) for name in each[0]}
    readings = with_exact_duration(readings, each[0].get("duration"))  # which all members share
    poles = (note for _, goals, means in members for note in _poles(goals, means, float(errors[0])))
    scored = replace(
        scored,
        objective=float(values[0]),
        objective_error=float(errors[0]),
        quantities={name: readings[name] for name in stated.goals.columns},
        readings=readings,
        cost_unit=abs(stated.unit),
        doubts=(*scored.doubts, *one_of_each(poles)),
    )
    if problem.uncertain:
        objectives = table[:, 0].tolist()
        names = [*tabulated, *scored.quantities]
        rows = [
            {"objective": objective} | {name: means[name] for name in names}
            for objective, means in zip(objectives, each, strict=True)
        ]
        worst = min(objectives) if problem.maximised else max(objectives)
        scored = replace(scored, objective_worst=worst, members=members_table([row[0] for row in members], rows))
    return _with_conditions(scored, stated, values[1:], errors[1:], tolerance) if problem.conditions else scored


def _worst_conditions(stated: SampledGoals, table: Array) -> Array:
    """From each member's value for each entry of the residual, that of the member which meets the condition least."""
    order = [stated.numbers.index(number) for number in range(len(stated.goals.problem.conditions))]
    return worst_values(stated.goals, table[:, order])[stated.numbers]


def _poles(goals: SampledGoals, means: Mapping[str, float], objective_error: float) -> Iterator[Note]:
    """If just one quantity of the objective is sampled, its standard error follows from the objective's."""
    if not may_have_poles(goals.goals):
        return
    sampled = [name for name in quantities_in(goals.goals.objective, goals.goals.quantities) if name != "duration"]
    errors = {}
    if len(sampled) == 1 and (slope := goals.slopes_at(means)[sampled[0]] * goals.unit):
        errors[sampled[0]] = objective_error / abs(slope)
    yield from poles_at_hand(goals.goals, means, errors)


def _with_conditions(
    scored: Evaluation, stated: SampledGoals, values: Array, errors: Array, tolerance: float
) -> Evaluation:
    """Each is allowed three of its own standard errors. They follow what the `residual` has already."""
    goals = stated.goals
    order = [stated.numbers.index(number) for number in range(len(goals.problem.conditions))]
    blur = (errors / stated.scales)[order]
    allowed = _BEYOND_CHANCE * blur
    scored = judged(
        replace(scored, misses=(0.0, 0.0)), goals, np.tile(values[order], (2, 1)), tolerance + allowed.max()
    )
    misses = (np.array(scored.condition_misses) - allowed).clip(0)
    wanted = goals.quantities.means.wanted
    if fixed := len(wanted):
        distance = float(np.abs(values[:fixed] - wanted).sum())
        scored = replace(scored, distance=distance, distance_error=float(errors[:fixed].sum()))
    return replace(
        scored,
        residual=[*(scored.residual or ()), *(values[order] - scored.condition_targets).tolist()],
        residual_error=[*(scored.residual_error or ()), *errors[order].tolist()],
        condition_misses=tuple(misses.tolist()),
        misses=(float(misses.max()),),
        miss_error=float(blur[np.array(scored.condition_binds)].max(initial=0)),
    )
