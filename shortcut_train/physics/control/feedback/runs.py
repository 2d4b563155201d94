"""Running a finished rule in the closed loop, in batches that any process can take."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.feedback.controller import Controller
from shortcut_train.physics.control.feedback.environment import Batch, LoopEnvironment
from shortcut_train.physics.control.feedback.estimators import Estimator
from shortcut_train.physics.control.feedback.plant import Draws, Totals, add
from shortcut_train.physics.control.rule import Rule
from shortcut_train.physics.control.sampled.episodes import Sampler, run_tasks

_LARGEST_CALL = 2048  # episodes, for a plant whose effort is 1
_SMALLEST_CALL = 128

Step = Callable[[Batch], Array]  # takes one step, and returns what the rule saw


class Span(NamedTuple):
    """In steps. Nothing counts during the burn-in."""

    burn_in: int
    steps: int


class Record(NamedTuple):
    """Some episodes after their burn-in. Each array is (episodes, steps, ...)."""

    readings: Array
    features: Array
    controls: Array
    totals: Totals  # what each step added


@dataclass(frozen=True)
class Ran:
    totals: Totals
    early: Totals  # the part of those from the first half of the steps
    squares: Array  # (episodes, 2, k): the mean square of each standardised feature, in each half
    controls: Array  # (steps, controls): the mean over the episodes
    record: Record | None

    @classmethod
    def join(cls, parts: Sequence["Ran"]) -> "Ran":
        def joined(each: list[Totals]) -> Totals:
            return {name: np.concatenate([totals[name] for totals in each]) for name in each[0]}

        return cls(
            joined([part.totals for part in parts]),
            joined([part.early for part in parts]),
            np.concatenate([part.squares for part in parts]),
            np.average([part.controls for part in parts], axis=0, weights=[len(part.squares) for part in parts]),
            parts[0].record,
        )


@dataclass(frozen=True)
class Run:
    """So many `episodes` of a rule. The `estimator` is the rule's own, if that is not the environment's."""

    rule: Rule
    seed: tuple[int, ...]
    episodes: int
    span: Span
    estimator: Estimator | None = None
    plant: Literal["usual", "finer", "hidden"] = "usual"
    recorded: tuple[int, int] = (0, 0)  # how many episodes, and how many of their steps
    all_books: bool = False

    def shared_out(self, environment: LoopEnvironment, sampler: Sampler | None) -> Ran:
        """In calls whose size does not depend on where they run."""
        largest = max(_SMALLEST_CALL, int(_LARGEST_CALL / environment.plant.effort**0.5))
        sizes = map(len, np.array_split(np.arange(self.episodes), -(-self.episodes // largest)))
        calls = [
            replace(self, seed=(*self.seed, number), episodes=size, recorded=(0, 0) if number else self.recorded)
            for number, size in enumerate(sizes)
        ]
        return Ran.join(run_tasks(calls, environment, sampler))

    def run(self, environment: LoopEnvironment) -> Ran:
        environment = environment.with_parts(environment.plant_called(self.plant), self.estimator)
        batch = environment.begin(self.episodes, Draws(np.random.default_rng(self.seed)), all_books=self.all_books)
        take_step = self._by_the_controller(environment) if self.plant == "hidden" else self._by_the_rule(environment)
        for _ in range(self.span.burn_in):
            take_step(batch)
            batch.taken()

        kept, kept_steps = self.recorded
        halves: tuple[Totals, Totals] = {}, {}
        squares = np.zeros((2, self.episodes, len(self.rule.scale)))
        controls = []
        rows = []
        for step in range(self.span.steps):
            centre = self.rule.centre[batch.step]
            features = take_step(batch)
            if step == self.span.steps - 1 and not environment.stationary:
                add(batch.totals, environment.plant.finish(batch.state, batch.held))
            totals = batch.taken()
            half = int(2 * step >= self.span.steps)
            add(halves[half], totals)
            squares[half] += ((features - centre) * self.rule.scale) ** 2
            controls.append(batch.held.mean(axis=0))
            if step < kept_steps:
                of_the_kept = {name: values[:kept].copy() for name, values in totals.items()}
                rows.append(
                    (batch.readings[:kept].copy(), features[:kept].copy(), batch.held[:kept].copy(), of_the_kept)
                )

        whole = dict(halves[0])
        add(whole, halves[1])
        return Ran(whole, halves[0], 2 * squares.swapaxes(0, 1) / self.span.steps, np.array(controls), _record_of(rows))

    def _by_the_rule(self, environment: LoopEnvironment) -> Step:
        def take_step(batch: Batch) -> Array:
            features = environment.measure(batch)
            environment.act(batch, self.rule.allowed(self.rule.wish(features, batch.step), batch.step, batch.held))
            return features

        return take_step

    def _by_the_controller(self, environment: LoopEnvironment) -> Step:
        """The very object that a laboratory gets. It is given nothing but readings, and shows no features."""
        initial = environment.space.limits.initial
        controller = Controller(self.rule, environment.estimator, initial, endless=environment.stationary, warns=False)

        def take_step(batch: Batch) -> Array:
            environment.hold(batch, controller.step(environment.read(batch)))
            return np.zeros((self.episodes, 1))

        return take_step


def _record_of(rows: list[tuple[Array, Array, Array, Totals]]) -> Record | None:
    if not rows:
        return None
    readings, features, controls, totals = zip(*rows, strict=True)
    nothing = np.zeros(len(readings[0]))
    by_name = {name: np.stack([step.get(name, nothing) for step in totals], axis=1) for name in totals[-1]}
    return Record(np.stack(readings, axis=1), np.stack(features, axis=1), np.stack(controls, axis=1), by_name)
