"""A trial's first stage: the learner on its way through its schedule, and its curve."""

from collections.abc import Mapping
from dataclasses import astuple, replace
from typing import TYPE_CHECKING

import numpy as np

from shortcut_train.options import Options
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment
from shortcut_train.physics.control.sampled.episodes import Sampler
from shortcut_train.physics.notes import Doubt, Note
from shortcut_train.policy.adaptive.review import Review
from shortcut_train.policy.recipes import Recipe
from shortcut_train.policy.rollouts import RolloutSource
from shortcut_train.results.curve import LearningCurve
from shortcut_train.trial.hurry import Hurry
from shortcut_train.trial.pace import Pace
from shortcut_train.trial.timer import Timer

if TYPE_CHECKING:
    from shortcut_train.policy.learner import Metrics

_FEWEST_UPDATES = 3  # for which there must be time, or learning is left to refinement
_TIMED_BATCH = 16
_HURRIED = "hurried_curve_ends"  # in the checkpoint of a trial whose time limit has left out updates
_ABOUT_EPISODES = (Doubt.STILL_IMPROVING, Doubt.TOO_FEW_UPDATES)  # whose advice does not help under a time limit


class Learning:
    """With no episodes there is no learner, and torch stays unloaded."""

    def __init__(self, recipe: Recipe, environment: Environment, options: Options, timer: Timer) -> None:
        self.recipe = recipe
        self.rollouts = recipe.rollouts(environment)
        self.curve = LearningCurve(recipe.episodes // recipe.batch, recipe.batch)
        self._environment = environment
        self._options = options
        self._timer = timer
        self._pace = Pace()
        self._hurry = Hurry()

    def begin(self, seed: int, start: Array | None, checkpoint: Mapping[str, Array]) -> None:
        """From the `checkpoint`, or from the user's `start` if that is empty."""
        if not self._options.episodes:
            return
        if not checkpoint:
            self.learner = self.recipe.learner(self._environment, seed, start)
            return
        self.learner = self.recipe.resumed(self._environment, seed, dict(checkpoint))
        if self.learner.updates:  # else it begins anew, from the protocol of a checkpoint that had to be migrated
            self.curve.sums = checkpoint["curve"].copy()
        self._pace = Pace.restored(checkpoint["pace"]) if "pace" in checkpoint else Pace(self.learner.updates)
        if _HURRIED in checkpoint:
            self._hurry.has_skipped = True
            self.curve.ends = checkpoint[_HURRIED].copy()

    def checkpoint(self) -> dict[str, Array]:
        if not self._options.episodes:
            return {}
        arrays = self.learner.checkpoint() | {"curve": self.curve.sums, "pace": self._pace.checkpoint()}
        return arrays | ({_HURRIED: self.curve.ends} if self.was_hurried else {})

    @property
    def is_over(self) -> bool:
        return not self._options.episodes or self.learner.updates >= self.learner.total_updates

    @property
    def updates(self) -> int:
        """That were run. The learner also counts those that were left out."""
        return self._pace.done

    @property
    def episodes(self) -> int:
        return self.updates * self.curve.batch

    @property
    def was_hurried(self) -> bool:
        """Whether the time limit has left out updates."""
        return self._hurry.has_skipped

    @property
    def recipe_as_run(self) -> Recipe:
        """What follows learning takes its number of episodes from this."""
        return replace(self.recipe, episodes=self.episodes) if self.was_hurried else self.recipe

    def update(self, source: RolloutSource | None) -> None:
        if self._options.refine and self._options.time_limit and not self.updates and not self._fits_in_time():
            self._give_up()
            return
        metrics = self.learner.update(source or self.rollouts)
        self.curve.add(self._pace.done, astuple(metrics))
        self._pace.done += 1
        if not self.is_over:
            self._leave_out_updates(metrics)

    def _fits_in_time(self) -> bool:
        """Whether a few updates do, by the time that two small batches take. One update cannot be cut short."""
        affordable = self._timer.left_for_learning * self._options.cpus / _FEWEST_UPDATES
        self._seconds_for(1)  # which also builds what is kept
        if (of_one := self._seconds_for(1)) > affordable:
            return False
        each_further = (self._seconds_for(_TIMED_BATCH) - of_one) / (_TIMED_BATCH - 1)
        return of_one + each_further * self.recipe.batch <= affordable

    def _seconds_for(self, episodes: int) -> float:
        before = self._timer.seconds
        protocols = self._environment.space.straight[None].repeat(episodes, axis=0)
        self._environment.run(protocols, np.random.default_rng(0))
        return self._timer.seconds - before

    def _give_up(self) -> None:
        """For refinement, which needs no last update."""
        self._hurry.has_skipped = True
        self.learner.updates = self.learner.total_updates

    def _leave_out_updates(self, metrics: "Metrics") -> None:
        """After an update that gave these `metrics`."""
        learner = self.learner
        if self._options.refine and self._timer.left_for_learning <= 0:
            self._give_up()
            return
        stride = 1
        if self._options.until_settled:
            distance = metrics.distance / self._environment.arrival.unit
            dissipation = metrics.entropy_production * abs(self._environment.cost_unit)
            stride += self._pace.skip_after(metrics.objective, distance, dissipation)
        updates_left = -(-(learner.total_updates - learner.updates) // stride)
        stride *= 1 + self._hurry.skip_after_update(updates_left, self._timer.left_for_learning)
        learner.updates = min(learner.updates + stride - 1, learner.total_updates - 1)
        if updates := self._hurry.new_plan(self.updates):
            self.learner = self.recipe.retuned(learner, min(updates, learner.total_updates))
            self.curve.expect(updates, self.updates)

    def review(self, start: Array | None, sampler: Sampler | None) -> Review | None:
        """What was learned, if anything."""
        if not self._options.episodes or (self.was_hurried and not self.updates):
            return None
        if self.was_hurried and self._options.refine:
            latest = self.recipe.latest(self.learner)
            assert latest is not None  # no rule is refined
            return Review(latest)
        review = self.recipe_as_run.review(self.learner, start, sampler)
        moot = _ABOUT_EPISODES if self.was_hurried else ()
        doubts = tuple(note for note in review.doubts if not (isinstance(note, Note) and note.doubt in moot))
        return replace(review, doubts=doubts)
