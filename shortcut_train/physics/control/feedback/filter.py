"""The conditional state: what the whole record of readings says of a known model.

Before each step, each observable O is read as y with normal noise σ, and

    ρ → M ρ M† / Tr(M ρ M†),    M ∝ exp(−(y − O)² / 4σ²).

For probabilities that is Bayes' rule. The model's exact step follows. A kind of system gives the measurement's map on
its state by a subclass, which is then both the plant of learning and the estimator of a controller.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.feedback.estimators import slew_limited
from shortcut_train.physics.control.feedback.plant import Draws, Schedule, Totals
from shortcut_train.physics.control.goals.of_models import HEAT_MEASUREMENT, INFORMATION, ModelGoals, statistics_of
from shortcut_train.physics.numerics.dynamics import Dynamics
from shortcut_train.physics.numerics.exponential import propagate_by
from shortcut_train.physics.numerics.flows import ENTROPY_FLOW, HEAT, total_of

DIGITS = 9  # to which features of order 1 are rounded, or standardising would magnify the rounding errors of a constant
_TINY = 1e-300  # a probability that a reading which was thought impossible can still raise
_SMALL = 10  # entries of a state
_MOST_BY_SERIES = 12.0  # the norm of a step's generator
_SERIES_ERROR = 1e-12
_MOST_POWERS = 3  # of an observable, whose innovations are kept
IMPOSSIBLE = 10.0  # standard deviations, by which a reading lies from all that the model allows


class Filter(ABC):
    """Both an `Evolution` and an `Estimator`. States are (episodes, size), in the coordinates of the `dynamics`."""

    effort = 1.0
    is_quantum = False  # whether measuring changes the energy

    def __init__(self, goals: ModelGoals, dynamics: Dynamics, start: Array) -> None:
        self.goals = goals
        self.model = goals.quantities.model
        self.problem = self.model.problem
        self.schedule = Schedule(self.model)
        self.dynamics = dynamics
        self.readings = len(self.schedule.noises)
        self._start = start
        self._slewed = slew_limited(self.problem)
        quantities = goals.quantities
        further = [*quantities.integrals, *statistics_of(goals).means, "displacement"]
        self._units = {name: quantities.total_unit(name) for name in further if total_of(name) in dynamics.flows.names}

    # What a kind gives

    @abstractmethod
    def energy(self, state: Array, points: Array) -> Array: ...

    @abstractmethod
    def mean(self, state: Array, observable: Any, points: Array) -> Array: ...

    @abstractmethod
    def sample(self, states: Array, number: int, points: Array, draws: Draws) -> Array:
        """A reading (episodes,) of that measurement."""

    @abstractmethod
    def conditioned(self, states: Array, number: int, readings: Array, points: Array) -> Array:
        """The states, given these readings (episodes,) of that measurement."""

    @abstractmethod
    def is_impossible(self, states: Array, number: int, readings: Array, points: Array) -> Array:
        """Which of these readings (episodes,) of that measurement the model cannot have given."""

    @abstractmethod
    def summary(self, states: Array) -> Array:
        """The state's own features, (episodes, k)."""

    @property
    @abstractmethod
    def summary_names(self) -> list[str]: ...

    def information(self, before: Array, after: Array, number: int, points: Array) -> Array:
        """Anything whose mean over the readings is the entropy that they remove."""
        return self.dynamics.entropy(before) - self.dynamics.entropy(after)

    def disturbance(self, states: Array, number: int, points: Array) -> Array:
        """The energy that the measurement gives, in the mean over its readings."""
        return np.zeros(len(states))

    @property
    def tells_infinitely_much(self) -> bool:
        """As an exact reading of a position does."""
        return False

    def doubts(self, means: Mapping[str, float]) -> Iterable[str]:
        """From the mean that one step adds to each total, with all books kept."""
        return ()

    def stepped(self, states: Array, points: Array, step: int) -> Array:
        """The states after a step, followed by its flows."""
        return self.dynamics.advance(states[:, None], points, np.full(len(states), self.schedule.interval))[:, 0]

    # As an evolution

    def start(self, episodes: int, draws: Draws) -> Array:
        return self.initial(episodes)

    def measured(
        self, state: Array, number: int, points: Array, draws: Draws, all_books: bool
    ) -> tuple[Array, Array, Totals]:
        readings = self.sample(state, number, points, draws)
        after = self.conditioned(state, number, readings, points)
        totals = {HEAT_MEASUREMENT: self.disturbance(state, number, points)} if self.is_quantum else {}
        if all_books and not self.tells_infinitely_much:
            totals[INFORMATION] = self.information(state, after, number, points)
        return after, readings, totals

    def innovations(self, before: Array, after: Array, number: int, points: Array) -> Array:
        """A measurement commutes with its observable, and so keeps that mean."""
        observable = self.model.observables.measured[number]
        return self.mean(after - before, observable, points)[:, None]

    def advanced(self, state: Array, points: Array, step: int, draws: Draws, all_books: bool) -> tuple[Array, Totals]:
        """Σ is that of the conditional state: it has the information in it, and so is never below 0."""
        flows = self.dynamics.flows
        ends = self.stepped(state, points, step)
        after = ends[:, : self.dynamics.size]
        totals = {name: flows.read(ends, name) for name in (HEAT, ENTROPY_FLOW, *flows.bath_heats)}
        totals |= {name: unit * flows.read(ends, total_of(name)) for name, unit in self._units.items()}
        if all_books and not self.tells_infinitely_much:
            gained = self.dynamics.entropy(after) - self.dynamics.entropy(state)
            totals["entropy_production"] = gained - totals[ENTROPY_FLOW]
        return after, totals

    # As an estimator

    @property
    def names(self) -> list[str]:
        return [*self.summary_names, *itertools.compress(self.problem.controls, self._slewed)]

    def initial(self, episodes: int) -> Array:
        return np.tile(self._start, (episodes, 1))

    def updated(self, memory: Array, readings: Array, held: Array, step: int) -> Array:
        points = self.schedule.points(held, step - 1)
        for number in range(self.readings):
            memory = self.conditioned(memory, number, readings[:, number], points)
        return memory

    def impossible_among(self, memory: Array, readings: Array, held: Array, step: int) -> list[int]:
        """The numbers of the measurements that have a reading which the model cannot have given."""
        points = self.schedule.points(held, step - 1)
        return [n for n in range(self.readings) if self.is_impossible(memory, n, readings[:, n], points).any()]

    def features(self, memory: Array, held: Array) -> Array:
        summary = self.summary(memory)
        return np.hstack([summary, held[:, self._slewed]]) if self._slewed.any() else summary

    def predicted(self, memory: Array, controls: Array, step: int) -> Array:
        return self.stepped(memory, self.schedule.points(controls, step), step)[:, : self.dynamics.size]


def stepped_by_series(dynamics: Dynamics, states: Array, points: Array, interval: float) -> Array:
    """As `Filter.stepped`, for a small state. With the episodes last, Taylor's series is several times as quick."""
    size = dynamics.size
    generators = np.ascontiguousarray(interval * dynamics.generators(points).T)
    norm = float(np.abs(generators[:size]).sum(axis=0).max())
    if size > _SMALL or not norm <= _MOST_BY_SERIES:
        return dynamics.advance(states[:, None], points, np.full(len(states), interval))[:, 0]
    product = partial(np.einsum, "uvb,vb->ub")
    final, mean = propagate_by(partial(product, generators[:size]), np.ascontiguousarray(states.T), norm, _SERIES_ERROR)
    return np.vstack([final, product(generators[size:], mean)]).T


def as_outcomes(values: Array) -> Array:
    """An observable's eigenvalues, of which those that differ only by rounding errors are made equal."""
    _, firsts, outcome_of = np.unique(
        np.round((values - values.min()) / np.ptp(values), DIGITS), return_index=True, return_inverse=True
    )
    return values[firsts][outcome_of]


def likelihoods(outcomes: Array, readings: Array, noise: Array) -> Array:
    """(episodes, outcomes), with 1 for the likeliest. Without noise, only the nearest outcome is left."""
    squares = (outcomes[:, None] - readings).T ** 2  # with the episodes last in memory, where NumPy is quicker
    squares -= squares.min(axis=1, keepdims=True)
    least = 1e-12 * np.ptp(outcomes)
    return np.exp(np.maximum(squares / (-2 * np.maximum(noise, least)[:, None] ** 2), -745))


def is_far_from(outcomes: Array, readings: Array, noise: Array, slack: float = 0.0) -> Array:
    """(episodes,): whether each reading is beyond the `slack` and the reach of its noise from every outcome."""
    distances = np.abs(readings[:, None] - outcomes).min(axis=1)
    return distances > IMPOSSIBLE * noise + slack + 1e-6 * np.ptp(outcomes)


class PopulationFilter(Filter):
    """For a state that is a list of probabilities. An observable has a value for each entry."""

    def __init__(
        self,
        goals: ModelGoals,
        dynamics: Dynamics,
        start: Array,
        values_of: Callable[[Any], Array],
        energies_at: Callable[[Array], Array],
    ) -> None:
        super().__init__(goals, dynamics, start)
        self._values_of = values_of
        self._energies_at = energies_at
        self.outcomes = [as_outcomes(values_of(observable)) for observable in self.model.observables.measured]

    def sample(self, states: Array, number: int, points: Array, draws: Draws) -> Array:
        exact = self.outcomes[number][draws.choice(states.clip(0))]
        return exact + self.schedule.noise(number, points) * draws.normal(len(states))

    def conditioned(self, states: Array, number: int, readings: Array, points: Array) -> Array:
        weights = np.maximum(states, _TINY) * likelihoods(
            self.outcomes[number], readings, self.schedule.noise(number, points)
        )
        return weights / weights.sum(axis=1, keepdims=True)

    def is_impossible(self, states: Array, number: int, readings: Array, points: Array) -> Array:
        return is_far_from(self.outcomes[number], readings, self.schedule.noise(number, points))

    def information(self, before: Array, after: Array, number: int, points: Array) -> Array:
        """The relative entropy has that mean, and far less noise."""
        return np.vecdot(after, np.log(np.maximum(after, _TINY) / np.maximum(before, _TINY)))

    def innovations(self, before: Array, after: Array, number: int, points: Array) -> Array:
        return (after - before) @ self._powers[number]

    @cached_property
    def _powers(self) -> list[Array]:
        """For each measurement, (size, m): as many powers of its observable as tell its outcomes apart, or a few."""
        scaled = [2 * (outcomes - outcomes.min()) / np.ptp(outcomes) - 1 for outcomes in self.outcomes]
        return [values[:, None] ** np.arange(1, min(_MOST_POWERS + 1, len(np.unique(values)))) for values in scaled]

    def energy(self, state: Array, points: Array) -> Array:
        return np.vecdot(state, self._energies_at(points))

    def mean(self, state: Array, observable: Any, points: Array) -> Array:
        return state @ self._values_of(observable)

    def summary(self, states: Array) -> Array:
        return states[:, 1:].round(DIGITS)

    @property
    def summary_names(self) -> list[str]:
        return [f"probability of state {number}" for number in range(1, self.dynamics.size)]
