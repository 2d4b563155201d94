"""The integrator of a large open system with fixed jump operators, for piecewise-constant controls.

Only each step's own map is built. The other places of the stencil act on the one state and the one costate that matter.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.integrator import Integrator
from shortcut_train.physics.numerics.dynamics import apply_maps
from shortcut_train.physics.numerics.stencil import Stencil
from shortcut_train.physics.numerics.tangents import SecondOrder, StepMaps, Tangents, sensitivities


@dataclass(frozen=True, eq=False)
class OnVectors(Integrator):
    def end(self, start: Array, arguments: Array, step_maps: StepMaps) -> Array:
        return self.path(start, arguments)[-1]

    def tangents(self, start: Array, stencil: Stencil, step_maps: StepMaps) -> Tangents:
        return _VectorTangents(self, start, stencil, step_maps)


class _VectorTangents:
    basis = None

    def __init__(self, integrator: Integrator, start: Array, stencil: Stencil, step_maps: StepMaps) -> None:
        self._dynamics = integrator.dynamics
        self._stencil = stencil
        steps = np.arange(len(stencil.arguments))
        self._maps = step_maps(stencil.arguments, steps)
        self.path = apply_maps(start, self._maps)
        self._points, self._lengths = integrator.steps.resolve(stencil.places(steps), steps[:, None])
        states = self.path[:-1, None, : len(start)].repeat(self._lengths.shape[1], axis=0)
        after = self._dynamics.advance(states, np.concatenate(self._points), self._lengths.ravel())
        after = after.reshape(*self._lengths.shape, -1)
        self._slopes, self._curvatures = stencil.derivatives(after[:, 1:] - after[:, :1], steps)

    def end_slopes(self) -> Array:
        return self._slopes @ sensitivities(self._maps, np.eye(self.path.shape[1]))

    def expand(self, ends: Array) -> tuple[Array, Callable[[Array], SecondOrder]]:
        later = sensitivities(self._maps, ends)
        used, weights = self._stencil.for_slopes

        def second_order(factors: Array) -> SecondOrder:
            costates = later @ factors
            points = np.concatenate(self._points[:, used])
            pulled = self._dynamics.pull_back(
                costates.repeat(len(used), axis=0), points, self._lengths[:, used].ravel()
            )
            mixed = weights @ pulled.reshape(len(costates), len(used), -1)
            return SecondOrder(self._maps, self._slopes, mixed, np.matvec(self._curvatures, costates[:, None]))

        return self._slopes @ later, second_order
