"""The sentences that say what a protocol misses."""

from collections.abc import Iterator

from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.problem.base import ControlledProblem


def missed_arrival(scored: Evaluation, miss: float, tolerance: float) -> Iterator[str]:
    """For a target, a residual, or conditions that all fix a mean."""
    distance = max(scored.distance or 0.0, scored.replay_distance or 0.0)
    if scored.condition_targets and scored.condition_values:
        pairs = enumerate(zip(scored.condition_targets, scored.condition_values, strict=True))
        listed = "; ".join(f"conditions[{i}] asks for {asked:.9g} and gets {value:.9g}" for i, (asked, value) in pairs)
        yield f"A condition is missed by {miss:.3g} of its scale, beyond the tolerance of {tolerance:g}: {listed}."
    elif distance > tolerance:
        yield _too_far(distance, tolerance)
    else:
        yield (
            f"The protocol ends {distance:.3g} from the target. In units in which the residual is of order 1 that is "
            f"{miss:.3g}, beyond the tolerance of {tolerance:g}."
        )


def missed_conditions(
    scored: Evaluation, problem: ControlledProblem, tolerance: float, best_for: int | None
) -> Iterator[str]:
    """With side conditions. `best_for` is the one that this protocol comes as near to as any."""
    assert scored.condition_targets and scored.condition_values
    rows = zip(problem.conditions, scored.condition_targets, scored.condition_values, strict=True)
    for index, (condition, asked, value) in enumerate(rows):
        if scored.condition_misses[index] <= tolerance:
            continue
        relation = "" if condition.equals is not None else "at most " if value > asked else "at least "
        what = condition.quantity or "a final mean"
        best = "least" if value > asked else "most"
        wish = f"conditions[{index}] is not met: it asks for {what} of {relation}{asked:.9g}"
        if index == best_for:
            yield f"{wish}, and with all else met the {best} that was found is {value:.9g}, by this protocol."
        else:
            yield f"{wish}, and gets {value:.9g}."
    distance = max(scored.distance or 0.0, scored.replay_distance or 0.0)
    if not problem.free_target and distance > tolerance:
        yield _too_far(distance, tolerance)


def _too_far(distance: float, tolerance: float) -> str:
    return f"The protocol ends {distance:.3g} from the target, beyond the tolerance of {tolerance:g}."
