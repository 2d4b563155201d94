"""A trial's status, and the message that says why."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from shortcut_train.options import Options
from shortcut_train.physics.control.sampled.probe import Probe
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.scoring.score import Score
from shortcut_train.physics.control.system import System
from shortcut_train.physics.control.theory import Theory
from shortcut_train.physics.notes import Doubt, Note, is_decisive
from shortcut_train.refinement.refined import Refined
from shortcut_train.results.result import Result
from shortcut_train.trial.doubts import doubts_about_the_goals, doubts_about_the_optimum
from shortcut_train.trial.misses import missed_arrival, missed_conditions
from shortcut_train.trial.pulses import doubts_about_moving_pulses
from shortcut_train.trial.remedies import Remedies


@dataclass(frozen=True)
class Verdict:
    """All the evidence of a trial."""

    score: Score
    theory: Theory
    options: Options
    found: Refined
    system: System
    probe: Probe | None
    limits: tuple[str, ...] = ()  # what a time limit or a number of starts has left undone
    remedies: Remedies | None = None  # until they have been sought

    @property
    def scored(self) -> Evaluation:
        return self.score.evaluation

    def on(self, result: Result) -> Result:
        scored = self.scored
        for note in scored.doubts:
            if isinstance(note, Note) and note.doubt is Doubt.UNBOUNDED:  # other doubts and their advice are then moot
                return replace(result, status="failed", message=str(note))
        judged = self._with_status(result)
        warnings = self.probe.warnings if self.probe else ()
        sentences = [judged.message, *self.limits, *dict.fromkeys([*warnings, *scored.doubts])]
        if judged.status == "reached":
            doubts = doubts_about_the_optimum(judged, self.found, self.score)
            about_the_goals = doubts_about_the_goals(self.system.goals, scored, refined=self.options.refine)
            sentences += [scored.unresolved, *doubts, *about_the_goals]
            sentences += doubts_about_moving_pulses(self.system, result.protocol) if result.protocol else ()
        return replace(judged, message=" ".join(filter(None, sentences)) or None)

    def _with_status(self, result: Result) -> Result:
        scored = self.scored
        theory = self.theory
        tolerance = self.options.tolerance
        if any(map(is_decisive, scored.doubts)):  # which then say why, also if a replay disagrees
            if self.system.problem.needs_feedback and self.system.goals.requirements:
                result = replace(result, message=" ".join(self._what_is_missed(max(scored.misses))) or None)
            return replace(result, status="failed" if scored.disagreement else "not_reached")
        if scored.disagreement:
            return replace(result, status="failed", message=scored.disagreement)
        if scored.violations and self.system.problem.shaped:
            return replace(
                result, status="not_reached", message=Doubt.LIMIT_BROKEN.note(violation=scored.violations[0])
            )
        if theory.reachable is False:
            nearest = "This is the closest approach found." if self.options.refine else ""
            return replace(result, status="unreachable", message=f"{theory.message} {nearest}".strip())
        miss, error = self.probe.miss(scored) if self.probe else (max(scored.misses), scored.miss_error)
        if miss > tolerance:
            sentences = [*self._what_is_missed(miss), self._advice()]
            return replace(result, status="not_reached", message=" ".join(filter(None, sentences)))
        if error > tolerance and scored.condition_targets:
            return replace(result, message=Doubt.COARSE_CONDITIONS.note(tolerance=tolerance, error=error))
        if error > tolerance:
            distance = scored.distance or 0
            note = Doubt.COARSE_ARRIVAL.note(tolerance=tolerance, distance=distance, error=scored.distance_error)
            return replace(result, message=note)
        return _check_bound(result, scored)

    def _what_is_missed(self, miss: float) -> Iterator[str]:
        goals = self.system.goals
        if goals.requirements:
            return missed_conditions(self.scored, goals.problem, self.options.tolerance, self.found.best_for)
        return missed_arrival(self.scored, miss, self.options.tolerance)

    def _advice(self) -> str:
        scored = self.scored
        options = self.options
        found = self.found
        probe = self.probe
        method = self.system.method
        if advice := method.why_it_may_not_arrive():
            return advice
        if scored.grid_error is not None and scored.misses[0] <= options.tolerance:
            return "That is by the second method; on its own grid it arrives. Raise sites, or the tolerance."
        if found.out_of_time or (self.limits and not options.refine):
            return ""  # the note on the time limit has the advice
        if not options.refine and probe and (reason := _why_more_episodes(scored, probe)):
            return f"Try more episodes (--episodes {10 * options.episodes}), since {reason}."
        if not options.refine:
            if method.refinable and scored.misses:
                return "Try more episodes or a longer duration, or refinement."
            return "Try more episodes or a longer duration."
        remedies = self.remedies
        if remedies is None:
            return Doubt.ADVICE_PENDING.note()
        bounded = bool(self.system.goals.requirements)  # no proof about those is looked for
        if remedies.helping:
            lead = "All is met" if bounded else "Nothing proves it out of reach, and it arrives"
            return f"{lead} with {', or with '.join(remedies.helping)}."
        sentences = []
        if found.immovable > options.tolerance:
            sentences.append("The controls cannot move the state in a direction that the target needs.")
        elif not bounded:
            sentences.append("Nothing proves it out of reach.")
        if remedies.useless:
            sentences.append(f"Nothing was found to arrive with {' or with '.join(remedies.useless)} either.")
        if remedies.out_of_time:
            return " ".join([*sentences, "The time limit ended the search for changes that would help."])
        less = (
            "ask for less" if scored.condition_targets or not scored.misses else 'use a free target (target = "free")'
        )
        return " ".join([*sentences, f"Add another control, or {less}."])


def _why_more_episodes(scored: Evaluation, probe: Probe) -> str | None:
    if probe.overshoots(scored.residual or []):
        return "the protocol overshoots the target, which is therefore not too far for this duration"
    return None if probe.shares_noise else "this simulator's noise makes learning slow"


def _check_bound(result: Result, scored: Evaluation) -> Result:
    """A replayed protocol that arrives outranks a formula that says it cannot exist."""
    bound = result.lower_bound
    objective = result.objective
    if bound is None or objective is None or max(scored.misses[:1], default=0) > 1e-12:
        return result
    if objective >= bound - 1e-6 * (abs(bound) + scored.cost_unit):
        return result
    return replace(result, exact=None, lower_bound=None, message=Doubt.BOUND_BEATEN.note(bound=bound))
