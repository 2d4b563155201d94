"""The tangents of a large state, at a cost that is linear in its size.

Diffusion leaves only a few shapes in which earlier controls can have moved the density. Those are followed from step to
step, and Newton's method sees their amplitudes as the state.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dsyev

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.parts import Parts
from shortcut_train.physics.numerics.stencil import Stencil
from shortcut_train.physics.numerics.tangents import Resolve, SecondOrder, sensitivities
from shortcut_train.physics.systems.particle.hopping import Hopping, StepSequence

_MOST_SHAPES = 24
_NEGLIGIBLE = 1e-7  # of the largest shape


@dataclass(frozen=True)
class SlowTangents:
    """`Tangents` whose `maps` and `slopes` are of the amplitudes of `shapes`: before each step, and at the end."""

    dynamics: Hopping
    stencil: Stencil
    centre: StepSequence
    beside: StepSequence  # at the stencil's other places
    path: Array
    maps: Array
    slopes: Array
    shapes: list[Array]

    @property
    def basis(self) -> Array:
        return np.vstack([self.shapes[-1], np.zeros((_MOST_SHAPES - len(self.shapes[-1]), self.dynamics.size))])

    def end_slopes(self) -> Array:
        small = self.slopes @ sensitivities(self.maps, np.eye(self.maps.shape[-1]))
        return np.concatenate([small[..., :_MOST_SHAPES] @ self.basis, small[..., _MOST_SHAPES:]], axis=-1)

    def expand(self, ends: Array) -> tuple[Array, Callable[[Array], SecondOrder]]:
        later = sensitivities(
            self.maps, np.vstack([self.basis @ ends[: self.dynamics.size], ends[self.dynamics.size :]])
        )
        return self.slopes @ later, lambda weights: self._second_order(ends @ weights)

    def _second_order(self, costate: Array) -> SecondOrder:
        steps, count, _ = self.slopes.shape
        costate = costate.copy()
        mixed = np.zeros((steps, count, _MOST_SHAPES))
        hessian_uu = np.empty((steps, count, count))
        for step in range(steps - 1, -1, -1):
            pulled = self.centre.pull_back(step, costate)
            changes = self.stencil.weights[:, 1:] @ (self.beside.pull_back(step, costate) - pulled)
            costate[: self.dynamics.size] = pulled[0]
            mixed[step, :, : len(self.shapes[step])] = changes[:count] @ self.shapes[step].T
            hessian_uu[step] = (changes[count:] @ self.path[step, : self.dynamics.size]).reshape(count, count)
        return SecondOrder(self.maps, self.slopes, mixed, hessian_uu)


def slow_tangents(dynamics: Hopping, start: Array, stencil: Stencil, resolve: Resolve, parts: Parts) -> SlowTangents:
    steps, count = stencil.arguments.shape
    size = dynamics.size
    small = _MOST_SHAPES + len(dynamics.flows)
    path = np.zeros((steps + 1, dynamics.width))
    shapes = [np.zeros((0, len(start)))]
    maps = np.zeros((steps, _MOST_SHAPES, small))
    slopes = np.zeros((steps, count, small))
    path[0, :size] = start
    places, durations = resolve(stencil.places(np.arange(steps)), np.arange(steps)[:, None])
    centre = StepSequence(dynamics, places[:, :1], durations[:, :1], parts, reused=True)
    beside = StepSequence(dynamics, places[:, 1:], durations[:, 1:], parts, reused=True)
    for step in range(steps):
        which = np.array([step])
        state = path[step, :size]
        old = len(shapes[-1])
        carried = centre.advance(step, np.concatenate([state[None], shapes[-1]])[None])[0]
        changes = beside.advance(step, state[None, None].repeat(places.shape[1] - 1, axis=0))[:, 0] - carried[0]
        slopes_by_own_controls = stencil.derivatives(changes[None], which)[0][0]
        path[step + 1] = carried[0]
        path[step + 1, size:] += path[step, size:]

        moved = np.concatenate([carried[1:], slopes_by_own_controls])
        compared = moved[:, :size] * dynamics.importance(places[step, 0, -dynamics.point_size :], carried[0])
        squares, axes, _ = dsyev(compared @ compared.T)
        axes = axes[:, squares > _NEGLIGIBLE**2 * squares[-1]][:, -_MOST_SHAPES:]
        shapes.append(axes.T @ moved[:, :size])
        maps[step, :old, : axes.shape[1]] = axes[:old]
        slopes[step, :, : axes.shape[1]] = axes[old:]
        maps[step, :old, _MOST_SHAPES:] = moved[:old, size:]
        slopes[step, :, _MOST_SHAPES:] = moved[old:, size:]
    return SlowTangents(dynamics, stencil, centre, beside, path, maps, slopes, shapes)
