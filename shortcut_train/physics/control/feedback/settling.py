"""How long a stationary rule must burn in, and whether its state has settled by then."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.feedback.correlation import correlation_time
from shortcut_train.physics.control.feedback.environment import LoopEnvironment
from shortcut_train.physics.control.feedback.runs import Ran, Run, Span
from shortcut_train.physics.control.sampled.episodes import Sampler

_CHAINS = 128  # of the trial runs, for a plant whose effort is 1
_FEWEST_CHAINS = 32
_SHORTEST = 32  # burn-in
_LONGEST_DRIFT = 4096  # a burn-in after which a state that still drifts is given up
_LONGEST = 16_384  # for one that does not drift, and is only slow to forget
_CORRELATION_TIMES = 7  # in a burn-in
_BEYOND_CHANCE = 4.5  # standard errors, for any of several series
_NOTABLE = 0.02  # of a feature's mean square, or of the cost


class Settling(NamedTuple):
    burn_in: int  # in steps
    correlation_time: float  # likewise
    finding: str | None  # why the state has not settled even then


def settling_of(run: Run, environment: LoopEnvironment, sampler: Sampler | None) -> Settling:
    """The burn-in is doubled until it spans several correlation times, and nothing drifts for as long after it."""
    chains = max(_FEWEST_CHAINS, int(_CHAINS / environment.plant.effort**0.5))
    steps = _SHORTEST
    while True:
        trial = replace(run, episodes=chains, span=Span(steps, steps), recorded=(chains, steps))
        ran = trial.shared_out(environment, sampler)
        assert ran.record
        rates = environment.rates({name: values.ravel() for name, values in ran.record.totals.items()})
        time = correlation_time(np.concatenate([ran.record.features, rates.reshape(chains, steps, -1)], axis=2))
        finding = drift_in(ran, trial.span, environment)
        longest = _LONGEST_DRIFT if finding else _LONGEST
        if _CORRELATION_TIMES * time > steps:
            finding = finding or f"after {steps:,} readings it still remembers the last {time:,.0f}"
        if not finding or steps >= longest:
            return Settling(steps, time, finding)
        steps = min(longest, max(2 * steps, 2 * int(_CORRELATION_TIMES * time * 0.6)))


def drift_in(ran: Ran, span: Span, environment: LoopEnvironment) -> str | None:
    """A phrase, if the second half of the chains' steps differs from the first. `span` has an even number of them."""
    since = f"from {span.burn_in:,} to {span.burn_in + span.steps:,} readings"
    early, late = ran.squares.swapaxes(0, 1)
    changed = _differ(early, late, 1.0)
    if changed.any():
        factor = np.sqrt(late.mean(axis=0)[changed] / early.mean(axis=0)[changed].clip(1e-300))
        return f"the spread of what the rule sees changes {factor[np.abs(factor - 1).argmax()]:.3g}-fold {since}"

    half = environment.interval * span.steps / 2
    second = {name: values - ran.early[name] for name, values in ran.totals.items()}
    early, late = (environment.rates(totals, half) for totals in (ran.early, second))
    changed = _differ(early, late, 0.0)
    if changed.any():
        first, last = (rates.mean(axis=0)[changed.argmax()] for rates in (early, late))
        return f"a rate goes from {first:.3g} to {last:.3g} in the two halves of the time {since}"
    return None


def _differ(early: Array, late: Array, least_size: float) -> Array:
    """(k,): which of the chains' values (chains, k) change by more than chance explains, and by enough to matter."""
    changes = late - early
    chance = _BEYOND_CHANCE * changes.std(axis=0) / np.sqrt(len(changes))
    sizes = np.maximum(np.sqrt(np.mean(early**2 + late**2, axis=0) / 2), least_size)
    return np.abs(changes.mean(axis=0)) > np.maximum(chance, _NOTABLE * sizes)
