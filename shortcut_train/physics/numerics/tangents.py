"""How an episode depends on each value of its protocol, to second order.

A step is linear in the state, so each step alone is differenced, and the others' maps carry the change to the end.
That costs a few steps for each step, where differences of whole episodes would cost a few episodes.
"""

import typing
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.dynamics import apply_maps
from shortcut_train.physics.numerics.stencil import Stencil

_NUMBERS_AT_ONCE = 500_000

# From the arguments (batch, p) of some steps, and which steps they are (batch,), to their maps (batch, size, width).
StepMaps = Callable[[Array, Array], Array]
# From the same, where one step may serve for all, to what a dynamics takes: the steps' points, and their lengths.
Resolve = Callable[[Array, Array | int], tuple[Array, Array]]


class SecondOrder(NamedTuple):
    """The parts of the Hessian of one linear function of the end. Each has the steps as its first axis."""

    maps: Array  # (size, width)
    slopes: Array  # (p, width): of the state after the step, by its arguments
    mixed: Array  # (p, size): the function's second derivatives by an argument and the state before
    own: Array  # (p, p): those by two arguments

    def with_flows_in_the_state(self) -> "SecondOrder":
        """For a function whose Hessian by the end has entries for the flows too."""
        steps, size, width = self.maps.shape
        carried = np.broadcast_to(np.eye(width)[size:], (steps, width - size, width))
        mixed = np.concatenate([self.mixed, np.zeros((*self.mixed.shape[:2], width - size))], axis=-1)
        return SecondOrder(np.concatenate([self.maps, carried], axis=1), self.slopes, mixed, self.own)


@dataclass(frozen=True)
class WholeHessian:
    """The same by all of a protocol's values at once, as for a cycle, whose beginning depends on its end."""

    matrix: Array
    own: Array
    slopes: Array  # (values, coordinates + flows): those of the end


class Tangents(typing.Protocol):
    """A step has p arguments: its controls, or those at both ends of a ramp. The flows follow the state."""

    @property
    def path(self) -> Array:
        """(steps + 1, width)."""

    @property
    def basis(self) -> Array | None:
        """The final states that the coordinates of `SecondOrder` stand for, unless those are the state's own."""

    def end_slopes(self) -> Array:
        """Of the end, by each step's arguments: (steps, p, width)."""

    def expand(self, ends: Array) -> tuple[Array, Callable[[Array], SecondOrder | WholeHessian]]:
        """For linear functions (width, k) of the end: their slopes (steps, p, k), and more of any weighted sum."""


def sensitivities(maps: Array, ends: Array) -> Array:
    """How linear functions (width, k) of the end depend on the state after each step: (steps, width, k)."""
    later = np.empty((len(maps), *ends.shape))
    later[:] = ends
    for matrix, after, before in zip(maps[::-1], later[::-1], later[-2::-1, : maps.shape[1]], strict=False):
        matrix.dot(after, out=before)
    return later


@dataclass(frozen=True)
class _WholeTangents:
    path: Array
    maps: Array
    map_slopes: Array  # (steps, p, size, width)
    slopes: Array
    curvatures: Array  # (steps, p, p, width)
    basis = None

    def end_slopes(self) -> Array:
        return self.slopes @ sensitivities(self.maps, np.eye(self.path.shape[1]))

    def expand(self, ends: Array) -> tuple[Array, Callable[[Array], SecondOrder]]:
        later = sensitivities(self.maps, ends)

        def second_order(weights: Array) -> SecondOrder:
            costates = (later @ weights)[:, None, :, None]
            return SecondOrder(
                self.maps, self.slopes, (self.map_slopes @ costates)[..., 0], (self.curvatures @ costates)[..., 0]
            )

        return self.slopes @ later, second_order


def step_derivatives(step_maps: StepMaps, stencil: Stencil, steps: Array, size: int) -> tuple[Array, Array]:
    """The maps of these `steps`, and how they change from there to each other place of the stencil."""
    places = stencil.places(steps)
    maps = step_maps(places.reshape(-1, places.shape[2]), steps.repeat(places.shape[1])).reshape(
        *places.shape[:2], size, -1
    )
    return np.ascontiguousarray(maps[:, 0]), maps[:, 1:] - maps[:, :1]


def tangents(step_maps: StepMaps, start: Array, stencil: Stencil, width: int) -> Tangents:
    steps, count = stencil.arguments.shape
    size = len(start)
    points = stencil.weights.shape[1]
    stride = max(1, _NUMBERS_AT_ONCE // (points * size**2))
    parts = []
    path = np.zeros((steps + 1, width))
    path[0, :size] = start
    for first in range(0, steps, stride):
        which = np.arange(first, min(steps, first + stride))
        centre, changes = step_derivatives(step_maps, stencil, which, size)
        states = apply_maps(path[first, :size], centre)
        states[:, size:] += path[first, size:]
        path[first : first + len(states)] = states
        map_slopes = stencil.weights[:count, 1:] @ changes.reshape(len(which), points - 1, -1)
        own = stencil.derivatives((states[:-1, None, None, :size] @ changes)[:, :, 0], which)
        parts.append((centre, map_slopes.reshape(-1, count, size, width), *own))
    return _WholeTangents(path, *(parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))))
