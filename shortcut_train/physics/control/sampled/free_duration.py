"""A free duration for episodes that share their clock, as those of one call of a simulator do."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment, Outcome, Run
from shortcut_train.physics.control.goals.goals import AnyGoals
from shortcut_train.physics.control.sampled.duration_search import first_duration, settled_duration
from shortcut_train.physics.control.sampled.first_exploration import CautiousGuide
from shortcut_train.physics.control.sampled.with_goals import SampledMember, WithGoals, alike
from shortcut_train.physics.notes import Doubt, Note

_MIDDLE = 0.612  # standard deviations: the thresholds with which three values stand best for a normal distribution
# The range of its logarithm by which the duration is explored, where a slew limit makes the controls follow it.
_WIDTH_UNDER_SLEW = 0.5


def environment_with_goals(members: Sequence[SampledMember], goals: AnyGoals, *, noisy: bool) -> WithGoals:
    return (WithFreeDuration if goals.problem.free_duration else WithGoals)(members, goals, noisy=noisy)


class WithFreeDuration(WithGoals):
    """The last column of its values is the logarithm of the duration."""

    def __init__(self, members: Sequence[SampledMember], goals: AnyGoals, *, noisy: bool) -> None:
        super().__init__(members, goals, noisy=noisy)
        widths = self.exploration.widths.copy()
        if self.space.limits.slew_limited:
            widths[-1] = min(widths[-1], _WIDTH_UNDER_SLEW)
        self.exploration = replace(self.exploration, widths=widths, guide=_DurationGuide(self, goals))

    def run(self, protocols: Array, rng: np.random.Generator) -> Outcome:
        """Episodes that wish for different durations are run with three, and each keeps the outcome of the nearest.

        All three runs have all episodes and the same random numbers, on which learning's comparisons rest.
        """
        wished = protocols[:, 0, -1]
        if not np.ptp(wished):
            return self._run_for(wished[0], protocols, rng)
        thirds = np.digitize((wished - wished.mean()) / wished.std(), [-_MIDDLE, _MIDDLE])
        groups = np.unique(thirds, return_inverse=True)[1]
        outcomes = [
            self._run_for(wished[groups == group].mean(), protocols, generator)
            for group, generator in enumerate(alike(rng, groups.max() + 1))
        ]

        def kept(each: list[Array]) -> Array:
            return np.array(each)[groups, np.arange(len(protocols))]

        cost = kept([outcome.cost for outcome in outcomes])
        residual = kept([outcome.residual for outcome in outcomes])
        return Outcome(cost, residual, quantities=kept([outcome.readings for outcome in outcomes]))

    def _run_for(self, logarithm: float, protocols: Array, rng: np.random.Generator) -> Outcome:
        protocols = protocols.copy()
        protocols[..., -1] = logarithm
        return super().run(protocols, rng)


class _DurationGuide(CautiousGuide):
    def __init__(self, environment: Environment, goals: AnyGoals) -> None:
        super().__init__(environment)
        self._has_conditions = bool(goals.problem.conditions)

    def better_start(self, ramp: Array) -> Array:
        return first_duration(self._environment, ramp)

    def finished(self, learned: Array, run: Run, episodes: int) -> tuple[Array, tuple[Note, ...]]:
        def linearised(values: Array) -> tuple[Array, Array]:
            end = run(values)
            costs, residual = self._environment.linearised(end.cost[:, None], end.residual, end.readings)
            return costs[:, 0], residual

        if not run(learned).residual.size:
            return settled_duration(self._environment, learned, linearised), ()
        return learned, (Doubt.DURATION_UNCHECKED.note(more=4 * episodes),) if self._has_conditions else ()
