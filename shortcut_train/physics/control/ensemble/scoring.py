"""What is said of an ensemble, from what is said of each member."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.ensemble.members import members_table
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.control.goals.quantities import with_exact_duration
from shortcut_train.physics.control.scoring.conditions import judged
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.theory import Theory
from shortcut_train.physics.notes import one_of_each
from shortcut_train.physics.problem.uncertain import Member


def averaged(goals: ModelGoals, members: Sequence[Member], scores: Sequence[Evaluation], accuracy: float) -> Evaluation:
    """`members` has each one's values and weight."""
    weights = np.array([weight for _, weight in members])
    return weighted(goals, members, scores, weights, partial(np.tensordot, weights, axes=1), accuracy)


def weighted(
    goals: ModelGoals,
    members: Sequence[Member],
    scores: Sequence[Evaluation],
    weights: Array,
    conditions_of: Callable[[Array], Array],
    accuracy: float,
) -> Evaluation:
    """The figures are means with these `weights`. `conditions_of` combines the values (members, 2, conditions)."""
    model = goals.quantities.model
    problem = model.problem
    scores = _with_the_same_quantities(scores)

    def mean(values: Sequence[float | None]) -> float | None:
        return None if None in values else float(weights @ np.array(values))

    def means(each: Sequence[Mapping[str, float]]) -> dict[str, float]:
        return {name: mean([values[name] for values in each]) or 0.0 for name in each[0]}

    least_sure = max(
        scores,
        key=lambda score: (
            bool(score.impossible),
            np.nan_to_num((score.replay_error or 0) / score.replay_tolerance, nan=np.inf),
        ),
    )
    scored = replace(
        least_sure,
        objective=float(weights @ np.array([score.objective for score in scores])),
        entropy_production=mean([score.entropy_production for score in scores]),
        work=mean([score.work for score in scores]),
        heat=mean([score.heat for score in scores]),
        distance=mean([score.distance for score in scores]),
        replay_distance=mean([score.replay_distance for score in scores]),
        power=mean([score.power for score in scores]),
        entropy_rate=mean([score.entropy_rate for score in scores]),
        efficiency=mean([score.efficiency for score in scores]),
        cop=mean([score.cop for score in scores]),
        grid_error=mean([score.grid_error for score in scores]),
        objective_worst=(min if problem.maximised else max)(score.objective for score in scores),
        heats=means([score.heats for score in scores]),
        quantities=with_exact_duration(
            means([score.quantities for score in scores]), scores[0].quantities.get("duration")
        ),
        sites=max(score.sites or 0 for score in scores) or None,
        misses=tuple(np.max([score.misses for score in scores], axis=0).tolist()),
        unresolved=None
        if problem.free_target
        else next((score.unresolved for score in scores if score.unresolved), None),
        doubts=one_of_each(doubt for score in scores for doubt in score.doubts),
        trajectory=_mean_trajectory([score.trajectory for score in scores], weights),
        members=members_table(members, [_row(score) for score in scores]),
    )
    if not problem.conditions:
        return scored
    values = conditions_of(np.array([[score.condition_values, score.replayed_conditions] for score in scores]))
    arrival = (
        (0.0, 0.0)
        if problem.free_target
        else tuple(np.max([[score.distance or 0, score.replay_distance or 0] for score in scores], axis=0))
    )
    if model.observables.wanted_means:
        fast, second = (
            np.abs(values[:, list(model.observables.wanted_means)] - model.observables.wanted).sum(axis=1).tolist()
        )
        scored = replace(scored, distance=fast, replay_distance=second)
    return judged(replace(scored, misses=arrival), goals, values, accuracy)


def _with_the_same_quantities(scores: Sequence[Evaluation]) -> list[Evaluation]:
    """If any member reports an occasional quantity, then all do."""
    names = dict.fromkeys(name for score in scores for name in score.quantities)
    return [
        replace(score, quantities={name: (score.readings | score.quantities)[name] for name in names})
        for score in scores
    ]


def _mean_trajectory(each: list[dict[str, Array]], weights: Array) -> dict[str, Array]:
    """Particles may have different grids, so theirs are taken on the first one's.

    A network's distribution is left out unless all members have it on the same values.
    """
    first = {name: column for name, column in each[0].items() if _is_comparable(name, each)}

    def on_the_first(trajectory: dict[str, Array], name: str) -> Array:
        if name not in ("density", "potential"):
            return trajectory[name]
        return np.array([np.interp(first["x"][0], trajectory["x"][0], row) for row in trajectory[name]])

    names = [name for name in first if name not in ("t", "x")]
    return first | {
        name: np.tensordot(weights, [on_the_first(trajectory, name) for trajectory in each], axes=1) for name in names
    }


def _is_comparable(name: str, each: list[dict[str, Array]]) -> bool:
    if each[0][name].ndim == 1 or name in ("x", "density", "potential"):
        return True
    if name.endswith(("_values", "_distribution")):
        values = f"{name.rpartition('_')[0]}_values"
        return all(np.array_equal(trajectory.get(values, ()), each[0][values]) for trajectory in each)
    return all(np.shape(trajectory.get(name, ())) == each[0][name].shape for trajectory in each)


def _row(score: Evaluation) -> dict[str, float | None]:
    """What the members' table has of one member's score."""
    conditions = {f"conditions[{index}]": value for index, value in enumerate(score.condition_values or ())}
    return {
        "objective": score.objective,
        "entropy_production": score.entropy_production,
        "work": score.work,
        "heat": score.heat,
        "distance": score.distance,
        "power": score.power,
        "entropy_rate": score.entropy_rate,
        "efficiency": score.efficiency,
        "cop": score.cop,
        "replay_error": score.replay_error,
        **score.heats,
        **score.quantities,
        **conditions,
    }


def theory_of_all(goals: ModelGoals, members: Sequence[Member], each: Sequence[Theory]) -> Theory:
    """A member's proofs hold for a protocol that meets that member's own conditions. A mean's need not."""
    model = goals.quantities.model
    problem = model.problem
    for member, known in zip(members, each, strict=True):
        if known.reachable is False:
            message = f"For the member with {member}: {known.message}"
            return Theory(reachable=False, message=message, least_distance=known.least_distance)
    bounds = [known.lower_bound for known in each if known.lower_bound is not None]
    holds = len(bounds) == len(each) and not model.observables.wanted_means
    bound = float(np.dot([weight for _, weight in members], bounds)) if holds else None
    return Theory(lower_bound=bound, reachable=True if problem.free_target and not problem.conditions else None)
