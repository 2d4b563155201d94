"""The closed loop as an environment: read the plant, tell the estimator, and hold the rule's controls."""

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment, Exploration, Outcome
from shortcut_train.physics.control.feedback.estimators import Estimator, refuse_other_readings
from shortcut_train.physics.control.feedback.plant import Draws, ModelPlant, Plant, Totals, add
from shortcut_train.physics.control.goals.goals import AnyGoals
from shortcut_train.physics.control.goals.of_models import INFORMATION, ModelQuantities
from shortcut_train.physics.control.sampled.goals import SampledArrival, SampledGoals
from shortcut_train.physics.control.spaces.base import ControlSpace

_EXPLORED = 3.0  # times the width of the search bounds, if the bounds are wider still


class RunsAway(RunError):
    """A state has left all bounds."""


class Finer(NamedTuple):
    """A plant at twice the resolution, which makes nearly the same episodes from the same random numbers."""

    build: Callable[[], Plant]
    what: str  # as in "with half the time step"
    cure: str  # a sentence, without its full stop


@dataclass(frozen=True)
class Loop:
    """All that a kind of system gives to feedback."""

    plant: Plant
    estimator: Estimator
    hidden: Callable[[], Plant] | None = None  # builds the plant of the replay
    finer: Finer | None = None
    doubts: Callable[[Mapping[str, float]], Iterable[str]] | None = None  # from each total's mean over one step


@dataclass
class Batch:
    draws: Draws
    state: Any
    memory: Any  # the estimator's, unless the state is its memory
    held: Array
    totals: Totals  # since the start, or since they were last `taken`
    all_books: bool
    step: int = 0  # the number of the next
    readings: Array = field(default_factory=lambda: np.zeros(0))  # the last
    innovations: Array = field(default_factory=lambda: np.zeros(0))  # of the last readings
    earlier_innovations: list[Array] = field(default_factory=list)  # of each step of an episode between two ends
    paid: Array | float = 0.0

    def taken(self) -> Totals:
        totals, self.totals = self.totals, {}
        return totals


class LoopEnvironment(Environment):
    """Each step is preceded by one call of `measure`. A stationary rule repeats the step 0 for ever."""

    def __init__(self, loop: Loop, goals: AnyGoals, space: ControlSpace) -> None:
        self.loop = loop
        self.plant = loop.plant
        self.estimator = loop.estimator
        self.space = space
        self.stationary = goals.problem.stationary
        self.interval = float(space.steps.lengths[0])
        self._stated = goals
        self._plants = {"usual": loop.plant}
        limits = space.limits
        narrow = space.narrowed().limits
        widths = np.minimum(limits.high - limits.low, _EXPLORED * (narrow.high - narrow.low))
        self.exploration = Exploration(space.first_guess, widths / 20, widths)
        self.cost_unit = goals.cost_unit

    @cached_property
    def goals(self) -> SampledGoals:
        """Their units may take a simulator's episodes to find, so a rollout actor never asks for them."""
        return SampledGoals(self._stated)

    @cached_property
    def arrival(self) -> SampledArrival:  # type: ignore[override]
        fixes_a_mean = np.arange(len(self.goals.sizes)) < len(self._stated.quantities.wanted_means)
        return SampledArrival(self.goals.one_sided, np.abs(np.where(fixes_a_mean, self.goals.sizes, 1)))

    @property
    def per_episode(self) -> bool:  # type: ignore[override]
        return self.goals.slopes is not None

    def plant_called(self, name: str) -> Plant:
        """The "usual" one, the "finer" one or the "hidden" one. Each is built when it is first needed."""
        if name not in self._plants:
            build = self.loop.hidden if name == "hidden" else self.loop.finer and self.loop.finer.build
            assert build
            self._plants[name] = build()
        return self._plants[name]

    def with_parts(self, plant: Plant | None = None, estimator: Estimator | None = None) -> Self:
        other = copy.copy(self)
        other.plant = plant or self.plant
        other.estimator = estimator or self.estimator
        return other

    @property
    def _state_is_the_memory(self) -> bool:
        return isinstance(self.plant, ModelPlant) and self.plant.evolution is self.estimator

    @cached_property
    def _needs_entropies(self) -> bool:
        quantities = self._stated.quantities
        return isinstance(quantities, ModelQuantities) and any(
            quantities.name_of(total) in self._stated.used for total in (INFORMATION, "entropy_production")
        )

    # The loop

    def begin(self, episodes: int, draws: Draws, *, all_books: bool = False) -> Batch:
        state, totals = self.plant.start(episodes, draws)
        memory = None if self._state_is_the_memory else self.estimator.initial(episodes)
        held = np.tile(self.space.limits.initial, (episodes, 1))
        all_books = all_books or self._needs_entropies
        return Batch(draws, state, memory, held, {} if self.stationary else totals, all_books)

    def read(self, batch: Batch) -> Array:
        """The readings that precede the next step."""
        batch.state, batch.readings, totals, batch.innovations = self.plant.read(
            batch.state, batch.held, batch.step, batch.draws, batch.all_books
        )
        add(batch.totals, totals)
        return batch.readings

    def hold(self, batch: Batch, controls: Array) -> None:
        batch.state, totals = self.plant.hold(
            batch.state, batch.held, controls, batch.step, batch.draws, batch.all_books
        )
        add(batch.totals, totals)
        batch.held = controls
        batch.step += not self.stationary

    def measure(self, states: Batch, size: int | None = None) -> Array:
        readings = self.read(states)
        if self._state_is_the_memory:
            return self.estimator.features(states.state, states.held)
        refuse_other_readings(self.estimator, readings.shape[1])
        states.memory = self.estimator.updated(states.memory, readings, states.held, states.step)
        return self.estimator.features(states.memory, states.held)

    def act(self, batch: Batch, controls: Array) -> None:
        """Hold the `controls`, and tell the estimator so."""
        if not self._state_is_the_memory:
            batch.memory = self.estimator.predicted(batch.memory, controls, batch.step)
        self.hold(batch, controls)

    # Episodes between two ends

    def reset(self, episodes: int, rng: np.random.Generator) -> Batch:
        return self.begin(episodes, Draws(rng))

    def step(self, states: Batch, controls: Array, step: int) -> tuple[Batch, Array]:
        """A cost that is no sum over the steps comes at the end."""
        self.act(states, controls)
        states.earlier_innovations.append(states.innovations)
        slopes = self.goals.slopes or {}
        quantities = self.plant.quantities(states.totals, self.interval)
        so_far = sum(
            (slope * quantities[name] for name, slope in slopes.items() if name in quantities), 0 * controls[:, 0]
        )
        cost, states.paid = so_far - states.paid, so_far
        return states, cost

    def finish(self, states: Batch) -> Outcome:
        add(states.totals, self.plant.finish(states.state, states.held))
        cost, residual = self.goals.contributions(self.plant.quantities(states.totals, self.interval * states.step))
        return Outcome(cost - states.paid, residual, innovations=np.stack(states.earlier_innovations, axis=1))

    # Chains that run for ever

    def rates(self, totals: Totals, time: float | None = None) -> Array:
        """(episodes, r): the quantities that the goals use, from the totals over that time or else over one step."""
        quantities = self.plant.quantities(totals, time or self.interval)
        return np.column_stack([quantities[name] for name in self._stated.used])

    def linearised(self, costs: Array, residual: Array, readings: Array) -> tuple[Array, Array]:
        """From `rates` (chains, steps, r): each step's share of a chain's cost, and its residual (chains, steps, k)."""
        if not self.stationary:
            return costs, residual
        chains, steps, _ = readings.shape
        named = dict(zip(self._stated.used, readings.reshape(chains * steps, -1).T, strict=True))
        costs, residual = self.goals.contributions(named)
        return costs.reshape(chains, steps) / steps, residual.reshape(chains, steps, -1)
