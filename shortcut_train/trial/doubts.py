"""Why a protocol that arrives may still cost more than the physics demands."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from shortcut_train.options import Options
from shortcut_train.physics.control.goals.goals import AnyGoals
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.scoring.score import Score
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.problem.base import MAX_STEPS, ControlledProblem
from shortcut_train.refinement.refined import COSTLY_ARRIVAL, LOOSE_TOLERANCE, ROUNDING, BestConstant, Refined
from shortcut_train.results.result import Result

_WORTH_SAYING = 0.01  # of the dissipation
_ROUNDINGS = 10  # errors of the objective, beyond which a negligible gain is still mentioned
_ON_A_BOUND = 1e-5
_NEAR_A_BOUND = 1e-2  # a learned duration is an average, in which exploration has left the bound now and then
_FEW_DIGITS = 1e-8  # k_B T in a period: the curvature of such a gain is near the error of its finite differences


@dataclass(frozen=True)
class _Yardstick:
    """What a change of the objective is held against."""

    dissipation: float
    resolution: float  # a change that is no more than a numerical error

    def matters(self, change: float) -> bool:
        return change > max(_WORTH_SAYING * self.dissipation, self.resolution)

    def amount(self, change: float, whole: str = "") -> str:
        """In per cent of the dissipation, which `whole` names. A change that exceeds it is given as it is."""
        if change > 1.001 * self.dissipation:
            return f"{change:.2g}"
        share = change / self.dissipation
        return f"{100 * share:.{2 if share < 0.99 else 4}g} %{whole}"


def doubts_about_the_optimum(result: Result, found: Refined, score: Score) -> Iterator[str]:
    if found.constant and not found.constant.gain:
        yield _constant_controls(result, found.constant)
        return
    if found.constant and found.constant.gain < _FEW_DIGITS:
        yield Doubt.TINY_GAIN.note()
    yardstick = _Yardstick(score.dissipation, max(found.rounding, score.resolution))
    if outrun := _staircase(result, found, yardstick):
        yield outrun
    elif found.switches_every_step:
        yield Doubt.SWITCHES_AT_EVERY_STEP.note()
    elif too_coarse := _steps_cost(result, yardstick):
        yield too_coarse
    exact, loose = found.arrival_costs or (0.0, 0.0)
    if exact > COSTLY_ARRIVAL * loose > ROUNDING:
        arrives_exactly = (result.distance or 0) < 0.01 * LOOSE_TOLERANCE
        advice = f", which --tolerance {LOOSE_TOLERANCE:g} allows" if arrives_exactly else ""
        yield Doubt.COSTLY_ARRIVAL.note(factor=exact / loose, loose=LOOSE_TOLERANCE, advice=advice)
    if (found.left_to_gain or 0) > _ROUNDINGS * found.rounding:
        yield Doubt.LITTLE_LEFT.note(gain=found.left_to_gain)
    if found.unconverged:
        yield Doubt.UNCONVERGED.note()
    if found.unconfirmed:
        yield Doubt.LOCAL_MINIMA.note()


def doubts_about_the_limits(
    options: Options, found: Refined, hurried_episodes: int | None, *, estimates_cut: bool
) -> Iterator[str]:
    """What the user's time limit or number of starts has left undone. `hurried_episodes` were run, if not all were."""
    limit = options.time_limit
    if found.out_of_time:
        starts = "1 start" if found.starts == 1 else f"{found.starts:,} starts"
        yield Doubt.SEARCH_STOPPED.note(limit=limit, starts=starts)
    elif estimates_cut:
        yield Doubt.ESTIMATES_DROPPED.note(limit=limit)
    if hurried_episodes is not None and not options.refine:
        yield Doubt.LEARNING_STOPPED.note(limit=limit, done=hurried_episodes, planned=options.episodes)
    elif hurried_episodes is not None and not found.out_of_time:
        yield Doubt.LEARNING_SHORTENED.note(limit=limit, done=hurried_episodes)
    if found.too_few_starts:
        yield Doubt.FEW_STARTS.note(starts=options.start_count)


def doubts_about_the_goals(goals: AnyGoals, scored: Evaluation, *, refined: bool) -> Iterator[str]:
    duration = float(np.ptp(scored.trajectory["t"]))
    share = _ON_A_BOUND if refined else _NEAR_A_BOUND
    for which, bound in goals.problem.bounds_near(duration, share).items():
        yield Doubt.DURATION_ON_BOUND.note(which=which, bound=bound)
    yield from _parameters_on_bounds(goals.problem, share)
    for restriction in goals.problem.restrictions:
        yield from restriction.doubts(duration)
    for key, formula in goals.formulas.items():
        if not formula.is_smooth_in(goals.used):
            yield Doubt.CORNERS.note(key=key)


def _parameters_on_bounds(problem: ControlledProblem, share: float) -> Iterator[str]:
    """The `share` is of the bound's own size, or for a bound near 0 of a small part of the width between the two."""
    for name, bounds in problem.optimize.items():
        width = bounds[1] - bounds[0]
        for which, bound in zip(("lowest", "highest"), bounds, strict=True):
            if abs(problem.named[name] - bound) <= share * min(width, max(abs(bound), _NEAR_A_BOUND * width)):
                yield Doubt.PARAMETER_ON_BOUND.note(name=name, which=which, bound=bound)


def _constant_controls(result: Result, constant: BestConstant) -> str:
    assert result.problem is not None
    if constant.idle and constant.beaten_on_more_steps:
        return Doubt.STANDS_STILL_ON_THESE_STEPS.note(cure=_cure(result.problem, []))
    if constant.idle:
        return Doubt.STANDS_STILL.note()
    values = ", ".join(
        f"{name} = {value:.6g}" for name, value in zip(result.problem.controls, constant.controls, strict=False)
    )
    return Doubt.STEADY_OPTIMUM.note(controls=values)


def _staircase(result: Result, found: Refined, yardstick: _Yardstick) -> str | None:
    """Piecewise-constant controls jump at once by what `max_slew` allows in a whole step, which no apparatus can do."""
    assert result.problem is not None
    loss = -(result.finer_gain or 0.0)
    if found.lost_on_finer_steps:
        finding = "no protocol was found that arrives on twice the steps"
    elif yardstick.matters(loss):
        whole = "objective" if result.problem.has_formula else "dissipation"
        finding = f"twice the steps do worse, by about {yardstick.amount(loss, f' of the {whole}')}"
    else:
        return None
    if not result.problem.holds_between_knots:
        return Doubt.KNOTS_FLATTER.note(finding=finding, cure=_cure(result.problem, []))
    if not any(control.max_slew for control in result.problem.controls.values()):
        return None  # the cause is that t is held in each step, of which the scoring tells
    cure = "more steps" if result.problem.is_code else "ramps (--shape linear), which keep to it at all times"
    return Doubt.SLEW_OUTRUN.note(finding=finding, cure=cure)


def _steps_cost(result: Result, yardstick: _Yardstick) -> str | None:
    assert result.problem is not None and result.objective is not None
    gap = 0.0 if result.exact is None else result.objective - result.exact
    gain = result.finer_gain or 0.0
    if yardstick.matters(gain) and result.problem.has_formula:
        verb = "raise" if result.problem.maximised else "lower"
        return Doubt.FINER_STEPS_GAIN.note(verb=verb, share=yardstick.amount(gain), cure=_cure(result.problem, []))
    savings = {"twice the steps would save about": gain, "the exact optimum would save": gap}
    signs = [f"{lead} {yardstick.amount(saving)}" for lead, saving in savings.items() if yardstick.matters(saving)]
    if not signs:
        return None
    if result.finer_gain is None:
        cure = _cure(result.problem, ["refinement"])
    else:
        cure = (
            _cure(result.problem, []) if gain > 0.1 * gap else "More steps hardly help: a bound or max_slew may bind."
        )
    whole = " of the dissipation" if signs[-1].endswith("%") else ""
    return Doubt.NOT_THE_LEAST.note(signs=" and ".join(signs) + whole, cure=cure)


def _cure(problem: ControlledProblem, cures: list[str]) -> str:
    if problem.may_gain_from_ramps:
        cures.append("ramps (--shape linear)")
    if problem.steps < MAX_STEPS:
        cures.append(f"more steps (--steps {min(4 * problem.steps, MAX_STEPS)})")
    return f"Use {' or '.join(cures)}." if cures else "No finer steps can be had."
