"""A dynamics whose steps are summed as series."""

import typing

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.flows import Flows
from shortcut_train.physics.numerics.series.generator import Dense, TermSum


class BySeries(typing.Protocol):
    """What such a `Dynamics` has beyond the usual.

    Its generator acts on `states` (entries, lanes). An end, which is a state followed by its flows, holds those and
    whatever is read from them. So a reading that is not linear, such as the mean in a ket, is linear in the end.
    """

    size: int
    flows: Flows

    @property
    def generator(self) -> TermSum: ...

    @property
    def is_affine(self) -> bool:
        """Whether the generator is a fixed matrix plus each control times another."""

    def coefficients(self, points: Array) -> Array:
        """The generator's (batch, terms) at these `points` (batch, p). Times a duration, they have no unit."""

    def dense_part(self, points: Array, duration: float) -> Dense | None:
        """The rest of the generator at each of these `points`, times the `duration`. Most have none."""

    def probes(self, points: Array) -> Array:
        """Some rates (batch, k) that are as smooth as the dense part is."""

    def states_of(self, end: Array) -> Array: ...

    def end_of(self, states: Array) -> Array: ...

    def costates_of(self, states: Array, weights: Array) -> Array:
        """The gradient by the `states` of the product of their end with the `weights`."""
