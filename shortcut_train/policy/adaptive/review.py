"""The end of learning: what to deliver, and whether the policy had settled."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment, Outcome
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import (
    Controller,
    Sampler,
    goals_of,
    run_tasks,
    sample_requests,
)
from shortcut_train.physics.control.scoring.evaluation import SCORING_EPISODES
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.numerics.error_bars import error_bars
from shortcut_train.policy.adaptive.antithetic import GROUP
from shortcut_train.policy.rollouts import REVIEW_STREAM

_FEWEST_UPDATES = 25  # fewer move the policy too little for a gain to show
_FEWEST_CALLS = 8
_NOTABLE = 0.01  # of the cost
_NEGLIGIBLE = 1e-4  # of the cost, where there is no noise to measure a gain against


@dataclass(frozen=True)
class Review:
    controller: Controller
    doubts: tuple[str, ...] = ()


def review(
    environment: Environment,
    learned: dict[str, Array],
    start: Array | None,
    *,
    seed: int,
    episodes: int,
    sampler: Sampler | None,
    ramp: Array | None = None,
    controller_of: Callable[[Array], Controller] | None = None,
) -> Review:
    """Runs the averages of the last two quarters of the budget, and the first protocol, on the same random numbers.

    The first protocol is the user's `start`, or else the `ramp`.
    The learning curve cannot tell: it also falls when only the exploration narrows. `learned` has the policy's
    `quarters` and `counts`, and the `multiplier` if there is a residual, by which a miss counts as a cost. A quarter
    is a protocol, unless `controller_of` makes something else of it.
    """
    quarters = learned["quarters"]
    count = min(SCORING_EPISODES, max(200, min(2000, episodes // 10), episodes // 100))
    more = 4 * episodes
    carry_on = "" if controller_of else ", or carry on from this run with --start"
    controller_of = controller_of or environment.space.project
    first = ramp if start is None else start
    rivals = [*map(controller_of, quarters), *([] if first is None else [first])]
    requests = []
    for rival in rivals:
        requests += sample_requests(rival, seed, count, REVIEW_STREAM, _FEWEST_CALLS)
    parts = run_tasks(requests, environment, sampler)
    call = requests[0].episodes
    calls = len(parts) // len(rivals)
    each_rival = [goals_of(environment, parts[first : first + calls]) for first in range(0, len(parts), calls)]
    costs, residuals = map(np.array, zip(*each_rival, strict=True))
    priced = costs + residuals @ learned.get("multiplier", np.zeros(0))

    best = np.average(quarters, axis=0, weights=learned["counts"])
    doubts = []
    if gain := _clear_gain(priced[0], priced[1], call):
        best = quarters[1]
        what = "the cost, with the residual priced in," if residuals.size else "the cost"
        gain *= abs(environment.cost_unit)
        doubts.append(Doubt.STILL_IMPROVING.note(what=what, gain=gain, more=more, carry_on=carry_on))
    elif learned["counts"].sum() < _FEWEST_UPDATES / 2:
        doubts.append(Doubt.TOO_FEW_UPDATES.note(updates=_FEWEST_UPDATES, more=more))
    # The second half of learning holds the mean residual at 0 only as well as its groups' random numbers show it.
    blur = float((priced[1] - costs[1]).std()) / np.sqrt(max(1, episodes / (2 * GROUP)))
    if np.ptp(costs) and blur > max(_NOTABLE * abs(costs[1].mean()), 2 * costs[1].std() / np.sqrt(SCORING_EPISODES)):
        blur = min(blur, abs(costs[1].mean()) + costs[1].std())  # a multiplier that has run away says no more than that
        doubts.append(Doubt.CONDITIONS_BLURRED.note(blur=blur * abs(environment.cost_unit), more=more))
    elif leaves_slack(environment, costs[1], residuals[1], learned):
        doubts.append(Doubt.UNUSED_SLACK.note(more=more))
    if first is not None and (loss := _clear_gain(costs[1], costs[2], call)):
        ours, theirs = environment.arrival.distance(residuals[1:].mean(axis=1))
        if theirs <= ours + environment.arrival.distance(residuals[2].std(axis=0)) / np.sqrt(count):
            doubt = Doubt.WORSE_THAN_RAMP if start is None else Doubt.WORSE_THAN_START
            doubts.append(doubt.note(loss=loss * abs(environment.cost_unit)))
    delivered = controller_of(best)
    if not isinstance(delivered, Rule):
        run = partial(_run, environment, seed, min(SCORING_EPISODES, max(200, episodes // 10)), sampler)
        delivered, further = environment.exploration.guide.finished(delivered, run, episodes)
        doubts += further
    return Review(delivered, tuple(doubts))


def _run(environment: Environment, seed: int, episodes: int, sampler: Sampler | None, values: Array) -> Outcome:
    parts = run_tasks(sample_requests(values, seed, episodes, REVIEW_STREAM, _FEWEST_CALLS), environment, sampler)
    costs = np.concatenate([part.costs for part in parts])
    residual = np.concatenate([part.residual for part in parts])
    return Outcome(costs, residual, quantities=np.concatenate([part.readings for part in parts]))


def leaves_slack(environment: Environment, costs: Array, residual: Array, learned: dict[str, Array]) -> bool:
    """At an optimum, an inequality with slack has no multiplier. Their product is about what is left to gain."""
    errors = residual.std(axis=0) / np.sqrt(len(residual))
    slack = np.where(environment.arrival.one_sided(len(errors)), -residual.mean(axis=0) - errors, 0).clip(0)
    return bool(slack @ learned.get("multiplier", np.zeros(0)) > _NOTABLE * abs(costs.mean()))


def _clear_gain(before: Array, after: Array, call: int) -> float:
    """The mean fall of paired costs. It is 0 if chance explains it, or if the final scoring could not show it."""
    gains = (before - after)[:, None]
    gain = float(gains.mean())
    (error,) = error_bars(np.split(gains, range(call, len(gains), call))).errors
    least = max(3 * error, after.std() / np.sqrt(SCORING_EPISODES), _NEGLIGIBLE * abs(after.mean()))
    return gain if gain > least else 0.0
