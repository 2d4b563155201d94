"""Some steps as the legs that carry a state through them, with the generator's coefficients on each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.parts import Parts
from shortcut_train.physics.control.exact.sparse.legs import Legs, nodes_of
from shortcut_train.physics.control.spaces.steps import Steps
from shortcut_train.physics.numerics.series.dynamics import BySeries
from shortcut_train.physics.numerics.series.generator import Dense
from shortcut_train.physics.numerics.sparse.stepper import Memory


class _Rates(NamedTuple):
    """What `Legs` asks of a dynamics. Whether a leg is short enough is judged by the `probes` too."""

    dynamics: BySeries
    probes: bool

    def coefficients(self, points: Array) -> Array:
        own = self.dynamics.coefficients(points)
        return (np.hstack([own, self.dynamics.probes(points)]) if self.probes else own)[..., None]


class Plan:
    """The steps have these `numbers` (batch,) and `arguments` (batch, p), and may belong to several protocols."""

    def __init__(
        self,
        dynamics: BySeries,
        steps: Steps,
        parts: Parts,
        numbers: Array,
        arguments: Array,
        tail: float,
        error: float,
    ) -> None:
        from shortcut_train.physics.numerics.series.leg import Leg  # which loads a compiler

        self._dynamics = dynamics
        self.numbers = numbers
        rates = _Rates(dynamics, probes=nodes_of(steps) > 1)
        whole = Legs.of(rates, steps, parts, numbers, affine=dynamics.is_affine)
        self._layout, coefficients = whole.resolved(arguments, error)
        terms = len(dynamics.generator.turning)
        self.coefficients = np.ascontiguousarray(coefficients[:, :, :terms, 0])  # (legs, nodes, terms)
        self.owners = self._layout.owner  # the place in the batch of each leg's step
        self._firsts = self.owners.searchsorted(np.arange(len(numbers) + 1))
        self.legs: list[Leg] = [
            Leg(dynamics.generator, own, tail, dynamics.dense_part(points, length))
            for own, points, length in zip(self.coefficients, *self._layout.places(arguments), strict=True)
        ]

    def legs_of(self, place: int) -> range:
        """The numbers of the legs of the step at that place in the batch."""
        return range(self._firsts[place], self._firsts[place + 1])

    def follow(self, place: int, states: Array, memory: Memory | None = None) -> Array:
        for leg in self.legs_of(place):
            states = self.legs[leg].follow(states, memory)
        return states

    def at(self, arguments: Array) -> tuple[Array, Callable[[int], Dense | None]]:
        """For slightly other `arguments`: the coefficients of the same legs, and the dense part of any of them."""
        points, lengths = self._layout.places(arguments)
        coefficients = self._dynamics.coefficients(points.reshape(-1, points.shape[-1]))
        coefficients = coefficients.reshape(self.coefficients.shape) * lengths[:, None, None]
        return coefficients, lambda leg: self._dynamics.dense_part(points[leg], lengths[leg])
