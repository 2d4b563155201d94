"""One protocol of a sparse model, forwards and backwards.

A stepper gives derivatives by the generator's coefficients. Finite differences of those coefficients alone then lead to
the steps' arguments, so no formula needs a derivative of its own, and the number of controls costs no further pass.
"""

import typing
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.sparse.legs import Legs
from shortcut_train.physics.numerics.dynamics import Dynamics
from shortcut_train.physics.numerics.sparse.stepper import Memory, Stepper
from shortcut_train.physics.numerics.stencil import Stencil

_NUMBERS_KEPT = 2**26  # half a gigabyte. Beyond that, the states between the steps serve as checkpoints


class Stretch(NamedTuple):
    """A batch of steps, ready to be taken. There is a stepper for each leg."""

    legs: Legs
    coefficients: Array
    steppers: list[Stepper]


class _Integrator(typing.Protocol):
    """What an episode asks of the `SparseIntegrator` that makes it."""

    @property
    def dynamics(self) -> Dynamics: ...

    @property
    def lasting_steps(self) -> Array: ...

    def in_batches(self, rows: Array) -> list[Array]: ...

    def stretch(self, arguments: Array, numbers: Array) -> Stretch: ...


class Episode:
    """`follow` comes first, and the derivatives refer to its last call."""

    def __init__(self, integrator: _Integrator, arguments: Array) -> None:
        self._integrator = integrator
        self._arguments = arguments
        self._batches = integrator.in_batches(integrator.lasting_steps)
        self._memory = Memory(_NUMBERS_KEPT)
        self._kept: dict[int, Stretch] = {}
        self.path: Array = np.zeros(0)  # (steps + 1, width)

    def follow(self, start: Array, *, keep: bool = False) -> Array:
        """The end. To `keep` what it computes on the way spares the backward pass from doing so again."""
        self.path = self._integrator.dynamics.without_flows(start, len(self._arguments) + 1)
        for batch in range(len(self._batches)):
            self._followed(batch, self._memory if keep else None)
        return self.path[-1]

    def _followed(self, batch: int, memory: Memory | None) -> Stretch:
        numbers = self._batches[batch]
        stretch = self._kept.get(batch) or self._integrator.stretch(self._arguments[numbers], numbers)
        if batch not in self._kept and self._memory.take(stretch.coefficients.size):
            self._kept[batch] = stretch
        state = self.path[numbers[0]]
        for step, stepper in zip(numbers[stretch.legs.owner], stretch.steppers, strict=True):
            self.path[step + 1] = state = stepper.follow(state, memory)
        return stretch

    def _stretch(self, batch: int) -> Stretch:
        return self._kept.get(batch) or self._followed(batch, Memory(_NUMBERS_KEPT // 4))

    def pull_back(self, costate: Array) -> Array:
        """From the `costate` of the end (width,), that of the start."""
        for batch in reversed(range(len(self._batches))):
            for stepper in reversed(self._stretch(batch).steppers):
                costate = stepper.pull_back(costate)[0]
        return costate

    def gradients(self, stencil: Stencil, weights: Array) -> Array:
        """(steps, p, k): of the linear functions of the end that have these `weights` (width, k)."""
        places, differences = stencil.along_each_argument()
        costates = list(np.ascontiguousarray(weights.T))
        changes = np.zeros((*places.shape[:2], len(costates)))
        for batch in reversed(range(len(self._batches))):
            stretch = self._stretch(batch)
            legs = len(stretch.steppers)
            slopes = np.empty((legs, len(costates), *stretch.coefficients.shape[1:]))
            for leg in reversed(range(legs)):
                for function, costate in enumerate(costates):
                    costates[function], slopes[leg, function] = stretch.steppers[leg].pull_back(costate)
            steps = self._batches[batch][stretch.legs.owner]
            for place, moved in self._beside(batch, stretch, places):
                moved -= stretch.coefficients
                of_each_leg = np.matvec(slopes.reshape(legs, len(costates), -1), moved.reshape(legs, -1))
                np.add.at(changes[:, place], steps, of_each_leg)
        return by_the_arguments(differences, changes)

    def end_slopes(self, stencil: Stencil) -> Array:
        """(steps, p, width): of the whole end. Each step's own effect is carried forwards through the later ones."""
        places, differences = stencil.along_each_argument()
        steps, count = stencil.arguments.shape
        slopes = np.zeros((self.path.shape[1], steps, count))
        for batch, numbers in enumerate(self._batches):
            stretch = self._stretch(batch)
            effects = by_the_arguments(differences[numbers], self._changes_after_each_step(batch, stretch, places))
            for owner, stepper in zip(stretch.legs.owner, stretch.steppers, strict=True):
                step = numbers[owner]
                if step:
                    earlier = slopes[:, :step]
                    earlier[:] = stepper.carry(earlier.reshape(len(slopes), -1)).reshape(earlier.shape)
                slopes[:, step] = effects[owner].T
        return slopes.transpose(1, 2, 0)

    def _changes_after_each_step(self, batch: int, stretch: Stretch, places: Array) -> Array:
        """(steps of the batch, places, width): if that step alone is taken at that place."""
        numbers = self._batches[batch]
        states = self.path[numbers, None].repeat(places.shape[1], axis=1)
        for place, moved in self._beside(batch, stretch, places):
            for owner, stepper, coefficients in zip(stretch.legs.owner, stretch.steppers, moved, strict=True):
                one_lane = states[owner, place, :, None]
                states[owner, place] = stepper.with_coefficients(coefficients).carry(one_lane)[:, 0]
        return states - self.path[numbers + 1, None]

    def _beside(self, batch: int, stretch: Stretch, places: Array) -> Iterator[tuple[int, Array]]:
        """The legs' coefficients at each of the stencil's `places`."""
        for place in range(places.shape[1]):
            yield place, stretch.legs.coefficients(places[self._batches[batch], place])


def by_the_arguments(differences: Array, changes: Array) -> Array:
    """(steps, p, k), from a stencil's weights (steps, p, m) and the `changes` (steps, p × m, k) at its places."""
    return np.vecmat(differences, changes.reshape(*differences.shape, -1))
