"""A last correction, by which a stationary rule meets its conditions without exploration.

Learning meets them in the mean over exploring chains and over updates, and the averaged rule may then miss them by a
little. Near an optimum, every small change that removes a miss costs the same to first order. So Newton's method needs
only two directions for each control: a shift, and a stretch about its mean.
"""

from dataclasses import dataclass, replace

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.feedback.environment import LoopEnvironment, RunsAway
from shortcut_train.physics.control.feedback.runs import Run
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import Sampler

_ROUNDS = 3
_PROBE = 0.1  # of a control's spread: the unit of a change, and the step of the differences
_LONGEST_STEP = 3.0  # in that unit
_PROBING_SHARE = 0.1  # of the chains
_FEWEST_CHAINS = 64
_BEYOND_CHANCE = 2.0  # standard errors


@dataclass(frozen=True)
class _Changes:
    """Of the `rule`, whose controls have these `means` and `spreads`."""

    rule: Rule
    means: Array
    spreads: Array

    def applied(self, change: Array) -> Rule:
        shifts, stretches = _PROBE * change.reshape(2, -1)
        rule = self.rule
        factors = 1 + stretches
        offset = self.means + factors * (rule.offset - self.means) + shifts * self.spreads
        return replace(rule, offset=offset, gain=factors * rule.gain, weight_3=factors * rule.weight_3)


def restored(run: Run, environment: LoopEnvironment, multiplier: Array, sampler: Sampler | None) -> Rule:
    """The rule of the `run`, changed as little as meets the conditions. A change that does harm is taken back.

    An inequality that has a `multiplier` is brought to its limit from either side, since its slack has a cost.
    """
    one_sided = environment.goals.one_sided
    few = replace(run, episodes=max(_FEWEST_CHAINS, int(_PROBING_SHARE * run.episodes)))

    def outcomes_of(run: Run) -> tuple[Array, Array]:
        """The means of the cost and of the residual, and their standard errors."""
        totals = run.shared_out(environment, sampler).totals
        quantities = environment.plant.quantities(totals, environment.interval * run.span.steps)
        outcomes = np.column_stack(environment.goals.contributions(quantities))
        return outcomes.mean(axis=0), outcomes.std(axis=0) / np.sqrt(len(outcomes))

    def slopes_along(changes: _Changes) -> Array:
        """(conditions, changes), by central differences on the same random numbers."""
        units = np.eye(2 * len(changes.means))
        up, down = (
            np.array([outcomes_of(replace(few, rule=changes.applied(sign * unit)))[0][1:] for unit in units])
            for sign in (1, -1)
        )
        return (up - down).T / 2

    kept = rule = run.rule
    cost_before = distance_before = np.inf
    active = ~one_sided | (multiplier > 0)
    changes = None
    try:
        for number in range(_ROUNDS):
            means, all_errors = outcomes_of(replace(run, rule=rule, seed=(*run.seed, number)))
            cost, misses, errors = means[0], means[1:], all_errors[1:]
            distance = float(environment.arrival.distance(misses))
            if distance > distance_before + _BEYOND_CHANCE * environment.arrival.distance(errors):
                return kept
            if not distance_before and cost > cost_before + _BEYOND_CHANCE * all_errors[0]:
                return kept
            kept, cost_before, distance_before = rule, cost, distance
            active = active | (misses > 0)
            excess = (misses + one_sided * errors)[active]  # an inequality is met with some room
            errors = errors[active]
            if np.all(np.abs(excess) <= errors):
                return rule
            if changes is None:
                changes = _changes_of(few, environment, sampler)
                slopes = slopes_along(changes)
                change = np.zeros(slopes.shape[1])
            step = -np.linalg.lstsq(slopes[active], excess)[0]
            change += step / max(1, np.linalg.norm(step) / _LONGEST_STEP)
            rule = changes.applied(change)
            if np.all(np.abs(excess) <= _BEYOND_CHANCE * errors):  # so small a step needs no check
                return rule
    except RunsAway:
        return kept
    return rule


def _changes_of(run: Run, environment: LoopEnvironment, sampler: Sampler | None) -> _Changes:
    record = replace(run, episodes=_FEWEST_CHAINS, recorded=(_FEWEST_CHAINS, run.span.steps))
    controls = record.shared_out(environment, sampler).record.controls  # type: ignore[union-attr]
    least = environment.exploration.widths / 100  # for a control that hardly moves
    return _Changes(run.rule, controls.mean(axis=(0, 1)), np.maximum(controls.std(axis=(0, 1)), least))
