"""The end of learning a stationary rule: what to deliver, and whether it had settled."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.feedback.environment import LoopEnvironment, RunsAway
from shortcut_train.physics.control.feedback.runs import Run, Span
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import Sampler
from shortcut_train.physics.notes import Doubt
from shortcut_train.policy.adaptive.review import Review, leaves_slack
from shortcut_train.policy.rollouts import REVIEW_STREAM

_FEWEST_UPDATES = 25  # fewer move the policy too little for a gain to show
_CHAINS = (64, 512)  # the fewest and the most
_HORIZONS = (2, 6)  # of the burn-in, and after it

_NEGLIGIBLE = 2e-3  # of the objective
_LARGE = 0.02  # of the objective


def review(
    environment: LoopEnvironment,
    learned: dict[str, Array],
    rule_of: Callable[[Array], Rule],
    *,
    seed: int,
    episodes: int,
    sampler: Sampler | None,
) -> Review:
    """Runs the averages of the last two quarters of the budget on the same random numbers.

    `learned` has the policy's `quarters` and `counts`, the `horizon`, and any `multiplier` by which a miss is a cost.
    """
    quarters = learned["quarters"]
    average = rule_of(np.average(quarters, axis=0, weights=learned["counts"]))
    more = 4 * episodes
    if learned["counts"].sum() < _FEWEST_UPDATES / 2:
        return Review(average, (Doubt.TOO_FEW_UPDATES.note(updates=_FEWEST_UPDATES, more=more),))

    span = Span(*(count * max(16, round(learned["horizon"][0])) for count in _HORIZONS))
    run = Run(average, (seed, REVIEW_STREAM), int(np.clip(episodes // 50, *_CHAINS)), span)

    def goals_of(rule: Rule) -> tuple[Array, Array]:
        """Each chain's cost and residual."""
        totals = replace(run, rule=rule).shared_out(environment, sampler).totals
        return environment.goals.contributions(environment.plant.quantities(totals, environment.interval * span.steps))

    third, last = map(rule_of, quarters)
    try:
        (earlier_costs, earlier_residual), (costs, residual) = goals_of(third), goals_of(last)
    except RunsAway:  # the scoring says so, if the last rule does too
        return Review(last, (Doubt.TOO_FEW_UPDATES.note(updates=2 * int(learned["counts"].sum()), more=more),))
    multiplier = learned.get("multiplier", np.zeros(0))
    gains = earlier_costs - costs + (earlier_residual - residual) @ multiplier
    sure_gain = gains.mean() - 3 * gains.std() / np.sqrt(len(gains))
    gain = gains.mean() * abs(environment.cost_unit)

    if sure_gain > _LARGE * abs(costs.mean()):
        return Review(last, (Doubt.FAR_FROM_SETTLED.note(gain=gain, more=more),))
    if sure_gain > _NEGLIGIBLE * abs(costs.mean()):
        what = "the cost" if environment.cost_unit > 0 else "the objective's shortfall"
        return Review(last, (Doubt.STILL_IMPROVING.note(what=what, gain=gain, more=more, carry_on=""),))
    if leaves_slack(environment, costs, residual, learned):
        return Review(last, (Doubt.UNUSED_SLACK.note(more=more),))
    # A miss that was still shrinking shows as no gain, since it has its price. So it must not enter the average.
    return Review(last if residual.size else average)
