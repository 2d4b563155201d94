"""What is said of a protocol or a rule on a simulator, from its episodes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment
from shortcut_train.physics.control.goals.goals import AnyGoals
from shortcut_train.physics.control.sampled.coarseness import coarse_scoring, first_heavy_tail
from shortcut_train.physics.control.sampled.episodes import Samples, goals_of
from shortcut_train.physics.control.sampled.goals import SampledGoals
from shortcut_train.physics.control.sampled.probe import REPEATS
from shortcut_train.physics.control.sampled.rare_events import too_rare
from shortcut_train.physics.control.sampled.summary import with_goals
from shortcut_train.physics.control.sampled.with_goals import WithGoals
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.numerics.error_bars import ErrorBars, error_bars


def summary(
    environment: Environment, goals: AnyGoals, parts: list[Samples], times: Array, what: str, tolerance: float
) -> Evaluation:
    """`parts` are the calls, and `what` is the word for what they ran."""
    costs, residual = goals_of(environment, parts)
    edges = np.cumsum([len(part.costs) for part in parts])
    bars = error_bars(np.split(np.column_stack([costs, residual]), edges[:-1]))
    components = parts[0].residual.shape[1]  # the simulator's own, which the conditions follow
    means = residual[:, :components].mean(axis=0)
    errors = bars.errors[1 : 1 + components]
    scored = Evaluation(
        objective=float(costs.mean()),
        objective_error=float(bars.errors[0]),
        distance=float(np.linalg.norm(means)) if components else None,
        distance_error=float(np.linalg.norm(errors)),
        residual=means.tolist() or None,
        residual_error=errors.tolist() or None,
        doubts=tuple(_doubts(costs, residual, components, bars, what)),
        trajectory={"t": times, "cost": np.sum([part.so_far for part in parts], axis=0)[-len(times) :] / len(costs)},
    )
    if not isinstance(environment, WithGoals):
        return scored
    duration = {"duration": float(times[-1] - times[0])}  # without the rounding error of a mean
    quantities = environment.quantities(np.concatenate([part.readings for part in parts]))
    each = [{name: float(values.mean()) for name, values in member.items()} | duration for member in quantities]
    members = list(
        zip([sampled.member for sampled in environment.members], environment.sampled_goals, each, strict=True)
    )
    stated = SampledGoals(goals)
    errors = np.delete(bars.errors, 1 + np.arange(components))[: 1 + len(stated.numbers)]
    scored = with_goals(scored, stated, members, errors, tolerance)
    # A cost that is only ever 0 or 1 tells whether an event happened. Without noise there are just two episodes.
    readings = quantities[0]
    is_an_event = len(costs) > 2 and len(quantities) == 1 and np.isin(readings["cost"], (0, 1)).all()
    doubts = too_rare(stated, readings, {"cost": (0.0, 1.0)} if is_an_event else {}, tolerance)
    return replace(scored, doubts=(*scored.doubts, *doubts))


def _doubts(costs: Array, residual: Array, components: int, bars: ErrorBars, what: str) -> Iterator[str]:
    if bars.shared_within_calls:
        yield Doubt.NOISE_SHARED.note()
    if bars.repeated_between_calls:
        yield REPEATS
    else:  # more episodes would be the same ones
        yield from coarse_scoring(costs, float(bars.errors[0]), has_residual=residual.size > 0, what=what)
    yield from first_heavy_tail(costs, residual, components)
