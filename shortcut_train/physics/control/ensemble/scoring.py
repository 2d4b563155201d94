"""What is said of an ensemble, from what is said of each member."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.ensemble.members import members_table
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.control.scoring.conditions import judged
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.theory import Theory
from shortcut_train.physics.notes import one_of_each
from shortcut_train.physics.problem.uncertain import Member

_MEANS = "objective entropy_production work heat distance replay_distance power entropy_rate efficiency cop grid_error"
_IN_THE_TABLE = "objective entropy_production work heat distance power entropy_rate efficiency cop replay_error"


def averaged(goals: ModelGoals, members: Sequence[Member], scores: Sequence[Evaluation], accuracy: float) -> Evaluation:
    """`members` has each one's values and weight."""
    model = goals.quantities.model
    problem = model.problem
    weights = np.array([weight for _, weight in members])

    def mean(values: Sequence[float | None]) -> float | None:
        return None if None in values else float(weights @ np.array(values))

    def means(field: str) -> dict[str, float]:
        return {name: mean([getattr(one, field)[name] for one in scores]) or 0.0 for name in getattr(scores[0], field)}

    least_sure = max(
        scores,
        key=lambda one: (
            bool(one.impossible),
            np.nan_to_num((one.replay_error or 0) / one.replay_tolerance, nan=np.inf),
        ),
    )
    scored = replace(
        least_sure,
        **{name: mean([getattr(one, name) for one in scores]) for name in _MEANS.split()},  # type: ignore[arg-type]
        objective_worst=(min if problem.maximised else max)(one.objective for one in scores),
        heats=means("heats"),
        quantities=means("quantities") | {n: v for n, v in scores[0].quantities.items() if n == "duration"},
        sites=max(one.sites or 0 for one in scores) or None,
        misses=tuple(np.max([one.misses for one in scores], axis=0).tolist()),
        unresolved=None if problem.free_target else next((one.unresolved for one in scores if one.unresolved), None),
        doubts=one_of_each(doubt for score in scores for doubt in score.doubts),
        trajectory=_mean_trajectory([one.trajectory for one in scores], weights),
        members=_table(members, scores),
    )
    if not problem.conditions:
        return scored
    values = np.tensordot(weights, [[one.condition_values, one.replayed_conditions] for one in scores], axes=1)
    arrival = (
        (0.0, 0.0)
        if problem.free_target
        else tuple(np.max([[one.distance or 0, one.replay_distance or 0] for one in scores], axis=0))
    )
    if model.observables.wanted_means:
        own, second = (
            np.abs(values[:, list(model.observables.wanted_means)] - model.observables.wanted).sum(axis=1).tolist()
        )
        scored = replace(scored, distance=own, replay_distance=second)
    return judged(replace(scored, misses=arrival), goals, values, accuracy)


def _mean_trajectory(each: list[dict[str, Array]], weights: Array) -> dict[str, Array]:
    """Particles may have different grids, so theirs are taken on the first one's."""
    first = each[0]

    def on_the_first(one: dict[str, Array], name: str) -> Array:
        if name not in ("density", "potential"):
            return one[name]
        return np.array([np.interp(first["x"][0], one["x"][0], row) for row in one[name]])

    names = [name for name in first if name not in ("t", "x")]
    return first | {name: np.tensordot(weights, [on_the_first(one, name) for one in each], axes=1) for name in names}


def _table(members: Sequence[Member], scores: Sequence[Evaluation]) -> dict[str, Array]:
    rows = [
        {name: getattr(one, name) for name in _IN_THE_TABLE.split()}
        | one.heats
        | one.quantities
        | {f"conditions[{index}]": value for index, value in enumerate(one.condition_values or ())}
        for one in scores
    ]
    return members_table(members, rows)


def theory_of_all(goals: ModelGoals, members: Sequence[Member], each: Sequence[Theory]) -> Theory:
    """A member's proofs hold for a protocol that meets that member's own conditions. A mean's need not."""
    model = goals.quantities.model
    problem = model.problem
    for member, known in zip(members, each, strict=True):
        if known.reachable is False:
            return Theory(reachable=False, message=f"For the member with {member}: {known.message}")
    bounds = [known.lower_bound for known in each if known.lower_bound is not None]
    holds = len(bounds) == len(each) and not model.observables.wanted_means
    bound = float(np.dot([weight for _, weight in members], bounds)) if holds else None
    return Theory(lower_bound=bound, reachable=True if problem.free_target and not problem.conditions else None)
