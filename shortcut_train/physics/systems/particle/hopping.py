"""A dynamics of jumps between neighbours, whose steps are integrated and never built as maps."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np

from shortcut_train.physics.arrays import Array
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


class Hopping(Dynamics):
    """A step is integrated in `pieces`. Its arguments are one point, or else those at both ends of a ramp."""

    model: ParticleModel
    pieces: int

    @abstractmethod
    def in_pieces(self, pieces: int) -> Self: ...

    @abstractmethod
    def stages(self, points: Array, durations: Array) -> Sequence[Stage]:
        """For `points` (times, batch, p) in steps of these `durations` (times, batch)."""

    @property
    def point_size(self) -> int:
        return len(self.model.problem.controls) + len(CLOCK) * self.model.points.timed

    def advance(self, states: Array, controls: Array, durations: Array) -> Array:
        return StepSequence(self, controls[None], durations[None]).advance(0, states)

    def pull_back(self, costate: Array, arguments: Array, durations: Array) -> Array:
        return StepSequence(self, arguments[None], durations[None]).pull_back(0, costate)


class StepSequence:
    """The steps of a batch of protocols, with the `arguments` (steps, batch, p) and the `durations` (steps, batch).

    Building rates and factorising them takes longer than solving with them. So it is done for many steps at once, and
    if the steps are `reused`, they are kept as far as the memory allows.
    """

    def __init__(self, dynamics: Hopping, arguments: Array, durations: Array, *, reused: bool = False) -> None:
        self._dynamics = dynamics
        self._arguments = arguments
        self._durations = durations
        self._ramped = arguments.shape[-1] > dynamics.point_size
        self._times = 1 + self._ramped * (len(NODES) - 1) * dynamics.pieces  # in a step; pieces share their ends
        rates = arguments.shape[1] * dynamics.size
        self._in_a_block = max(1, _RATES_AT_ONCE // rates)
        self._blocks_kept = reused * _RATES_KEPT // (self._in_a_block * rates)
        self._blocks: dict[int, Sequence[Stage]] = {}

    def __len__(self) -> int:
        return len(self._arguments)

    def _stage(self, time: int) -> Stage:
        number, place = divmod(time, self._in_a_block)
        if number not in self._blocks:
            if len(self._blocks) > self._blocks_kept:
                self._blocks.popitem()
            self._blocks[number] = self._block(number)
        return self._blocks[number][place]

    def _block(self, number: int) -> Sequence[Stage]:
        times = np.arange(number * self._in_a_block, min((number + 1) * self._in_a_block, len(self) * self._times))
        steps, within = np.divmod(times, self._times)
        points = self._arguments[steps]
        if self._ramped:
            piece, node = np.divmod(within, len(NODES) - 1)
            shares = ((piece + NODES[node]) / self._dynamics.pieces)[:, None, None]
            size = points.shape[-1] // 2
            points = (1 - shares) * points[..., :size] + shares * points[..., size:]
        return self._dynamics.stages(points, self._durations[steps])

    def _first_times(self, step: int) -> range:
        """Of each piece of a ramp."""
        return range(step * self._times, (step + 1) * self._times - 1, len(NODES) - 1)

    def advance(self, step: int, states: Array) -> Array:
        """As `Dynamics.advance`: from (batch, k, size) to (batch, k, width)."""
        states = states.swapaxes(0, 1)
        if self._ramped:
            flows = np.zeros(1)
            for first in self._first_times(step):
                states, gained = forward([self._stage(first + node) for node in range(len(NODES))], states)
                flows = flows + gained
        else:
            states, flows = forward_constant(self._stage(step), self._dynamics.pieces, states)
        return np.concatenate([states.swapaxes(0, 1), flows], axis=-1)

    def pull_back(self, step: int, costate: Array) -> Array:
        """As `Dynamics.pull_back`: from one `costate` (width,) to (batch, size)."""
        size = self._dynamics.size
        costates = costate[None, None, :size].repeat(self._arguments.shape[1], axis=1)
        of_flows = costate[size:]
        if not self._ramped:
            return backward_constant(self._stage(step), self._dynamics.pieces, costates, of_flows)[0]
        for first in reversed(self._first_times(step)):
            stages = [self._stage(first + node) for node in reversed(range(len(NODES)))]
            costates = backward(stages[::-1], costates, of_flows)
        return costates[0]

    def paths(self, starts: Array) -> Array:
        """The `starts` (batch, size) and the states after each step, with their flows: (batch, steps + 1, width)."""
        size = self._dynamics.size
        paths = np.zeros((len(starts), len(self) + 1, self._dynamics.width))
        paths[:, 0, :size] = starts
        for step, lasts in enumerate(self._durations.max(axis=1) > 0):
            if lasts:
                paths[:, step + 1] = self.advance(step, paths[:, step, None, :size])[:, 0]
            else:
                paths[:, step + 1, :size] = paths[:, step, :size]
        paths[..., size:] = paths[..., size:].cumsum(axis=1)
        return paths
