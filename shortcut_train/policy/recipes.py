"""The recipes: `fast`, `feedback`, and `paper` as published. Each brings its policy, exploration and baseline.

Commands and rollout actors use a recipe too, so torch is loaded only where a learner is made. Noise and learning
rates are in action units, and each pair is (at the first update, at the last).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self, cast

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment, observation_size
from shortcut_train.physics.control.feedback.environment import LoopEnvironment
from shortcut_train.physics.control.sampled.episodes import Sampler
from shortcut_train.physics.control.scoring.evaluation import SCORING_EPISODES
from shortcut_train.policy.adaptive.antithetic import GROUP, AntitheticRollouts
from shortcut_train.policy.adaptive.baseline import GroupBaseline
from shortcut_train.policy.adaptive.released import released_protocol
from shortcut_train.policy.adaptive.review import Review, review
from shortcut_train.policy.baselines import Baseline, PairedBaseline, PaperBaseline
from shortcut_train.policy.closed_loop import ClosedLoopRollouts
from shortcut_train.policy.features import hats
from shortcut_train.policy.feedback.baseline import FeedbackBaseline
from shortcut_train.policy.feedback.rollouts import FeedbackRollouts
from shortcut_train.policy.mirrored import MirroredRollouts
from shortcut_train.policy.rollouts import INITIAL_STREAM, Rollouts
from shortcut_train.policy.stationary.baseline import StationaryBaseline
from shortcut_train.policy.stationary.review import review as review_of_chains
from shortcut_train.policy.stationary.rollouts import StationaryRollouts

if TYPE_CHECKING:
    from shortcut_train.policy.feedback.network import FeedbackPolicy
    from shortcut_train.policy.learner import Learner
    from shortcut_train.policy.network import Policy
    from shortcut_train.policy.optimiser import Optimiser

    Parts = tuple[Policy, Baseline, Optimiser]

MAX_BATCH_VALUES = 20_000_000  # batch × steps × controls
_LARGEST_CALL = 1280  # larger ones would save little more of NumPy's fixed costs, and leave too few updates
_AFFORDABLE_EFFORT = 4.0  # of a step under feedback, up to twice which all the usual episodes are run
_SCORING_ACTORS = 8


@dataclass(frozen=True)
class Recipe(ABC):
    episodes: int
    batch: int  # the episodes of an update
    in_pairs: ClassVar[bool] = True
    may_end_early: ClassVar[bool] = False
    gives_rule: ClassVar[bool] = False

    def for_system(self, effort: float, *, is_slow_to_settle: bool) -> Self:
        """With the usual episodes and batch, where a step under feedback takes `effort` times the least.

        Conditions make learning slow to settle, and so do a simulator's costs, whose noise no filter removes.
        """
        return self

    def usual_batch(self, episodes: int | None, values: int) -> int:
        """For that budget, and a protocol of so many `values` (steps × controls)."""
        return self.batch

    def sized(self, episodes: int, batch: int, values: int) -> Self:
        return replace(self, episodes=episodes, batch=batch)

    @property
    def most_actors(self) -> int:
        return -(-self.batch // Rollouts.block)

    def learner(self, environment: Environment, seed: int, start: Array | None = None) -> "Learner":
        """It begins from the protocol `start` (steps, controls), unless its policy watches the state."""
        from shortcut_train.policy.learner import Learner
        from shortcut_train.policy.settings import learner_settings

        with learner_settings():
            parts = self._parts(environment, seed, start)
        return Learner(environment, *parts, seed, self.batch, self.episodes // self.batch)

    def resumed(self, environment: Environment, seed: int, checkpoint: dict[str, Array]) -> "Learner":
        learner = self.learner(environment, seed)
        learner.restore(checkpoint)
        return learner

    def retuned(self, learner: "Learner", updates: int) -> "Learner":
        """The `learner` where it stands, with the rates for a schedule of which only so many `updates` are run."""
        shorter = replace(self, episodes=updates * self.batch)
        resumed = shorter.resumed(learner.environment, learner.seed, learner.checkpoint())
        return replace(resumed, total_updates=learner.total_updates)

    @property
    def scoring_episodes(self) -> int:
        return min(SCORING_EPISODES, max(1000, self.episodes // 5))

    def latest(self, learner: "Learner") -> Array | None:
        """The protocol at which the learner stands, unless it learns a rule."""
        return None

    @abstractmethod
    def review(self, learner: "Learner", start: Array | None, sampler: Sampler | None) -> Review:
        """What a finished learner delivers."""

    @abstractmethod
    def rollouts(self, environment: Environment) -> Rollouts: ...

    @abstractmethod
    def _parts(self, environment: Environment, seed: int, start: Array | None) -> "Parts": ...


@dataclass(frozen=True)
class ForKnownModels(Recipe):
    """Episodes have no noise but the policy's, so its mean is the answer, with nothing to compare."""

    @abstractmethod
    def rollouts(self, environment: Environment) -> ClosedLoopRollouts | MirroredRollouts: ...

    def latest(self, learner: "Learner") -> Array:
        return self.rollouts(learner.environment).noise_free(learner.policy.snapshot())

    def review(self, learner: "Learner", start: Array | None, sampler: Sampler | None) -> Review:
        return Review(self.latest(learner))


@dataclass(frozen=True)
class Paper(ForKnownModels):
    episodes: int = 10**6
    batch: int = 32
    in_pairs = False

    def rollouts(self, environment: Environment) -> ClosedLoopRollouts:
        return ClosedLoopRollouts(environment)

    def _parts(self, environment: Environment, seed: int, start: Array | None) -> "Parts":
        from shortcut_train.policy.network import StatePolicy
        from shortcut_train.policy.optimiser import Adam

        rng = np.random.default_rng([seed, INITIAL_STREAM])
        limit = (environment.space.limits.high - environment.space.limits.low) / (2 * environment.exploration.units)
        policy = StatePolicy(observation_size(environment), limit, rng, noise=(0.1, 0.1))
        rate = 1e-5 if len(limit) == 1 else 2e-6
        return policy, PaperBaseline(environment, rng), Adam(policy.parameters(), (rate, rate), betas=(0.9, 0.999))


@dataclass(frozen=True)
class Fast(ForKnownModels):
    episodes: int = 51_200
    batch: int = 256
    may_end_early = True

    def rollouts(self, environment: Environment) -> MirroredRollouts:
        return MirroredRollouts(environment)

    def _parts(self, environment: Environment, seed: int, start: Array | None) -> "Parts":
        from shortcut_train.policy.network import TimePolicy
        from shortcut_train.policy.optimiser import Adam

        policy = TimePolicy(hats(environment.space.steps.rows), len(environment.exploration.units), noise=(0.05, 0.001))
        if start is not None:
            policy.begin_at(self.rollouts(environment).actions(start))
        return policy, PairedBaseline(environment), Adam(policy.parameters(), (0.15, 2e-4), betas=(0.5, 0.95))


@dataclass(frozen=True)
class ForSimulators(Recipe):
    """For a simulator. The batch that a user gives makes four calls; the budget may ask for several an update."""

    episodes: int = 102_400
    batch: int = 1024
    call: int = 256  # the episodes that the simulator gets at a time
    fewest_updates: ClassVar[int] = 100

    def usual_batch(self, episodes: int | None, values: int) -> int:
        return max(512, self._least_update(self.episodes if episodes is None else episodes, values))

    def sized(self, episodes: int, batch: int, values: int) -> Self:
        groups = max(1, batch // GROUP)
        call = groups // -(-groups // _LARGEST_CALL)
        rounds = max(groups // call, self._least_update(episodes, values) // (GROUP * call))
        return replace(self, episodes=episodes and max(episodes, GROUP), batch=rounds * GROUP * call, call=call)

    @property
    def most_actors(self) -> int:
        """One for each call. Programs may also ask for one for each 64 episodes; those beyond the calls wait."""
        return max(self.batch // self.call, self.batch // 64 + 1)

    def _least_update(self, episodes: int, values: int) -> int:
        """The power of 2 that leaves the fewest updates or more, up to four of the largest calls."""
        most = min(episodes // self.fewest_updates, MAX_BATCH_VALUES // values)
        return min(2 ** max(0, most.bit_length() - 1), GROUP * _LARGEST_CALL)


@dataclass(frozen=True)
class Adaptive(ForSimulators):
    """`fast` on a simulator."""

    def rollouts(self, environment: Environment) -> Rollouts:
        return AntitheticRollouts(environment, self.call)

    def resumed(self, environment: Environment, seed: int, checkpoint: dict[str, Array]) -> "Learner":
        start = released_protocol(environment, checkpoint)
        return (
            super().resumed(environment, seed, checkpoint) if start is None else self.learner(environment, seed, start)
        )

    def latest(self, learner: "Learner") -> Array:
        mean, *_ = learner.policy.snapshot()
        return learner.environment.space.project(mean)

    def review(self, learner: "Learner", start: Array | None, sampler: Sampler | None) -> Review:
        learned = learner.weights() | learner.baseline.state
        environment = learner.environment
        seed = learner.seed
        ramp = environment.space.project(_ramp(environment))
        return review(environment, learned, start, seed=seed, episodes=self.episodes, sampler=sampler, ramp=ramp)

    def _parts(self, environment: Environment, seed: int, start: Array | None) -> "Parts":
        from shortcut_train.policy.adaptive.ascent import NaturalAscent
        from shortcut_train.policy.adaptive.gaussian import AdaptivePolicy

        groups = self.batch // GROUP
        updates = self.episodes // self.batch
        ramp = _ramp(environment)
        guide = environment.exploration.guide
        first, size = (guide.better_start(ramp), 0.03) if start is None else (start, 0.01)
        sizes = size * guide.first_shares(first)
        policy = AdaptivePolicy(environment.space, environment.exploration.widths, first, sizes)
        rate = 2.5 * min(1.0, self.batch / 1024) ** 0.5  # a smaller batch's noise must not move the mean further
        baseline = GroupBaseline(environment, call=self.call, updates=updates, rate=rate, warm=start is not None)
        return policy, baseline, NaturalAscent(policy, baseline, groups=groups, updates=updates, rate=rate)


@dataclass(frozen=True)
class Feedback(ForSimulators):
    episodes: int = 819_200
    observation_size: int = 0  # known only once the simulator has been asked
    fewest_updates = 400
    gives_rule = True

    def for_system(self, effort: float, *, is_slow_to_settle: bool) -> Self:
        return replace(self, episodes=self.episodes // _budget_divisor(effort, most=16))

    @property
    def scoring_episodes(self) -> int:
        """More than for a protocol: a rule lives on fluctuations, so its episodes' costs scatter widely."""
        return min(10**6, max(1000, self.episodes // 2))

    def learner(self, environment: Environment, seed: int, start: Array | None = None) -> "Learner":
        size = environment.measure(environment.reset(self.call, np.random.default_rng(seed))).shape[1]
        return Recipe.learner(replace(self, observation_size=size), environment, seed, start)

    def rollouts(self, environment: Environment) -> Rollouts:
        return FeedbackRollouts(environment, self.call)

    def review(self, learner: "Learner", start: Array | None, sampler: Sampler | None) -> Review:
        return review(
            learner.environment,
            learner.weights() | learner.baseline.state,
            start,
            seed=learner.seed,
            episodes=self.episodes,
            sampler=sampler,
            controller_of=cast("FeedbackPolicy", learner.policy).rule,
        )

    def _parts(self, environment: Environment, seed: int, start: Array | None) -> "Parts":
        from shortcut_train.policy.feedback.ascent import FeedbackAscent
        from shortcut_train.policy.feedback.network import FeedbackPolicy

        rng = np.random.default_rng([seed, INITIAL_STREAM])
        updates = self.episodes // self.batch
        first = environment.space.project(_ramp(environment)) if start is None else start
        times = np.append(0, environment.space.steps.lengths.cumsum())
        widths = environment.exploration.widths
        policy = FeedbackPolicy(environment.space.limits, widths, times, first, self.observation_size, rng)
        baseline = FeedbackBaseline(environment, call=self.call, updates=updates, rate=2.5, warm=start is not None)
        return policy, baseline, FeedbackAscent(policy, baseline, updates)


@dataclass(frozen=True)
class Stationary(Recipe):
    """`feedback` for a rule that runs for ever. An episode is a chain, whose length follows the correlation time."""

    episodes: int = 20_480
    batch: int = 256
    call: int = 256  # the chains that run at a time
    gives_rule = True

    def for_system(self, effort: float, *, is_slow_to_settle: bool) -> Self:
        divisor = _budget_divisor(effort, most=8)
        episodes = self.episodes * (2 if is_slow_to_settle else 1)
        return replace(self, episodes=episodes // divisor, batch=self.batch // divisor)

    def sized(self, episodes: int, batch: int, values: int) -> Self:
        calls = -(-batch // Stationary.call)
        call = GROUP * max(2, batch // (GROUP * calls))
        return replace(self, episodes=episodes and max(episodes, calls * call), batch=calls * call, call=call)

    @property
    def most_actors(self) -> int:
        """Learning has work for one for each call. The scoring has work for some more."""
        return max(self.batch // self.call, _SCORING_ACTORS)

    @property
    def scoring_episodes(self) -> int:
        return min(10**6, max(1000, 3 * self.episodes))

    def rollouts(self, environment: Environment) -> Rollouts:
        return StationaryRollouts(environment, self.call)

    def review(self, learner: "Learner", start: Array | None, sampler: Sampler | None) -> Review:
        return review_of_chains(
            cast("LoopEnvironment", learner.environment),
            learner.weights() | learner.baseline.state,
            cast("FeedbackPolicy", learner.policy).rule,
            seed=learner.seed,
            episodes=self.episodes,
            sampler=sampler,
        )

    def _parts(self, environment: Environment, seed: int, start: Array | None) -> "Parts":
        from shortcut_train.policy.stationary.ascent import StationaryAscent
        from shortcut_train.policy.stationary.network import StationaryPolicy

        rng = np.random.default_rng([seed, INITIAL_STREAM])
        size = environment.measure(environment.reset(GROUP, np.random.default_rng(seed))).shape[1]
        space = environment.space
        first = space.limits.initial[None] if start is None else start
        times = np.append(0, space.steps.lengths)
        baseline = StationaryBaseline(environment, self.call)
        policy = StationaryPolicy(space.limits, environment.exploration.widths, times, first, size, rng, baseline)
        return policy, baseline, StationaryAscent(policy, self.episodes // self.batch)


def _budget_divisor(effort: float, most: int) -> int:
    """The power of 2 by which the usual episodes are divided, so that a costly model learns in some minutes."""
    return min(most, 2 ** int(np.log2(max(1, effort / _AFFORDABLE_EFFORT))))


def _ramp(environment: Environment) -> Array:
    return np.linspace(
        environment.space.limits.initial, environment.space.limits.final, environment.space.steps.rows + 2
    )[1:-1]


def choose_recipe(name: str, *, simulated: bool, stationary: bool = False) -> Recipe:
    """With its usual episodes and batch."""
    if name == "feedback":
        return Stationary() if stationary else Feedback()
    if name != "paper":
        return Adaptive() if simulated else Fast()
    if simulated:
        raise InputError(
            "The paper recipe watches a known model's state. For a simulator use the fast recipe, or feedback."
        )
    return Paper()
