"""Where the state starts: in a given state, or wherever one period brings it back to.

An end is a final state followed by the flows. `arguments` are those of all steps, (steps, p).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.integrator import Integrator
from shortcut_train.physics.numerics.dynamics import apply_maps
from shortcut_train.physics.numerics.limit_cycle import (
    CycleTangents,
    fixed_point,
    one_period,
    repeat_until_settled,
    slowest_decay,
)
from shortcut_train.physics.numerics.stencil import Stencil
from shortcut_train.physics.numerics.tangents import StepMaps, Tangents

_NUMBERS_AT_ONCE = 2_000_000
_LARGE = 40  # a state of more numbers settles sooner by repeating the period than its map is built
SETTLED = 1e-10
_UNIQUE = 1e-9  # the least decay in a period by which the fixed point counts as unique


@dataclass(frozen=True, eq=False)
class Boundary(ABC):
    integrator: Integrator
    state: Array  # the initial state, or a first guess of the periodic one
    probe: Array  # the arguments of a demanding protocol, to which the accuracy of learning is fitted
    causal: ClassVar[bool] = False  # whether the state is known before the later steps are
    has_tangents: ClassVar[bool] = True  # else it has `gradients`
    effort: ClassVar[int] = 1  # how many times as long an episode takes as one from a known state

    @cached_property
    def learning(self) -> Integrator:
        return self.integrator.for_learning(self.state, self.probe)

    @abstractmethod
    def ends(self, arguments: Array) -> Array:
        """The ends of a batch of protocols, as accurate as learning needs."""

    @abstractmethod
    def path(self, arguments: Array, *, checked: bool = False) -> Array:
        """(steps + 1, width). If `checked`, a protocol that leaves the start undetermined is refused."""

    def step_maps(self, arguments: Array) -> StepMaps:
        return self.integrator.step_maps(arguments, lambda: self.state)

    def end(self, arguments: Array, step_maps: StepMaps) -> Array:
        return self.path(arguments)[-1]

    def exact_end(self, arguments: Array) -> Array:
        return self.end(arguments, self.step_maps(arguments))

    def admits(self, start: Array) -> bool:
        """Whether the start of a path is a physical state. The fixed point of an unstable cycle is none."""
        return bool(self.integrator.dynamics.admissible(start))

    def tangents(self, stencil: Stencil, step_maps: StepMaps) -> Tangents:
        raise NotImplementedError

    def end_slopes(self, stencil: Stencil) -> tuple[Array, Array]:
        """The end, and its derivatives by the arguments (steps, p, width)."""
        along = self.tangents(stencil, self.step_maps(stencil.arguments))
        return along.path[-1], along.end_slopes()

    def gradients(self, stencil: Stencil, weights_at: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The end, and the derivatives (steps, p, k) of its products with the weights (width, k) that it gets."""
        raise NotImplementedError


class InitialState(Boundary):
    causal = True

    def admits(self, start: Array) -> bool:
        return True

    def ends(self, arguments: Array) -> Array:
        return self.learning.evolve(self.state, arguments)

    def path(self, arguments: Array, *, checked: bool = False) -> Array:
        return self.integrator.path(self.state, arguments)

    def end(self, arguments: Array, step_maps: StepMaps) -> Array:
        return self.integrator.end(self.state, arguments, step_maps)

    def exact_end(self, arguments: Array) -> Array:
        return self.integrator.exact_end(self.state, arguments)

    def tangents(self, stencil: Stencil, step_maps: StepMaps) -> Tangents:
        return self.integrator.tangents(self.state, stencil, step_maps)


class Periodic(Boundary):
    """The fixed point of one period's map."""

    effort = 32

    def ends(self, arguments: Array) -> Array:
        if len(self.state) > _LARGE and not self.integrator.advances_by_maps:
            return settled(self, partial(self._ends_from, arguments), len(arguments), 1e-6)[:, -1]
        stride = max(1, _NUMBERS_AT_ONCE // (arguments.shape[1] * len(self.state) ** 2))
        parts = (arguments[first : first + stride] for first in range(0, len(arguments), stride))
        return np.concatenate([self._ends(part, self._learning_maps) for part in parts])

    def _ends_from(self, arguments: Array, starts: Array) -> Array:
        states = np.hstack([starts, np.zeros((len(starts), len(self.integrator.dynamics.flows)))])
        for step in range(arguments.shape[1]):
            states = self.integrator.advance(states, arguments[:, step], step)
        return states[:, None]

    @cached_property
    def _learning_maps(self) -> StepMaps:
        return self.integrator.rough().step_maps(self.probe, lambda: self.state)

    def _reopening(self, step_maps: StepMaps) -> StepMaps:
        """With what the dynamics does between two periods as a part of the first step."""
        dynamics = self.integrator.dynamics
        if dynamics.size == dynamics.base.size:
            return step_maps
        between = dynamics.reopened(np.eye(dynamics.size), self.state)

        def reopening(arguments: Array, steps: Array) -> Array:
            maps = step_maps(arguments, steps)
            maps[steps == 0] = between @ maps[steps == 0]
            return maps

        return reopening

    def _ends(self, arguments: Array, step_maps: StepMaps) -> Array:
        episodes, steps, count = arguments.shape
        maps = self._reopening(step_maps)(arguments.reshape(-1, count), np.tile(np.arange(steps), episodes))
        periods = one_period(maps.reshape(episodes, steps, *maps.shape[1:]))
        return np.vecmat(fixed_point(periods, self.integrator.dynamics.trace, self.state), periods)

    def path(self, arguments: Array, *, checked: bool = False) -> Array:
        maps = self._reopening(self.step_maps(arguments))(arguments, np.arange(len(arguments)))
        period = one_period(maps)
        if checked and slowest_decay(period[: self.integrator.dynamics.base.size]) < _UNIQUE:
            raise no_unique_fixed_point()
        return apply_maps(fixed_point(period, self.integrator.dynamics.trace, self.state), maps)

    def step_maps(self, arguments: Array) -> StepMaps:
        def rough_start() -> Array:
            maps = self._reopening(self.integrator.rough().step_maps(arguments, lambda: self.state))
            return fixed_point(
                one_period(maps(arguments, np.arange(len(arguments)))), self.integrator.dynamics.trace, self.state
            )

        return self.integrator.step_maps(arguments, rough_start)

    def end(self, arguments: Array, step_maps: StepMaps) -> Array:
        return self._ends(arguments[None], step_maps)[0]

    def tangents(self, stencil: Stencil, step_maps: StepMaps) -> Tangents:
        steps = self.integrator.steps
        rows, count = stencil.arguments.shape
        values = steps.arguments(np.arange(rows * count // steps.knots).reshape(rows, -1))
        return CycleTangents(self._reopening(step_maps), stencil, values, self.integrator.dynamics.trace, self.state)


class PeriodicByIteration(Boundary):
    """A particle has no maps. Its fixed point comes from repeating the period, and the gradient from its adjoint."""

    has_tangents = False

    def ends(self, arguments: Array) -> Array:
        sequence = self.integrator.sequence(arguments, reused=True)
        return settled(self, lambda starts: sequence.paths(starts)[:, -1:], len(arguments), 1e-5)[:, -1]

    def path(self, arguments: Array, *, checked: bool = False) -> Array:
        if checked and not self.integrator.dynamics.mixes(self.integrator.steps.resolve_all(arguments)[0]):
            raise no_unique_fixed_point()
        sequence = self.integrator.sequence(arguments[None], reused=True)
        return settled(self, lambda starts: sequence.paths(starts)[:, 1:], 1, SETTLED)[0]

    def gradients(self, stencil: Stencil, weights_at: Callable[[Array], Array]) -> tuple[Array, Array]:
        path = self.path(stencil.arguments)
        each = [self._gradient(stencil, path, weights) for weights in weights_at(path[-1]).T]
        return path[-1], np.stack(each, axis=-1)

    def _gradient(self, stencil: Stencil, path: Array, weights: Array) -> Array:
        dynamics = self.integrator.dynamics
        steps = len(stencil.arguments)
        size = len(self.state)
        centre = self.integrator.sequence(stencil.arguments[None], reused=True)

        def back(costates: Array) -> tuple[Array, Array]:
            """One period, which records the costate before the first step and after each."""
            record = np.tile(weights, (steps + 1, 1))
            record[-1, :size] = costates[0]
            for step in reversed(range(steps)):
                record[step, :size] = centre.pull_back(step, record[step + 1])[0]
            costates = dynamics.reopened(record[:1, :size], self.state, transposed=True)
            # Each period adds its cost to all states alike.
            return costates - costates @ path[0, :size] * dynamics.trace, record[None]

        costates = repeat_until_settled(back, np.zeros((1, size)), SETTLED)[0]
        places, differences = stencil.along_each_argument()
        beside = self.integrator.sequence(places.swapaxes(0, 1))
        changes = [
            (beside.pull_back(step, costates[step + 1]) - costates[step, :size]) @ state
            for step, state in enumerate([dynamics.reopened(path[0, :size], self.state), *path[1:-1, :size]])
        ]
        return np.vecdot(differences, np.reshape(changes, differences.shape))


def settled(boundary: Boundary, follow: Callable[[Array], Array], episodes: int, accuracy: float) -> Array:
    """The periodic states, and after them the rows that `follow` gives: (episodes, rows, width), up to the end."""
    dynamics = boundary.integrator.dynamics
    size = len(boundary.state)

    def period(states: Array) -> tuple[Array, Array]:
        rows = follow(dynamics.reopened(states, boundary.state))
        starts = np.hstack([states, np.zeros((episodes, len(dynamics.flows)))])
        return rows[:, -1, :size], np.concatenate([starts[:, None], rows], axis=1)

    return repeat_until_settled(period, np.tile(boundary.state, (episodes, 1)), accuracy)


def no_unique_fixed_point() -> InputError:
    return InputError(
        "One period of this protocol has no unique fixed point: the baths leave some part of the state as it is, or "
        "change it only over 10⁸ periods or more, as behind a high barrier. So the cycle depends on how it began. "
        "Keep a bath in contact for some of the time, or let the protocol lower the barrier."
    )
