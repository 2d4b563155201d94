"""Comparing a replay with the fast path."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.goals import AnyGoals
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.model.scales import ConditionScales
from shortcut_train.physics.control.scoring.evaluation import REPLAY_TOLERANCE, Evaluation
from shortcut_train.physics.notes import Doubt


@dataclass(frozen=True)
class Replay:
    """What an independent solver makes of a protocol."""

    states: Array  # (steps + 1, levels, levels), or their diagonals alone
    entropy_production: float
    work: float
    distance: float
    heats: Array  # (baths,)
    condition_values: Array


def apart(goals: AnyGoals, reported: Mapping[str, float], replayed: Mapping[str, float]) -> float:
    """The largest difference in any further quantity, as a share of its unit and its size."""
    shares = [
        abs(replayed[name] - reported[name]) / (goals.quantities.unit(name) + abs(reported[name]))
        for name in (*goals.columns, *goals.quantities.finals)
    ]
    return float(np.max(shares, initial=0))


def reported_totals(scored: Evaluation) -> dict[str, float]:
    """What the fast path says of Σ, the work and a cycle's heats, each as a total over the protocol."""
    heats = {name: scored.trajectory[name][-1] for name in scored.heats}
    return {"entropy_production": scored.entropy_production or 0.0, "work": scored.work or 0.0} | heats


def with_replayed_arrival(
    scored: Evaluation, distance: float, values: Array, conditions: ConditionScales
) -> tuple[Evaluation, float]:
    """With the replay's Δd or its `values` for the conditions; and how far those differ, in no particular units."""
    assert scored.distance is not None
    if not len(values):
        misses = (*scored.misses, distance)
        apart = abs(distance - scored.distance)
    else:
        distance = float(np.abs(values - conditions.wanted).sum())
        misses = (*scored.misses, conditions.miss(values))
        apart = float(np.max(np.abs(values - np.array(scored.condition_values)) / conditions.size))
    return replace(scored, replay_distance=distance, misses=misses, replayed_conditions=tuple(values.tolist())), apart


def confirmed(scored: Evaluation, states: Array, second: Replay, model: Model, further: float) -> Evaluation:
    """With how far the replay differs: also from the density matrices `states`, and by `further` elsewhere."""
    scored, apart = with_replayed_arrival(scored, second.distance, second.condition_values, model.observables.scales())
    beta = model.beta_scale
    assert scored.work is not None
    differences = second.states - states
    disagreements = [
        abs(second.entropy_production - (scored.entropy_production or 0)),
        beta * abs(second.work - scored.work),
        np.abs(np.linalg.eigvalsh(differences) if differences.ndim == 3 else differences).sum(axis=-1).max(),
        apart,
        further,
        *(
            beta * abs(heat - scored.trajectory[name][-1])
            for name, heat in zip(scored.heats, second.heats, strict=False)
        ),
    ]
    return replace(
        scored,
        replay_error=float(np.max(disagreements)),
        doubts=_few_digits(scored.entropy_production or 0, float(disagreements[0])),
    )


def _few_digits(produced: float, error: float) -> tuple[str, ...]:
    if error <= max(1e-3 * produced, 1e-12) or error > REPLAY_TOLERANCE:
        return ()
    return (Doubt.FEW_DIGITS.note(error=error),)
