"""What a rule acts on: something that can be read, and held at given controls. It also keeps the books."""

import typing
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.of_models import HEAT_MEASUREMENT, ModelGoals
from shortcut_train.physics.control.model.base import Model
from shortcut_train.physics.control.model.observables import noises_of
from shortcut_train.physics.numerics.flows import HEAT
from shortcut_train.physics.problem.scope import shares_at_middles

Totals = dict[str, Array]  # what each episode adds to the totals of these names, (episodes,)


class Reading(NamedTuple):
    """What the measurements before a step give."""

    state: Any  # after them
    readings: Array  # (episodes, readings)
    totals: Totals
    innovations: Array  # (episodes, m): how far they moved some means of a conditional state. Each has the mean 0


@dataclass(frozen=True)
class Draws:
    """The random numbers of a batch. It is so many `copies` of its first episodes, and all copies get the same."""

    rng: np.random.Generator
    copies: int = 1

    def for_all_copies(self, values: Array) -> Array:
        return values if self.copies == 1 else np.concatenate([values] * self.copies)

    def uniform(self, episodes: int) -> Array:
        return self.for_all_copies(self.rng.random(episodes // self.copies))

    def normal(self, episodes: int, *shape: int) -> Array:
        return self.for_all_copies(self.rng.standard_normal((episodes // self.copies, *shape)))

    def choice(self, weights: Array) -> Array:
        """An index for each row of `weights` (episodes, options), which need not be normalised."""
        below = weights.cumsum(axis=1)
        return (below[:, :-1] <= self.uniform(len(weights))[:, None] * below[:, -1:]).sum(axis=1)


def add(totals: Totals, further: Totals) -> None:
    for name, values in further.items():
        totals[name] = totals[name] + values if name in totals else values


class Plant(typing.Protocol):
    """Controls are (episodes, controls), and `held` are those of the step before. Entropies need `all_books`."""

    @property
    def effort(self) -> float:
        """Roughly the time of one episode's step, against that of a filter on a few levels."""

    def start(self, episodes: int, draws: Draws) -> tuple[Any, Totals]: ...

    def read(self, state: Any, held: Array, step: int, draws: Draws, all_books: bool) -> Reading:
        """Make the measurements that precede this step."""

    def hold(
        self, state: Any, held: Array, controls: Array, step: int, draws: Draws, all_books: bool
    ) -> tuple[Any, Totals]: ...

    def finish(self, state: Any, held: Array) -> Totals:
        """The last jump to the final controls, and the final means. A rule that runs for ever has neither."""

    def quantities(self, totals: Totals, time: float) -> Totals:
        """What the goals read, from the totals over that time."""


class Schedule:
    """When a known model is read, and with what noise."""

    def __init__(self, model: Model) -> None:
        problem = model.problem
        self.interval = problem.duration / problem.steps
        self.noises = noises_of(problem)
        self._model = model
        self._middles = shares_at_middles(np.arange(problem.steps + 1.0))[0]

    def points(self, controls: Array, step: int) -> Array:
        """During that step. The step −1 stands for the time before the first."""
        return self._model.points.at(controls, self._middles[step] if step >= 0 else 0.0)

    def noise(self, number: int, points: Array) -> Array:
        """(episodes,): the standard deviation of that measurement."""
        noise = self.noises[number]
        return np.full(len(points), noise(points) if noise.fixed is None else noise.fixed)


class Evolution(typing.Protocol):
    """A known model under measurements: its conditional state, or else the hidden state of single trajectories."""

    goals: ModelGoals
    schedule: Schedule
    effort: float

    def start(self, episodes: int, draws: Draws) -> Any: ...

    def measured(
        self, state: Any, number: int, points: Array, draws: Draws, all_books: bool
    ) -> tuple[Any, Array, Totals]:
        """The state after that measurement, its reading (episodes,), and what it adds to the books."""

    def innovations(self, before: Any, after: Any, number: int, points: Array) -> Array:
        """(episodes, m): what that measurement changed, of quantities that it keeps in the mean over its readings."""

    def advanced(self, state: Any, points: Array, step: int, draws: Draws, all_books: bool) -> tuple[Any, Totals]:
        """The state after a step, with the heat, the entropy flow, any separate heats, the integrals and the counts."""

    def energy(self, state: Any, points: Array) -> Array: ...

    def mean(self, state: Any, observable: Any, points: Array) -> Array:
        """Of one of the problem's observables."""


class ModelPlant:
    """The work follows from the first law, W = ΔE − Q − Q_measurement, and ΔE enters only at the two ends.

    So no step's cost holds energy that is merely stored, and a stretch of a stationary run cannot profit from that.
    """

    def __init__(self, evolution: Evolution) -> None:
        self.evolution = evolution
        self.effort = evolution.effort
        self._model = evolution.goals.quantities.model
        self._quantities = evolution.goals.quantities
        baths = self._model.baths
        self._lone_heat = baths.heat_names if len(baths.contacts) == 1 and not baths.has_collapse else ()

    def start(self, episodes: int, draws: Draws) -> tuple[Any, Totals]:
        state = self.evolution.start(episodes, draws)
        return state, self._at_the_start(state, np.tile(self._model.points.initial, (episodes, 1)))

    def read(self, state: Any, held: Array, step: int, draws: Draws, all_books: bool) -> Reading:
        evolution = self.evolution
        points = evolution.schedule.points(held, step - 1)
        totals: Totals = {HEAT_MEASUREMENT: np.zeros(len(held))}
        readings = np.empty((len(held), len(evolution.schedule.noises)))
        innovations = []
        for number in range(readings.shape[1]):
            after, readings[:, number], of_one = evolution.measured(state, number, points, draws, all_books)
            innovations.append(evolution.innovations(state, after, number, points))
            add(totals, of_one)
            state = after
        totals |= self._of_a_reading(totals[HEAT_MEASUREMENT])
        return Reading(state, readings, totals, np.concatenate(innovations, axis=1))

    def hold(
        self, state: Any, held: Array, controls: Array, step: int, draws: Draws, all_books: bool
    ) -> tuple[Any, Totals]:
        points = self.evolution.schedule.points(controls, step)
        after, flows = self.evolution.advanced(state, points, step, draws, all_books)
        heats = dict.fromkeys(self._lone_heat, flows[HEAT])
        return after, flows | heats | self._of_a_step(
            state, after, self.evolution.schedule.points(held, step - 1), points, flows
        )

    def finish(self, state: Any, held: Array) -> Totals:
        evolution = self.evolution
        observables = self._model.observables
        points = np.tile(self._model.points.final, (len(held), 1))
        finals = dict(zip((f"conditions[{n}]" for n in observables.wanted_means), observables.conditioned, strict=True))
        finals |= self._quantities.finals
        means = {name: evolution.mean(state, observable, points) for name, observable in finals.items()}
        return means | self._at_the_end(state, evolution.schedule.points(held, self._model.problem.steps - 1), points)

    def quantities(self, totals: Totals, time: float) -> Totals:
        return self._quantities.from_totals(totals | {"duration": np.float64(time)})

    # The work

    def _at_the_start(self, state: Any, points: Array) -> Totals:
        return _as_work(-self.evolution.energy(state, points))

    def _of_a_reading(self, heat: Array) -> Totals:
        return _as_work(-heat)

    def _of_a_step(self, state: Any, after: Any, before: Array, points: Array, flows: Totals) -> Totals:
        """What the energy gains at fixed controls is the heat and the work of any forces."""
        if not self._model.baths.has_forces:
            return _as_work(-flows[HEAT])
        gained = self.evolution.energy(after, points) - self.evolution.energy(state, points)
        return {"work": -flows[HEAT], "control_work": -gained}

    def _at_the_end(self, state: Any, before: Array, points: Array) -> Totals:
        return _as_work(self.evolution.energy(state, points))


class HiddenPlant(ModelPlant):
    """For the replay. The work is as it is defined: what each change of the controls adds to the energy."""

    def _at_the_start(self, state: Any, points: Array) -> Totals:
        return {}

    def _of_a_reading(self, heat: Array) -> Totals:
        return {}

    def _of_a_step(self, state: Any, after: Any, before: Array, points: Array, flows: Totals) -> Totals:
        energy = self.evolution.energy(state, points)
        by_controls = energy - self.evolution.energy(state, before)
        if not self._model.baths.has_forces:
            return _as_work(by_controls)
        by_forces = self.evolution.energy(after, points) - energy - flows[HEAT]
        return {"work": by_controls + by_forces, "control_work": by_controls}

    def _at_the_end(self, state: Any, before: Array, points: Array) -> Totals:
        return _as_work(self.evolution.energy(state, points) - self.evolution.energy(state, before))


def _as_work(values: Array) -> Totals:
    return {"work": values, "control_work": values}
