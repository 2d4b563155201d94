"""Samples of the steady state at the initial controls.

Linear equations have a Gaussian one. Otherwise each group of coupled coordinates is sampled by itself: one coordinate
from its exact distribution, several by annealing if theirs is a Gibbs state, and else by letting them relax.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.notes import Doubt
from shortcut_train.physics.systems.langevin.lines import Line
from shortcut_train.physics.systems.langevin.sampled.annealing import annealed
from shortcut_train.physics.systems.langevin.sampled.paths import Noise, Paths

_HOTTER = (30.0, 3.0, 1.0)  # the first at which the potential still confines is where annealing begins
_WATCHED = 2048  # trajectories that show how long relaxing takes
_MOST_DRAWS = 2**16  # in the longest stretch of one trajectory's relaxation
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
    def _groups(self) -> tuple[list[list[int]], list[int]]:
        """The groups of coordinates to be annealed, and the coordinates that must relax."""
        model = self._model
        symbols = self._model.symbols
        typical = self._model.typical_states(self._point)
        if not model.why_not_linear or typical is None:
            return [], []
        acting = np.abs(model.values_of([axis.force for axis in model.axes], typical, self._point)).max(axis=1) > 0
        forces = {index: symbols.of(axis.force) for index, axis in enumerate(model.axes) if acting[index]}
        gibbs = []
        relaxing = []
        for group in symbols.groups(symbols.of(model.energy), forces):
            first = model.axes[group[0]]
            betas = {float(model.axes[index].beta(self._point)) for index in group}
            if len(betas) > 1 or (acting[group].any() and (len(group) > 1 or first.period)):
                relaxing += group
            elif len(group) > 1:
                gibbs.append(group)
        return gibbs, relaxing

    @property
    def pooled(self) -> bool:
        return any(self._groups)

    @cached_property
    def _lines(self) -> list[Line]:
        return list(filter(None, self._model.lines_through(self._point)))

    def rough(self, count: int, rng: np.random.Generator) -> Array:
        """(variables, count). It is exact unless the start is `pooled`."""
        if not self._model.why_not_linear and (steady := self._model.steady_gaussian(self._point)):
            return steady.sample(count, rng)
        return self._model.with_momenta(np.array([line.sample(count, rng) for line in self._lines]), self._point, rng)

    def sample(self, count: int, rng: np.random.Generator, pool: Pool) -> Array:
        if not self.pooled:
            return self.rough(count, rng)
        if pool not in self._pools:
            pool_rng = np.random.default_rng(pool.seed)
            states = self._annealed(max(pool.size, 16 * len(self._model.axes)), pool_rng)
            self._pools[pool] = self._relaxed(states, self._relaxation[0], pool_rng) if self._groups[1] else states
        size = self._pools[pool].shape[1]
        return self._pools[pool][:, rng.choice(size, count, replace=count > size)]

    @cached_property
    def _hot_lines(self) -> tuple[float, list[Line]]:
        tried = ((hotter, self._model.lines_through(self._point, hotter)) for hotter in _HOTTER)
        return next((hotter, list(filter(None, lines))) for hotter, lines in tried if all(lines))

    def _annealed(self, count: int, rng: np.random.Generator) -> Array:
        states = self.rough(count, rng)
        for group in self._groups[0]:
            hotter, lines = self._hot_lines
            hot = np.array([lines[index].sample(count, rng) for index in group])
            periods = np.array([self._model.axes[index].length or 0 for index in group])
            if (found := annealed(self._energy_of(group), hot, 1 / hotter, periods, rng)) is None:
                raise self._spreading(group)
            states[group] = found
        return states

    def _energy_of(self, group: list[int]) -> Callable[[Array], Array]:
        model = self._model
        symbols = self._model.symbols
        energy = symbols.terms_with(symbols.of(model.energy), *group)
        functions = symbols.functions(energy, *(symbols.gradient(energy)[index] for index in group))
        beta = model.axes[group[0]].beta(self._point)

        def of_positions(positions: Array) -> Array:
            rows = dict(zip(group, positions, strict=True))
            return beta * functions(
                [rows.get(n, zero) for n, zero in enumerate(symbols.origin)], self._point, model.problem.scope
            )

        return of_positions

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
        """How long to relax, and whether the trajectories then have forgotten where they began."""
        rng = np.random.default_rng(0)
        time = 8 * self._time_step()
        relaxing = self._groups[1]
        first = states = self.rough(_WATCHED, rng)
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
        for index in self._groups[1]:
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

    @property
    def doubts(self) -> tuple[str, ...]:
        if not self._groups[1] or self._relaxation[1]:
            return ()
        return (Doubt.START_UNSETTLED.note(time=self._relaxation[0]),)
