"""A dynamics of jumps between neighbours, whose steps are integrated and never built as maps."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.parts import Parts
from shortcut_train.physics.numerics.dynamics import Dynamics
from shortcut_train.physics.problem.scope import CLOCK
from shortcut_train.physics.systems.particle.esdirk import (
    NODES,
    Stage,
    backward,
    backward_constant,
    forward,
    forward_constant,
)
from shortcut_train.physics.systems.particle.model import ParticleModel

_RATES_AT_ONCE = 16_000  # enough to hide the cost of each NumPy call, and few enough to stay in the processor's cache
_RATES_KEPT = 1_000_000  # which take some 70 MB


StageAt = Callable[[int], Stage]  # by the number of a time, counted through all steps and their parts


class Hopping(Dynamics):
    """A step is integrated in `pieces`. Its arguments are one point, or else those at both ends of a ramp."""

    model: ParticleModel
    pieces: int

    @abstractmethod
    def in_pieces(self, pieces: int) -> Self: ...

    @abstractmethod
    def stages(self, points: Array, durations: Array) -> Sequence[Stage]:
        """For `points` (times, batch, p) in steps of these `durations` (times, batch)."""

    def importance(self, point: Array, state: Array) -> Array:
        """(size,): factors that make changes in all entries of a `state` comparable, at this `point`."""
        return np.ones(self.size)

    @property
    def point_size(self) -> int:
        return len(self.model.problem.controls) + (len(CLOCK) if self.model.points.timed else 0)

    def advance(self, states: Array, controls: Array, durations: Array) -> Array:
        return StepSequence(self, controls[None], durations[None]).advance(0, states)

    def pull_back(self, costate: Array, arguments: Array, durations: Array) -> Array:
        return StepSequence(self, arguments[None], durations[None]).pull_back(0, costate)


class _HeldStep:
    """A step whose arguments are one point. All its pieces share one stage."""

    def __init__(self, pieces: int) -> None:
        self._pieces = pieces
        self.times = 1  # at which a step needs a stage

    def points(self, arguments: Array, times: Array) -> Array:
        """At each of these `times` within a step, counted from 0, for the steps' `arguments` (times, batch, p)."""
        return arguments

    def advance(self, stage_at: StageAt, first: int, states: Array) -> tuple[Array, Array]:
        """The states after the step that begins at the time `first`, and its flows."""
        return forward_constant(stage_at(first), self._pieces, states)

    def pull_back(self, stage_at: StageAt, first: int, costates: Array, of_flows: Array) -> Array:
        """The costates before the step that begins at the time `first`."""
        return backward_constant(stage_at(first), self._pieces, costates, of_flows)


class _RampStep:
    """A step whose arguments are the points at both its ends. Each piece has a stage at each of the NODES."""

    def __init__(self, pieces: int) -> None:
        self._pieces = pieces
        self.times = 1 + (len(NODES) - 1) * pieces  # pieces share their ends

    def points(self, arguments: Array, times: Array) -> Array:
        piece, node = np.divmod(times, len(NODES) - 1)
        shares = ((piece + NODES[node]) / self._pieces)[:, None, None]
        size = arguments.shape[-1] // 2
        return (1 - shares) * arguments[..., :size] + shares * arguments[..., size:]

    def _starts_of_pieces(self, first: int) -> range:
        return range(first, first + self.times - 1, len(NODES) - 1)

    def advance(self, stage_at: StageAt, first: int, states: Array) -> tuple[Array, Array]:
        flows = np.zeros(1)
        for start in self._starts_of_pieces(first):
            states, gained = forward([stage_at(start + node) for node in range(len(NODES))], states)
            flows = flows + gained
        return states, flows

    def pull_back(self, stage_at: StageAt, first: int, costates: Array, of_flows: Array) -> Array:
        for start in reversed(self._starts_of_pieces(first)):
            stages = [stage_at(start + node) for node in reversed(range(len(NODES)))]
            costates = backward(stages[::-1], costates, of_flows)
        return costates


class StepSequence:
    """The steps of a batch of protocols, with the `arguments` (steps, batch, p) and the `durations` (steps, batch).

    Building rates and factorising them takes longer than solving with them. So it is done for many steps at once, and
    if the steps are `reused`, they are kept as far as the memory allows.
    """

    def __init__(
        self, dynamics: Hopping, arguments: Array, durations: Array, parts: Parts | None = None, *, reused: bool = False
    ) -> None:
        self._dynamics = dynamics
        self._lasts = durations.max(axis=1) > 0
        self._first_parts = np.arange(len(arguments) + 1)
        if parts:
            self._first_parts = parts.first
            ramps, lengths = parts.of_protocol(arguments.swapaxes(0, 1), durations.T)
            arguments = ramps.swapaxes(0, 1)
            durations = lengths.T
        self._arguments = arguments  # of each part
        self._durations = durations
        has_one_point = arguments.shape[-1] <= dynamics.point_size
        self._step = _HeldStep(dynamics.pieces) if has_one_point else _RampStep(dynamics.pieces)
        self._times = self._step.times
        rates = arguments.shape[1] * dynamics.size
        self._in_a_block = max(1, _RATES_AT_ONCE // rates)
        self._blocks_kept = reused * _RATES_KEPT // (self._in_a_block * rates)
        self._blocks: dict[int, Sequence[Stage]] = {}

    def __len__(self) -> int:
        return len(self._lasts)

    def _parts_of(self, step: int) -> range:
        return range(self._first_parts[step], self._first_parts[step + 1])

    def _stage(self, time: int) -> Stage:
        number, place = divmod(time, self._in_a_block)
        if number not in self._blocks:
            if len(self._blocks) > self._blocks_kept:
                self._blocks.popitem()
            self._blocks[number] = self._block(number)
        return self._blocks[number][place]

    def _block(self, number: int) -> Sequence[Stage]:
        in_all = len(self._arguments) * self._times
        times = np.arange(number * self._in_a_block, min((number + 1) * self._in_a_block, in_all))
        steps, within = np.divmod(times, self._times)
        points = self._step.points(self._arguments[steps], within)
        return self._dynamics.stages(points, self._durations[steps])

    def advance(self, step: int, states: Array) -> Array:
        """As `Dynamics.advance`: from (batch, k, size) to (batch, k, width)."""
        states = states.swapaxes(0, 1)
        flows = np.zeros(1)
        for part in self._parts_of(step):
            states, gained = self._step.advance(self._stage, part * self._times, states)
            flows = flows + gained
        return np.concatenate([states.swapaxes(0, 1), flows], axis=-1)

    def pull_back(self, step: int, costate: Array) -> Array:
        """As `Dynamics.pull_back`: from one `costate` (width,) to (batch, size)."""
        size = self._dynamics.size
        costates = costate[None, None, :size].repeat(self._arguments.shape[1], axis=1)
        for part in reversed(self._parts_of(step)):
            costates = self._step.pull_back(self._stage, part * self._times, costates, costate[size:])
        return costates[0]

    def paths(self, starts: Array) -> Array:
        """The `starts` (batch, size) and the states after each step, with their flows: (batch, steps + 1, width).

        Rounding in very narrow cells loses some probability. It is put back, or else only 0 would be a periodic state.
        """
        size = self._dynamics.size
        sites = self._dynamics.base.size
        totals = starts[:, :sites].sum(axis=1, keepdims=True)
        paths = np.zeros((len(starts), len(self) + 1, self._dynamics.width))
        paths[:, 0, :size] = starts
        for step, lasts in enumerate(self._lasts):
            if lasts:
                paths[:, step + 1] = self.advance(step, paths[:, step, None, :size])[:, 0]
                probabilities = paths[:, step + 1, :sites]  # a view
                probabilities *= totals / probabilities.sum(axis=1, keepdims=True)
            else:
                paths[:, step + 1, :size] = paths[:, step, :size]
        paths[..., size:] = paths[..., size:].cumsum(axis=1)
        return paths
