"""Whether a number hangs on an approximation that the problem itself makes, and that the replay therefore shares.

Each check scores the same protocol again without that approximation. It is written once, for every kind of system.
"""

from collections.abc import Iterator
from dataclasses import fields
from math import ceil, hypot, log10

import numpy as np

from shortcut_train.errors import RunError
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import Scoring
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.scoring.score import Score
from shortcut_train.physics.control.system import System
from shortcut_train.physics.notes import Doubt, Note
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.problem.uncertain import Normal, members_of

WORTH_SAYING = 0.01  # of the dissipation, or of a condition's scale
_BEYOND_CHANCE = 3.0  # standard errors

# Where each smooth part of a step is cut. The pieces are unequal, so that no frequency can be in step with them.
_CUTS = np.sort(np.arange(9) * (5**0.5 - 1) / 2 % 1)


def assess(system: System, controller: Protocol | Rule, scoring: Scoring) -> Score:
    """The system's own score of a protocol or a rule, with the doubts of all checks that apply to it."""
    if isinstance(controller, Rule):  # no check applies, since a rule cannot be put on other steps or members
        return _all_numbers(system.score(controller, scoring))
    protocol = controller.fitted_to(system.problem)
    score = _all_numbers(system.score(protocol, scoring))
    return score.with_doubts(
        before=_doubts_about_the_points(system, protocol, score, scoring),
        after=_doubts_about_the_time(system, protocol, score, scoring),
    )


def _all_numbers(score: Score) -> Score:
    """Raises a RunError if one of its figures is no finite number."""
    scored = score.evaluation
    shown = {declared.name: getattr(scored, declared.name) for declared in fields(scored) if declared.repr}
    for name, value in (shown | scored.heats | scored.quantities).items():
        if isinstance(value, float | list) and not np.isfinite(value).all():
            raise RunError(
                f"{name} is {value} for this protocol, and so there is no result. Extreme energies, rates or times "
                "can cause this; if not, please report it."
            )
    return score


def _doubts_about_the_time(system: System, protocol: Protocol, score: Score, scoring: Scoring) -> Iterator[Note]:
    """A step holds t at its middle, and may miss what a formula does in between."""
    ramps = protocol.as_flat_ramps()
    if ramps is None or system.method.cuts_in_time is None:
        return
    times, doubts = system.method.cuts_in_time(ramps)
    yield from doubts
    if doubts:
        return
    smooth = protocol.cut_at(times)
    finer = smooth.cut_at((smooth.t_start[:, None] + smooth.durations[:, None] * _CUTS).ravel())
    if change := _what_changes(score, system.estimate(finer, score.evaluation, scoring)):
        yield Doubt.TIME_UNRESOLVED.note(change=change)


def _doubts_about_the_points(system: System, protocol: Protocol, score: Score, scoring: Scoring) -> Iterator[Note]:
    """A protocol can fit a few points of a normal distribution and fail in between."""
    uncertain = system.problem.uncertain
    for name, spread in uncertain.items():
        if not (isinstance(spread, Normal) and spread.sd):
            continue
        more = 3 * spread.points + 1
        members = members_of(uncertain | {name: spread.model_copy(update={"points": more})})
        finer = system.estimate(protocol, score.evaluation, scoring, members)
        if change := _what_changes(score, finer):
            yield Doubt.TOO_FEW_POINTS.note(points=spread.points, name=name, more=more, change=change)


def _what_changes(score: Score, finer: Evaluation) -> str | None:
    """A phrase, if `finer` says something else than the `score`, by more than sampling explains."""
    scored = score.evaluation
    by_chance = _BEYOND_CHANCE * hypot(scored.objective_error, finer.objective_error)
    change = abs(finer.objective - scored.objective)
    if change > max(WORTH_SAYING * score.dissipation, by_chance, score.resolution) + 1e-9 * scored.cost_unit:
        digits = _digits_that_show(change, scored.objective)
        return f"the objective is {finer.objective:.{digits}g}, and not {scored.objective:.{digits}g}"
    if finer.misses and finer.misses[0] > scored.misses[0] + WORTH_SAYING:  # a sampled miss allows for chance already
        if finer.condition_values and max(finer.condition_misses) >= finer.misses[0]:
            index = int(np.argmax(finer.condition_misses))
            return f"conditions[{index}] gets {finer.condition_values[index]:.4g}"
        return f"the protocol ends {finer.misses[0]:.3g} from the target"
    return None


def _digits_that_show(change: float, value: float) -> int:
    """How many significant digits a `value` needs for two digits of a `change` in it to show. They are at least 4."""
    return max(4, 2 + ceil(log10(1 + abs(value) / change)))
