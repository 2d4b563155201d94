"""What the score of a feedback rule has beyond that of a protocol, and which rules can be scored at all."""

from dataclasses import replace

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.control.environment import Environment
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import Episodes, Samples
from shortcut_train.physics.control.sampled.growth import still_unstable
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.spaces.base import Limits
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.features import Feature, refusal

_MOST_KEPT = 8  # components of the observation
_REFUSED = {
    feature: f"A feedback rule holds its controls over fixed steps of one system, so it cannot have {feature.value}."
    for feature in (Feature.SHAPED, Feature.RAMPS, Feature.FREE_DURATION, Feature.ENSEMBLE)
}


def with_rule_columns(scored: Evaluation, parts: list[Samples], limits: Limits) -> Evaluation:
    """The trajectory also gets the mean controls, and at each time a list over the first episodes."""
    episodes = sum(len(part.costs) for part in parts)
    final = limits.final
    kept = Episodes.join([part.kept for part in parts if part.kept])
    count = len(kept.costs)
    columns = {
        "mean_controls": np.vstack([np.sum([part.controls for part in parts], axis=0) / episodes, final]),
        "sample_cost": np.vstack([np.zeros(count), kept.costs.T.cumsum(axis=0)]),
    }
    for index, values in enumerate(kept.controls.T):
        columns[f"sample_control_{index}"] = np.vstack([values, np.full(count, final[index])])
    for index, values in enumerate(kept.observations.T[:_MOST_KEPT]):
        columns[f"sample_observation_{index}"] = np.vstack([values, np.full(count, np.nan)])
    doubts = (*still_unstable(kept.observations, kept.costs), *scored.doubts)
    return replace(scored, trajectory=scored.trajectory | columns, doubts=doubts)


def check_rule_possible(problem: ControlledProblem) -> None:
    if reason := refusal(problem, _REFUSED):
        raise InputError(reason)


def refuse_misfit(environment: Environment, rule: Rule) -> None:
    limits = environment.space.limits
    duration = environment.space.steps.lengths.sum()
    if rule.offset.shape != limits.lowest.shape or not np.isclose(rule.times[-1], duration, rtol=1e-9, atol=0):
        raise InputError(
            f"The policy has {len(rule.offset)} steps of {rule.offset.shape[1]} controls in the duration "
            f"{rule.times[-1]:.9g}, and the problem {len(limits.lowest)} of {len(limits.low)} in {duration:.9g}. "
            "Give the problem as it was trained."
        )
    excess = np.maximum(limits.lowest - rule.lowest, rule.highest - limits.highest)
    if (excess > 1e-9 * (limits.high - limits.low)).any() or (rule.max_change > limits.max_change * (1 + 1e-9)).any():
        raise InputError(
            "The policy may break this problem's bounds or max_slew. Check that it is the policy for this problem, "
            "and give the limits that it was trained with."
        )
