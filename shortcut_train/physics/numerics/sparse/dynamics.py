"""A dynamics that is given by a sparse `Generator`."""

import typing

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.exponential import propagate
from shortcut_train.physics.numerics.flows import Flows
from shortcut_train.physics.numerics.sparse.generator import Generator


class Sparse(typing.Protocol):
    """What a `Dynamics` has beyond the usual if its state may be large."""

    size: int
    flows: Flows

    @property
    def generator(self) -> Generator: ...

    @property
    def has_rare_states(self) -> bool:
        """Whether a quantity may hang on entries of the state that are many decades below the others."""

    def coefficients(self, points: Array) -> Array:
        """The generator's (batch, classes, columns), at these `points` (batch, p)."""

    def apart(self, first: Array, second: Array) -> float:
        """How far two states with their flows differ, in no particular units."""


def advance_densely(
    dynamics: Sparse, states: Array, points: Array, durations: Array, balance: Array | None = None
) -> Array:
    """`Dynamics.advance` where the state is small after all.

    The state's sum stays as it is, unless there is a `balance` (batch, size): factors that make its entries alike.
    """
    size = dynamics.size
    rates = dynamics.generator.dense(dynamics.coefficients(points)) * durations[:, None, None]
    factors = np.ones((1, 1, size)) if balance is None else balance[:, None]
    balanced = rates[..., :size] * (factors / factors.mT)
    parts = propagate(balanced.mT, (states * factors).mT, conserving=balance is None)
    final, mean = (part.mT / factors for part in parts)
    return np.concatenate([final, mean @ rates[..., size:]], axis=-1)
