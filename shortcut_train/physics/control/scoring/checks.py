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
from shortcut_train.physics.problem.apparatus.form import BADLY_FOLLOWED, Form
from shortcut_train.physics.problem.protocol import Protocol, course_of
from shortcut_train.physics.problem.uncertain import Normal, members_of

WORTH_SAYING = 0.01  # of the dissipation, or of a condition's scale
_BEYOND_CHANCE = 3.0  # standard errors
_SHOWS = 1e-4  # of the dissipation: a change that shows in the digits of a table
_CLOSELY_FOLLOWED = 5e-3  # of a form's swing
_MOST_PIECES = 2**12  # from which on the ramps that follow a form are not halved again
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / 3**0.5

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
        after=[
            *_doubts_about_the_time(system, protocol, score, scoring),
            *_doubts_about_the_forms(system, protocol, score, scoring),
        ],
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


def _doubts_about_the_forms(system: System, protocol: Protocol, score: Score, scoring: Scoring) -> Iterator[Note]:
    """Ramps only stand for a form, and optimised parameters make up for what they lose."""
    problem = system.problem
    courses = {form: course_of(protocol, form.name, problem) for form in problem.forms}
    forms = [form for form, course in courses.items() if not any(form.violations(course))]
    # A protocol with jumps of its own may follow those of its form, so only its score can tell.
    joined = [form for form in forms if courses[form].jumps[1:-1].max(initial=0) <= courses[form].rounding]
    knots = (protocol.times - protocol.times[0]) / protocol.duration
    missed = max((form.missed_by(knots, protocol.duration) for form in joined), default=0.0)
    names = " and ".join(form.name for form in forms)
    findings = [f"Those miss it by up to {100 * missed:.3g} % of its swing."] if missed > BADLY_FOLLOWED else []
    is_unresolved = bool(findings)
    change = None
    # A simulator may work on its own steps alone.
    if not problem.is_code and (following := _following(forms, protocol)):
        finer = system.estimate(following, score.evaluation, scoring)
        changes = _objective_change(score, finer, _SHOWS), _miss_change(score, finer, system.method.tolerance, 7)
        if change := "; and ".join(filter(None, changes)):
            findings.append(f"With the form itself, {change}.")
            is_unresolved |= _is_far_off(score, finer)
    if is_unresolved:
        yield Doubt.FORM_UNRESOLVED.note(names=names, findings=" ".join(findings))
    elif change:
        yield Doubt.FORM_DIFFERS.note(names=names, change=change)


def _following(forms: list[Form], protocol: Protocol) -> Protocol | None:
    """On shorter ramps, which end at each jump of the `forms`. It is None if its own ramps are those formulas.

    Each ramp meets a formula at its two Gauss points, so that the error of a score falls as the fourth power.
    """
    changed = {"duration": protocol.duration}
    curves = [form.curve(changed) for form in forms]
    knots = (protocol.times - protocol.times[0]) / protocol.duration
    if not any(len(curve.jump_times) or curve.missed_by(knots) > 1e-7 for curve in curves):
        return None
    while True:
        knots = np.union1d(knots, (knots[:-1] + knots[1:]) / 2)
        if len(knots) > _MOST_PIECES or max(curve.missed_by(knots) for curve in curves) <= _CLOSELY_FOLLOWED:
            break
    cuts = np.unique(np.concatenate([knots, *(curve.jump_times for curve in curves)]))
    times = protocol.times[0] + protocol.duration * cuts[np.diff(cuts, prepend=-1) > 1e-9]
    nearest = protocol.times[protocol.times.searchsorted(times).clip(1, len(protocol.values)) - [[0], [1]]]
    finer = protocol.cut_at(times[np.abs(times - nearest).min(axis=0) > 1e-9 * protocol.duration])
    shares = (finer.t_start - finer.times[0] + _GAUSS[:, None] * finer.durations) / protocol.duration
    sides = np.array([finer.along(0), finer.along(1)])
    for form in forms:
        early, late = (np.nan_to_num(form.at(row, changed)) for row in shares)
        ends = (early + late) / 2 + np.outer([-1, 1], late - early) * 3**0.5 / 2
        sides[..., finer.controls.index(form.name)] = ends.clip(*form.control.bounds)
    return Protocol(finer.controls, finer.times, *sides)


def _is_far_off(score: Score, finer: Evaluation) -> bool:
    """An objective near 0 may be the ideal, so a change is also held against its unit."""
    scored = score.evaluation
    is_large = abs(finer.objective - scored.objective) > BADLY_FOLLOWED * abs(scored.cost_unit)
    change = is_large and _objective_change(score, finer, BADLY_FOLLOWED)
    return bool(change or _miss_change(score, finer, BADLY_FOLLOWED))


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
    return _objective_change(score, finer, WORTH_SAYING) or _miss_change(score, finer, WORTH_SAYING)


def _objective_change(score: Score, finer: Evaluation, share: float) -> str | None:
    """A phrase, if it changes by more than this `share` of the dissipation."""
    scored = score.evaluation
    by_chance = _BEYOND_CHANCE * hypot(scored.objective_error, finer.objective_error)
    change = abs(finer.objective - scored.objective)
    if change > max(share * score.dissipation, by_chance, score.resolution) + 1e-9 * scored.cost_unit:
        digits = _digits_that_show(change, scored.objective)
        return f"the objective is {finer.objective:.{digits}g}, and not {scored.objective:.{digits}g}"
    return None


def _miss_change(score: Score, finer: Evaluation, growth: float, digits: int = 4) -> str | None:
    """A phrase, if the miss has more than this `growth`. A sampled miss allows for chance already."""
    if finer.misses and finer.misses[0] > score.evaluation.misses[0] + growth:
        if finer.condition_values and max(finer.condition_misses) >= finer.misses[0]:
            index = int(np.argmax(finer.condition_misses))
            return f"conditions[{index}] gets {finer.condition_values[index]:.{digits}g}"
        return f"the protocol ends {finer.misses[0]:.3g} from the target"
    return None


def _digits_that_show(change: float, value: float) -> int:
    """How many significant digits a `value` needs for two digits of a `change` in it to show. They are at least 4."""
    return max(4, 2 + ceil(log10(1 + abs(value) / change)))
