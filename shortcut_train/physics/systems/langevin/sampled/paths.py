"""Sampled trajectories of Langevin equations: their state, their noise, and how a step is cut into moves."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from shortcut_train.errors import RunError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.problem.scope import with_clock
from shortcut_train.physics.resolution.variation import has_walls
from shortcut_train.physics.systems.langevin.model import LangevinModel

if TYPE_CHECKING:  # it loads SymPy
    from shortcut_train.physics.systems.langevin.sampled.kernel import Source

LANES = 64  # the episodes in a block
DRAWS_AT_ONCE = 2**22
_MOST_KEPT = 2**26  # random numbers
_MOST_DRAWN = 2**24  # at once, unless a thousand moves take more
REJECTED = "rejected moves"  # the share of the duration that they took. A user's name has no space in it
_BLOWN_UP = 1e12  # times a variable's size at the start


class BlowUp(RunError):
    """A trajectory has left all bounds, or is no number."""


@dataclass(frozen=True)
class Segments:
    """The kernel's `sources` and `segments`, each (segments, 3)."""

    sources: Array
    shares: Array

    @classmethod
    def held(cls, row: int, when: float, length: float, moves: int) -> Self:
        """`when` and `length` are shares of the duration."""
        return cls(np.array([[row, row, moves]]), np.array([[0, when, length / max(1, moves)]], dtype=float))

    @classmethod
    def ramp(cls, row: int, start: float, length: float, moves: int, part: tuple[float, float]) -> Self:
        """That `part` of the way from the row before to `row`, as a staircase that holds each move at its middle."""
        middles = part[0] + (part[1] - part[0]) * (np.arange(moves) + 0.5) / moves
        each = length * (part[1] - part[0]) / moves
        shares = np.column_stack([middles, start + length * middles, np.full(moves, each)])
        return cls(np.tile([row - 1, row, 1], (moves, 1)), shares)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(np.vstack([part.sources for part in parts]), np.vstack([part.shares for part in parts]))

    @cached_property
    def moves(self) -> int:
        return int(self.sources[:, 2].sum())

    def in_runs(self, most: int) -> Iterator[Self]:
        """The same, at `most` so many moves at a time."""
        if self.moves <= most:
            yield self
            return
        ends = self.sources[:, 2].cumsum()
        begins = ends - self.sources[:, 2]
        for done in range(0, self.moves, most):
            last = np.inf if done + most >= self.moves else done + most
            chosen = slice(min(begins.searchsorted(done), ends.searchsorted(done, "right")), begins.searchsorted(last))
            sources = self.sources[chosen].copy()
            sources[:, 2] = np.minimum(ends[chosen], done + most) - np.maximum(begins[chosen], done)
            yield type(self)(sources, self.shares[chosen])


class Noise:
    """The normal numbers of one batch. They are kept, since the four calls of an antithetic group share them."""

    def __init__(self, key: int) -> None:
        self.key = key
        self._kept = dict[Hashable, Array]()
        self._count = 0

    def draws(self, part: tuple[int, ...], shape: tuple[int, int, int], finer: int = 1) -> Array:
        """(blocks, moves, a move's draws × LANES). If `finer` is 2, each is the sum of those of two shorter moves."""
        from shortcut_train.physics.systems.langevin.sampled.normal import standard_normal  # which loads Numba

        blocks, moves, width = shape
        if (found := self._kept.get(name := (part, blocks, moves * finer))) is None:
            found = standard_normal([self.key, *part], (blocks, moves * finer, width))
            if self._count + found.size <= _MOST_KEPT:
                self._kept[name] = found
                self._count = self._count + found.size
        return found if finer == 1 else (found[:, ::2] + found[:, 1::2]) * math.sqrt(0.5)


class Paths:
    """One model's integrator. A state is an array (blocks, rows × LANES) that `advance` changes in place."""

    def __init__(self, model: LangevinModel, goals: ModelGoals) -> None:
        self.model = model
        self.problem = model.problem
        self.goals = goals
        self._integrals = goals.quantities.integrals
        self._count = len(model.variables)
        self._parameters = np.array([*model.problem.parameters.values()], dtype=float)
        self._work = self._count + len(model.problem.controls) + 2
        self._has_walls = has_walls(model.energy.formula, model.problem.scope.constants, model.keys.coordinates)
        further = [REJECTED] * self._has_walls
        self.totals = ("control_work", "work of the forces", *model.baths.separate_heats, *self._integrals, *further)

    @cached_property
    def _source(self) -> "Source":
        from shortcut_train.physics.systems.langevin.sampled.kernel import AxisFormulas, KernelFormulas, source_of

        model = self.model
        of = self.model.symbols.of
        axes = tuple(
            AxisFormulas(
                total,
                of(axis.force),
                of(axis.friction),
                of(axis.beta),
                axis.mass and of(axis.mass),
                axis.momentum,
                tuple(map(of, axis.walls)),
            )
            for axis, total in zip(model.axes, model.force_symbols, strict=True)
        )
        integrands = tuple(
            of(integral.integrand) * (1 if integral.observable is None else of(integral.observable))
            for integral in self._integrals.values()
        )
        heats = bool(model.baths.separate_heats)
        energy = model.hamiltonian_symbol
        walls = of(model.energy) if self._has_walls else None
        clock = model.problem.scope.clock
        return source_of(KernelFormulas(model.symbols, energy, axes, heats, integrands, clock, walls), LANES)

    @cached_property
    def _limits(self) -> Array:
        typical = self.model.typical_start
        assert typical is not None
        return _BLOWN_UP * np.abs(typical).max(axis=1)

    def begin(self, variables: Array) -> Array:
        """From (variables, episodes), at the initial controls. The last episode fills the last block."""
        episodes = variables.shape[1]
        blocks = -(-variables.shape[1] // LANES)
        state = np.zeros((blocks, self._source.rows, LANES))
        padded = variables[:, np.arange(blocks * LANES).clip(max=episodes - 1)]
        state[:, : self._count] = padded.reshape(self._count, blocks, LANES).swapaxes(0, 1)
        state[:, self._count : self._work] = with_clock(self.model.ranges.initial, 0, self.problem.duration)[:, None]
        return state.reshape(blocks, -1)

    def advance(self, state: Array, values: Array, segments: Segments, noise: Noise, part: int, finer: int = 1) -> None:
        """`values` are (episodes or 1, rows, controls), and then the duration if that is free."""
        from shortcut_train.physics.systems.langevin.sampled.compiled import compiled

        values = np.asarray(values, dtype=float)
        kernel = compiled(self._source.text)
        width = self._source.draws * LANES
        most = 2 * max(2**9, _MOST_DRAWN // (2 * len(state) * width))
        for number, run in enumerate(segments.in_runs(most // finer)):
            draws = noise.draws((part, number) if number else (part,), (len(state), run.moves, width), finer)
            kernel(state, values, run.sources, run.shares, self._parameters, self.problem.duration, draws)
        sizes = np.abs(state[:, : self._count * LANES]).max(axis=0).reshape(-1, LANES).max(axis=1)
        if not (bounded := sizes <= self._limits).all():
            raise BlowUp(
                f"A trajectory blows up: {self.model.variables[bounded.argmin()]} grows without end or is no number."
            )

    def hold(
        self, state: Array, controls: Array, when: float, time: float, moves: int, noise: Noise, finer: int = 1
    ) -> None:
        """Jump to `controls`, `when` that share of the duration has passed, and stay for a `time` of `moves` moves."""
        values = np.append(controls, self.problem.duration)[None, None]
        most = 2**10 // finer
        for part, done in enumerate(range(0, max(1, moves), most)):
            count = min(most, moves - done)
            length = time / self.problem.duration * count / max(1, moves)
            self.advance(state, values, Segments.held(0, when, length, count), noise, 2**31 + part, finer)

    def _rows(self, state: Array, first: int, count: int, episodes: int) -> Array:
        rows = state[:, first * LANES : (first + count) * LANES].reshape(len(state), count, LANES)
        return rows.swapaxes(0, 1).copy().reshape(count, -1)[:, :episodes]

    def variables(self, state: Array, episodes: int) -> Array:
        return self._rows(state, 0, self._count, episodes)

    def points(self, state: Array, episodes: int) -> Array:
        """(episodes, p): the controls and the clock that each episode had last."""
        return self._rows(state, self._count, self._work - self._count, episodes).T

    def totals_of(self, state: Array, episodes: int) -> dict[str, Array]:
        """So far: the work, that of the controls, any separate heats, and the integrals."""
        totals = dict(zip(self.totals, self._rows(state, self._work, len(self.totals), episodes), strict=True))
        totals["work"] = totals["control_work"] + totals.pop("work of the forces")
        return totals
