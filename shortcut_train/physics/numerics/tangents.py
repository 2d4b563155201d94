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
# From the arguments (batch, p) of some steps, and which steps they are (one may serve for all), to what a dynamics
# takes: the steps' points, and their lengths.
Resolve = Callable[[Array, Array | int], tuple[Array, Array]]


class SecondOrder(NamedTuple):
    """The parts of the Hessian of one linear function of the end. Each has the steps as its first axis."""

    maps: Array  # (size, width)
    slopes: Array  # (p, width): of the state after the step, by its arguments
    mixed: Array  # (p, size): the function's second derivatives by an argument and the state before
    own: Array  # (p, p): the function's second derivatives by two of the step's own arguments

    def with_flows_in_the_state(self) -> "SecondOrder":
        """Count the flows as part of the state, for a function whose Hessian by the end has entries for them too."""
        steps, size, width = self.maps.shape
        carried = np.broadcast_to(np.eye(width)[size:], (steps, width - size, width))
        mixed = np.concatenate([self.mixed, np.zeros((*self.mixed.shape[:2], width - size))], axis=-1)
        return SecondOrder(np.concatenate([self.maps, carried], axis=1), self.slopes, mixed, self.own)


@dataclass(frozen=True)
class WholeHessian:
    """The Hessian of one linear function of the end, by all of a protocol's values at once.

    A cycle needs this form, since its beginning depends on its end.
    """

    matrix: Array  # (values, values)
    own: Array  # (steps, p, p): the second derivatives by two of a step's own arguments
    slopes: Array  # (values, coordinates + flows): the derivatives of the end


class Tangents(typing.Protocol):
    """The derivatives of an episode's end, which is the last state followed by the flows.

    A step has p arguments: its controls, or those at both ends of a ramp.
    """

    @property
    def path(self) -> Array:
        """The state with its flows so far, before the first step and after each: (steps + 1, width)."""

    @property
    def basis(self) -> Array | None:
        """The final states that the coordinates of `SecondOrder` stand for, unless those are the state's own."""

    def end_slopes(self) -> Array:
        """The derivatives of the end by each step's arguments: (steps, p, width)."""

    def expand(self, ends: Array) -> tuple[Array, Callable[[Array], SecondOrder | WholeHessian]]:
        """Expand k linear functions of the end, whose coefficients are `ends` (width, k).

        Returns their slopes (steps, p, k), and a function from weights (k,) to the Hessian of their weighted sum.
        """


def sensitivities(maps: Array, ends: Array) -> Array:
    """The costates (steps, width, k): how linear functions (width, k) of the end depend on each step's result."""
    costates = np.empty((len(maps), *ends.shape))
    costates[:] = ends
    for matrix, after, before in zip(maps[::-1], costates[::-1], costates[-2::-1, : maps.shape[1]], strict=False):
        matrix.dot(after, out=before)
    return costates


@dataclass(frozen=True)
class _WholeTangents:
    """`Tangents` that hold the whole matrix of each step's map."""

    path: Array
    maps: Array
    map_slopes: Array  # (steps, p, size, width)
    slopes: Array  # (steps, p, width)
    curvatures: Array  # (steps, p, p, width)
    basis = None

    def end_slopes(self) -> Array:
        return self.slopes @ sensitivities(self.maps, np.eye(self.path.shape[1]))

    def expand(self, ends: Array) -> tuple[Array, Callable[[Array], SecondOrder]]:
        costates = sensitivities(self.maps, ends)

        def second_order(weights: Array) -> SecondOrder:
            weighted = (costates @ weights)[:, None, :, None]
            mixed = (self.map_slopes @ weighted)[..., 0]
            by_arguments = (self.curvatures @ weighted)[..., 0]
            return SecondOrder(self.maps, self.slopes, mixed, by_arguments)

        return self.slopes @ costates, second_order


def step_derivatives(step_maps: StepMaps, stencil: Stencil, steps: Array, size: int) -> tuple[Array, Array]:
    """The maps of these `steps`, and how they change from there to each other place of the stencil."""
    places = stencil.places(steps)
    _, place_count, argument_count = places.shape
    maps = step_maps(places.reshape(-1, argument_count), steps.repeat(place_count))
    maps = maps.reshape(len(places), place_count, size, -1)
    return np.ascontiguousarray(maps[:, 0]), maps[:, 1:] - maps[:, :1]


def tangents(step_maps: StepMaps, start: Array, stencil: Stencil, width: int) -> Tangents:
    """Differentiate an episode from the state `start`. The steps are taken in chunks, to bound the memory."""
    steps, count = stencil.arguments.shape
    size = len(start)
    places = stencil.weights.shape[1]
    stride = max(1, _NUMBERS_AT_ONCE // (places * size**2))
    chunks = []
    path = np.zeros((steps + 1, width))
    path[0, :size] = start
    for first in range(0, steps, stride):
        indices = np.arange(first, min(steps, first + stride))
        maps, map_changes = step_derivatives(step_maps, stencil, indices, size)
        states = apply_maps(path[first, :size], maps)
        states[:, size:] += path[first, size:]
        path[first : first + len(states)] = states
        map_slopes = stencil.weights[:count, 1:] @ map_changes.reshape(len(indices), places - 1, -1)
        state_changes = (states[:-1, None, None, :size] @ map_changes)[:, :, 0]
        slopes, curvatures = stencil.derivatives(state_changes, indices)
        chunks.append((maps, map_slopes.reshape(-1, count, size, width), slopes, curvatures))
    if len(chunks) == 1:
        return _WholeTangents(path, *chunks[0])
    return _WholeTangents(path, *map(np.concatenate, zip(*chunks, strict=True)))
