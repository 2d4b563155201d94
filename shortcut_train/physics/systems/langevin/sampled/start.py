"""Samples of the initial state: the one that the problem states, or else the steady state at the initial controls.

Linear equations have a Gaussian one. For others it is a Gibbs state, but in groups of coordinates that have forces or
two temperatures. Those are left to relax.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.systems.langevin.sampled.paths import Noise, Paths
from shortcut_train.physics.systems.langevin.start.gibbs import Gibbs
from shortcut_train.physics.systems.langevin.start.rare import Visit, visits_to
from shortcut_train.physics.systems.phase_space.linear import Gaussian

_WATCHED = 2048  # trajectories that show how long relaxing takes
_MOST_DRAWS = 2**16  # in the longest stretch of one trajectory's relaxation
_HELD_MOVES = 512
_VISITORS = 512  # to each well
_BEYOND_CHANCE = 7.0  # standard errors, which are too small for the walkers of one annealing
_FORGOTTEN = 0.05  # a correlation


class Pool(NamedTuple):
    """Where states are dear, episodes draw them from a pool of `size`, which follows from its `seed`."""

    seed: tuple[int, ...]
    size: int


class Start:
    def __init__(self, paths: Paths, time_step: Callable[[], float]) -> None:
        self._paths = paths
        self._model = paths.model
        self._time_step = time_step
        self._point = paths.model.points.initial
        self._pools = dict[Pool, Array]()

    @cached_property
    def _gaussian(self) -> Gaussian | None:
        model = self._model
        if model.stated_start:
            return model.stated_gaussian
        return None if model.why_not_linear else model.steady_gaussian(self._point)

    @cached_property
    def _forced(self) -> Array:
        """(coordinates,): whether a force acts on each at the initial controls."""
        model = self._model
        assert model.typical_start is not None
        forces = model.values_of([axis.force for axis in model.axes], model.typical_start, self._point)
        return np.abs(forces).max(axis=1) > 0

    @cached_property
    def _groups(self) -> list[list[int]]:
        model = self._model
        symbols = model.symbols
        forces = {index: symbols.of(axis.force) for index, axis in enumerate(model.axes) if self._forced[index]}
        return symbols.groups(symbols.of(model.energy), forces)

    @cached_property
    def _gibbs(self) -> Gibbs:
        model = self._model
        if model.stated_start:
            return model.stated_start.sampler
        return Gibbs(model.landscape(self._point), self._groups, self._forced, self._spreading)

    @cached_property
    def _relaxing(self) -> list[list[int]]:
        """The groups whose steady state is no Gibbs state."""
        model = self._model
        if self._gaussian or model.stated_start:
            return []
        relaxing = []
        for group in self._groups:
            betas = {float(model.axes[index].beta(self._point)) for index in group}
            is_driven = self._forced[group].any() and (len(group) > 1 or model.axes[group[0]].period)
            if len(betas) > 1 or is_driven:
                relaxing.append(group)
        return relaxing

    @cached_property
    def _annealing(self) -> list[list[int]]:
        return [] if self._gaussian else [group for group in self._gibbs.inexact() if group not in self._relaxing]

    @property
    def pooled(self) -> bool:
        return bool(self._relaxing or self._annealing)

    def rough(self, count: int, rng: np.random.Generator) -> Array:
        """(variables, count). It is exact unless the start is `pooled`."""
        if self._gaussian:
            return self._gaussian.sample(count, rng)
        return self._model.with_momenta(self._gibbs.quick(count, rng), self._point, rng)

    def sample(self, count: int, rng: np.random.Generator, pool: Pool) -> Array:
        if not self.pooled:
            return self.rough(count, rng)
        if pool not in self._pools:
            pool_rng = np.random.default_rng(pool.seed)
            states = self.rough(max(pool.size, 16 * len(self._model.axes)), pool_rng)
            for group in self._annealing:
                states[group] = self._gibbs.annealed(group, states.shape[1], pool_rng)
            self._pools[pool] = self._relaxed(states, self._relaxation[0], pool_rng) if self._relaxing else states
        size = self._pools[pool].shape[1]
        return self._pools[pool][:, rng.choice(size, count, replace=count > size)]

    @cached_property
    def visits(self) -> list[Visit]:
        """To the wells at the initial and at the final controls, wherever the start's density is known."""
        if self._gaussian:
            return []
        rng = np.random.default_rng(0)
        usual = self.sample(_VISITORS, rng, Pool((0,), _VISITORS))
        relaxing = {index for group in self._relaxing for index in group}
        found = self._gibbs.wells_with(self._model.landscape(self._model.points.final))
        return [
            visit
            for group, wells in found
            if relaxing.isdisjoint(group)
            for visit in visits_to(wells, group, usual, rng)
        ]

    def _spreading(self, group: list[int]) -> InputError:
        names = ", ".join(self._model.axes[index].name for index in group[:5])
        return InputError(
            f"There is no steady state at the initial controls: the spread of {names} grows without end. Add a term to "
            "the potential that confines the system in every direction."
        )

    def _relaxed(self, states: Array, time: float, rng: np.random.Generator) -> Array:
        """With half the time step, since the check of that does not reach the start."""
        state = self._paths.begin(states)
        moves = math.ceil(2 * time / self._time_step())
        self._paths.hold(state, self._model.ranges.initial, 0, time, moves, Noise(int(rng.integers(2**63))))
        states = self._paths.variables(state, states.shape[1])
        for index, length in enumerate(axis.length for axis in self._model.axes):
            states[index] -= length * np.round(states[index] / length) if length else 0
        return states

    @cached_property
    def _relaxation(self) -> tuple[float, bool]:
        """How long to relax, and whether the trajectories then have forgotten where they began.

        Half of those that show it begin in all the wells there are, for one in which none began might never be found.
        """
        rng = np.random.default_rng(0)
        time = 8 * self._time_step()
        relaxing = [index for group in self._relaxing for index in group]
        first = self.rough(_WATCHED, rng)
        states = first.copy()
        for group in self._relaxing:
            states[group, : _WATCHED // 2] = self._gibbs.in_all_wells(group, _WATCHED // 2)
        while True:
            before = states
            states = self._relaxed(states, time, rng)
            old = self._features(before)
            new = self._features(states)
            chance = math.sqrt(2 * math.log(20 * len(old) ** 2) / _WATCHED)
            if np.abs(old @ new.T).max() / _WATCHED < _FORGOTTEN + chance:
                return 3 * time, True
            if 4 * time / self._time_step() * len(self._model.axes) > _MOST_DRAWS:
                break
            time *= 2
        spreads = np.std([first[relaxing], before[relaxing], states[relaxing]], axis=2)
        if (growing := (spreads[2] > 1.3 * spreads[1]) & (spreads[2] > 10 * spreads[0])).any():
            raise self._spreading(np.array(relaxing)[growing].tolist())
        return time, False

    def _features(self, states: Array) -> Array:
        """Standardised functions of the variables that relax."""
        rows = []
        for index in (index for group in self._relaxing for index in group):
            axis = self._model.axes[index]
            for n in (index, *filter(None, [axis.momentum])):
                angle = 2 * np.pi * states[n] / axis.length if axis.length and n == index else None
                rows += (
                    [states[n], np.abs(states[n] - states[n].mean())]
                    if angle is None
                    else [np.cos(angle), np.sin(angle)]
                )
        centred = np.array(rows) - np.mean(rows, axis=1, keepdims=True)
        return centred / centred.std(axis=1, keepdims=True)

    def doubts(self, pool: Pool, time_step: float) -> tuple[str, ...]:
        """About the states of a `pool` that has been drawn from, which a scoring runs with this `time_step`."""
        if self._relaxing and not self._relaxation[1]:
            return (Doubt.START_UNSETTLED.note(time=self._relaxation[0]),)
        if not self._annealing:
            return ()
        drifts = not self._model.stated_start and not self._stays(self._pools[pool], time_step)
        return self._gibbs.doubts or ((Doubt.START_DRIFTS.note(),) if drifts else ())

    def _stays(self, states: Array, time_step: float) -> bool:
        """Whether these states keep their energy and their moments at the initial controls, as a steady state does."""
        model = self._model
        moves = min(_HELD_MOVES, math.ceil(model.problem.duration / time_step))
        state = self._paths.begin(states)
        self._paths.hold(state, model.ranges.initial, 0, moves * time_step, moves, Noise(0))
        centre = states.mean(axis=1, keepdims=True)
        on_a_line = [index for index, axis in enumerate(model.axes) if not axis.period]
        before, after = (
            np.vstack([model.energies(at, self._point), (at - centre)[on_a_line], (at - centre)[on_a_line] ** 2])
            for at in (states, self._paths.variables(state, states.shape[1]))
        )
        errors = np.hypot(before.std(axis=1), after.std(axis=1)) / math.sqrt(states.shape[1])
        return bool(np.all(np.abs(after.mean(axis=1) - before.mean(axis=1)) <= _BEYOND_CHANCE * errors))
