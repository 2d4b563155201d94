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
from shortcut_train.physics.dynamics.base import apply_maps
from shortcut_train.physics.dynamics.hopping import StepSequence
from shortcut_train.physics.dynamics.limit_cycle import (
    CycleTangents,
    fixed_point,
    one_period,
    repeat_until_settled,
    slowest_decay,
)
from shortcut_train.physics.dynamics.stencil import Stencil
from shortcut_train.physics.dynamics.tangents import StepMaps, Tangents
from shortcut_train.physics.parts.integrator import Integrator
from shortcut_train.physics.parts.runge_kutta import RungeKutta

_NUMBERS_AT_ONCE = 2_000_000
_LARGE = 40  # a state of more numbers settles sooner by repeating the period than its map is built
_SETTLED = 1e-10
_UNIQUE = 1e-9  # the least decay in a period by which the fixed point counts as unique


@dataclass(frozen=True, eq=False)
class Boundary(ABC):
    integrator: Integrator
    state: Array  # the initial state, or a first guess of the periodic one
    probe: Array  # the arguments of a demanding protocol, to which the accuracy of learning is fitted
    causal: ClassVar[bool] = False  # whether the state is known before the later steps are
    has_tangents: ClassVar[bool] = True  # else it has `gradient`

    @cached_property
    def learning(self) -> Integrator:
        return self.integrator.for_learning(self.state, self.probe)

    @abstractmethod
    def ends(self, arguments: Array) -> Array:
        """Those of a batch of protocols, as accurate as learning needs."""

    @abstractmethod
    def path(self, arguments: Array, *, checked: bool = False) -> Array:
        """(steps + 1, width). If `checked`, a protocol that leaves the start undetermined is refused."""

    def step_maps(self, arguments: Array) -> StepMaps:
        return self.integrator.step_maps(arguments, lambda: self.state)

    def end(self, arguments: Array, step_maps: StepMaps) -> Array:
        return self.path(arguments)[-1]

    def exact_end(self, arguments: Array) -> Array:
        return self.end(arguments, self.step_maps(arguments))

    def tangents(self, stencil: Stencil, step_maps: StepMaps) -> Tangents:
        raise NotImplementedError

    def gradient(self, stencil: Stencil, path: Array, weights: Array) -> Array:
        """Of `weights` · end by the arguments, (steps, p)."""
        raise NotImplementedError


class InitialState(Boundary):
    causal = True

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

    def ends(self, arguments: Array) -> Array:
        if len(self.state) > _LARGE and not self.integrator.steps.ramped:
            return _settled_paths(self, partial(self._paths, arguments), len(arguments), 1e-6)[:, -1]
        stride = max(1, _NUMBERS_AT_ONCE // (arguments.shape[1] * len(self.state) ** 2))
        parts = (arguments[first : first + stride] for first in range(0, len(arguments), stride))
        return np.concatenate([self._ends(part, self._learning_maps) for part in parts])

    def _paths(self, arguments: Array, starts: Array) -> Array:
        path = [np.hstack([starts, np.zeros((len(starts), len(self.integrator.dynamics.flows)))])]
        for step in range(arguments.shape[1]):
            path.append(self.integrator.advance(path[-1], arguments[:, step], step))
        return np.stack(path, axis=1)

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
            raise _no_unique_fixed_point()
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
        steps, (rows, count) = self.integrator.steps, stencil.arguments.shape
        values = steps.arguments(np.arange(rows * count // (1 + steps.ramped)).reshape(rows, -1))
        return CycleTangents(self._reopening(step_maps), stencil, values, self.integrator.dynamics.trace, self.state)


class PeriodicByIteration(Boundary):
    """A particle has no maps. Its fixed point comes from repeating the period, and the gradient from its adjoint."""

    has_tangents = False

    def _sequence(self, arguments: Array, *, reused: bool = True) -> StepSequence:
        assert isinstance(self.integrator, RungeKutta)
        return self.integrator.sequence(arguments, reused=reused)

    def ends(self, arguments: Array) -> Array:
        return _settled_paths(self, self._sequence(arguments).paths, len(arguments), 1e-5)[:, -1]

    def path(self, arguments: Array, *, checked: bool = False) -> Array:
        if checked and not self.integrator.dynamics.mixes(self.integrator.steps.resolve_all(arguments)[0]):
            raise _no_unique_fixed_point()
        return _settled_paths(self, self._sequence(arguments[None]).paths, 1, _SETTLED)[0]

    def gradient(self, stencil: Stencil, path: Array, weights: Array) -> Array:
        dynamics, steps, size = self.integrator.dynamics, np.arange(len(stencil.arguments)), len(self.state)
        centre, later = self._sequence(stencil.arguments[None]), np.tile(weights, (len(steps), 1))

        def back(costates: Array) -> Array:
            """One period, which leaves the costate after each step in `later`."""
            for step in reversed(range(len(steps))):
                later[step, :size] = costates[0]
                costates = centre.pull_back(step, later[step])
            costates = dynamics.reopened(costates, self.state, transposed=True)
            return costates - costates @ path[0, :size] * dynamics.trace  # each period adds its cost to all alike

        back(repeat_until_settled(back, np.zeros((1, size)), _SETTLED))
        places = self._sequence(stencil.places(steps).swapaxes(0, 1), reused=False)
        states = [dynamics.reopened(path[0, :size], self.state), *path[1:-1, :size]]
        values = np.array([places.pull_back(step, later[step]) @ state for step, state in enumerate(states)])
        return stencil.derivatives((values[:, 1:] - values[:, :1])[..., None], steps)[0][..., 0]


def _settled_paths(boundary: Boundary, paths: Callable[[Array], Array], episodes: int, accuracy: float) -> Array:
    """The periodic ones (episodes, steps + 1, width) among the `paths` that lead on from states (episodes, size)."""
    dynamics, size = boundary.integrator.dynamics, len(boundary.state)

    def period(states: Array) -> Array:
        return paths(dynamics.reopened(states, boundary.state))[:, -1, :size]

    starts = repeat_until_settled(period, np.tile(boundary.state, (episodes, 1)), accuracy)
    settled = paths(dynamics.reopened(starts, boundary.state))
    settled[:, 0, :size] = starts
    return settled


def _no_unique_fixed_point() -> InputError:
    return InputError(
        "One period of this protocol has no unique fixed point: the baths leave some part of the state as it is, "
        "so the cycle depends on how it began. Keep a bath in contact for some of the time."
    )
