"""A trial's status, and the message that says why."""

from dataclasses import replace

from shortcut_train.options import Options
from shortcut_train.physics.evidence.coarseness import coarse_arrival
from shortcut_train.physics.evidence.evaluation import Evaluation
from shortcut_train.physics.evidence.theory import Theory
from shortcut_train.refinement.refining import Refined
from shortcut_train.results.result import Result
from shortcut_train.trial.doubts import doubts_about_the_optimum


def judge(
    result: Result, scored: Evaluation, theory: Theory, options: Options, found: Refined, dissipation: float
) -> Result:
    judged = _with_status(result, scored, theory, options, found.immovable)
    sentences = [judged.message, *scored.doubts]
    if judged.status == "reached":
        sentences += doubts_about_the_optimum(judged, found, dissipation, scored.cost_unit)
    return replace(judged, message=" ".join(filter(None, sentences)) or None)


def _with_status(result: Result, scored: Evaluation, theory: Theory, options: Options, immovable: float) -> Result:
    if scored.disagreement:
        return replace(result, status="failed", message=scored.disagreement)
    if theory.reachable is False:
        nearest = "This is the closest approach found." if options.refine else ""
        return replace(result, status="unreachable", message=f"{theory.message} {nearest}".strip())
    distance = max(scored.distance or 0.0, scored.replay_distance or 0.0)
    if (distance if scored.certain_distance is None else scored.certain_distance) <= options.tolerance:
        if scored.distance_error > options.tolerance:
            return replace(result, message=coarse_arrival(distance, scored.distance_error, options.tolerance))
        return _check_bound(result, scored.cost_unit)
    message = f"The protocol ends {distance:.3g} from the target, beyond the tolerance of {options.tolerance:g}. "
    if (scored.distance or 0) <= options.tolerance and scored.grid_error is not None:
        message += "That is by the second method; on its own grid it arrives. Raise sites, or the tolerance."
    elif immovable > options.tolerance:
        message += (
            f"The controls cannot move the state in a direction that the target needs ({immovable:.3g} of the "
            'distance). Use a free target (target = "free"), or add another control.'
        )
    elif options.refine:
        message += (
            "Nothing proves it out of reach. Try a longer duration, wider bounds or more steps; where the controls "
            'barely move the state in some direction, add another control or use a free target (target = "free").'
        )
    else:
        message += "Try more episodes or a longer duration" + (
            ", or refinement." if scored.replay_error is not None else "."
        )
    return replace(result, status="not_reached", message=message)


def _check_bound(result: Result, cost_unit: float) -> Result:
    """A replayed protocol that arrives outranks a formula that says it cannot exist."""
    bound, objective = result.lower_bound, result.objective
    if bound is None or objective is None or (result.distance or 0) > 1e-12:
        return result
    if objective >= bound - 1e-6 * (abs(bound) + cost_unit):
        return result
    message = f"The protocol beats the bound {bound:.9g}, so the bound is wrong and is withheld. Please report this."
    return replace(result, exact=None, lower_bound=None, message=message)
