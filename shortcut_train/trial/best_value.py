"""Where the side conditions cannot all be met: the best value that one of them can have while all else holds."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.goals import AnyGoals
from shortcut_train.physics.control.program import exact_for
from shortcut_train.physics.problem.base import ControlledProblem
from shortcut_train.physics.problem.numbers import KeyPath
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.refinement.refined import Refined
from shortcut_train.refinement.refining import Settings, refine
from shortcut_train.refinement.running.activity import aside, begin_stage
from shortcut_train.refinement.running.clock import allowing_a_share, out_of_time
from shortcut_train.refinement.running.variant import Variant
from shortcut_train.refinement.solves import FAULTS
from shortcut_train.refinement.subproblem import Solution, measure

_MOST_TRIED = 3  # of the conditions that the closest approach misses


def with_best_value(goals: AnyGoals, closest: Refined, settings: Settings) -> Refined:
    """`closest` shares its miss among all that is asked. This meets all but one condition, if that can be done."""
    with allowing_a_share() as allowance:
        found = _with_best_value(goals, closest, settings)
    if allowance.ran_out:  # then it is not known to be the best value
        return replace(found, best_for=None, starts=closest.starts, out_of_time=True)
    return replace(found, starts=closest.starts, out_of_time=closest.out_of_time, too_few_starts=closest.too_few_starts)


def _with_best_value(goals: AnyGoals, closest: Refined, settings: Settings) -> Refined:
    problem = goals.problem
    missed = _measured(problem, closest)
    if missed.distance <= settings.tolerance:
        return closest
    excesses = _worst(goals, missed.excess)
    shortfalls = goals.side_conditions.shortfalls(excesses)
    for number in [number for number in np.argsort(-shortfalls) if shortfalls[number] > 0][:_MOST_TRIED]:
        if out_of_time():
            break
        requirement = goals.requirements[number]
        too_high = requirement.key == "at_most" or (requirement.key == "equals" and excesses[number] > 0)
        begin_stage(f"seeking the best value for conditions[{requirement.index}], which is not met")
        with contextlib.suppress(*FAULTS):
            other = _optimising(problem, requirement.index, too_high)
            with aside():
                variant = Variant.of(problem, ((_optimising, (requirement.index, too_high)),))
                best = refine(variant, closest.protocol, None, settings)
            if _measured(other, best).distance > settings.tolerance:
                continue
            excess = _worst(goals, _measured(problem, best).excess)[number]
            if excess * np.sign(excesses[number]) <= 0:  # the condition can be met after all, from this start
                again = refine(Variant.of(problem), None, best.protocol, settings)
                return replace(again, start=best.start if again.start == "given" else again.start)
            return Refined(
                best.protocol, closest.start if best.start == "policy" else best.start, best_for=requirement.index
            )
    return closest


def _worst(goals: AnyGoals, excess: Array) -> Array:
    """One for each requirement, where the `excess` may have those of each member in turn."""
    each = excess.reshape(-1, goals.side_conditions.count)
    return np.take_along_axis(each, goals.side_conditions.shortfalls(each).argmax(axis=0)[None], axis=0)[0]


def _measured(problem: ControlledProblem, found: Refined) -> Solution:
    return measure(exact_for(system_of(problem).program(), found.protocol), found.protocol)


def _optimising(problem: ControlledProblem, index: int, lowest: bool) -> ControlledProblem:
    """The problem whose objective is what the condition with this number bounds, and which has the others."""
    keys = problem.as_stated()
    others = [condition for number, condition in enumerate(keys["conditions"]) if number != index]
    changes: dict[KeyPath, Any] = {("conditions",): others}
    formula = problem.conditions[index].quantity
    if formula is None:
        formula = max(["mean", *keys["quantities"], *problem.parameters], key=len) + "_"  # a name that nothing has
        final = {"final": dict(keys["conditions"][index])["observable"]}
        changes["quantities",] = {**keys["quantities"], formula: final}
    if problem.maximised:
        changes["maximize",] = None
    return problem.with_keys(changes | {("minimize",): formula if lowest else f"-({formula})"})
