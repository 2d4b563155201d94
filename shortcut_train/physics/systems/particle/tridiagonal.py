"""Jumps between neighbours along a line or a ring, and solves with them at a cost that is linear in the sites."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgttrf, dgttrs

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.systems.particle.esdirk import DIAGONAL


def shifted(values: Array, by: int) -> Array:
    """`numpy.roll` along the sites, which takes several times as long."""
    return np.concatenate([values[..., -by:], values[..., :-by]], axis=-1)


def hops_at_each_time(right: Array, left: Array, flows: Array, ring: bool, growth: Array | None = None) -> list["Hops"]:
    """The stage for each time, from the rates `right` and `left` (times, batch, sites) across each link.

    `flows` are (times, batch, sites, flows). Any `growth` is a rate at which each site gains beyond those jumps.
    """
    chain = _Chain(right, left, ring, growth)
    return [Hops(chain, time, flows_then) for time, flows_then in enumerate(flows)]


class _Chain:
    """1 − γG for all times and the whole batch, factorised at once as one long chain that is cut after each member."""

    def __init__(self, right: Array, left: Array, ring: bool, growth: Array | None) -> None:
        self.right = right
        self.left = left
        self.ring = ring
        self.growth = growth
        lower = -DIAGONAL * right
        upper = -DIAGONAL * left
        diagonal = 1 - lower - shifted(upper, 1)
        if growth is not None:
            diagonal -= DIAGONAL * growth
        lower[..., -1] = upper[..., -1] = 0  # the cuts
        overwrite = (True, True, True)
        self._factors = dgttrf(lower.ravel()[:-1], diagonal.ravel(), upper.ravel()[:-1], *overwrite)[:-1]

    def factors(self, time: int) -> Sequence[Array]:
        """The part of the LU factorisation that belongs to one time, as LAPACK's `dgttrs` takes it."""
        lower, diagonal, upper, second_upper, pivots = self._factors
        first = time * self.right[0].size
        last = (time + 1) * self.right[0].size
        return (
            lower[first : last - 1],
            diagonal[first:last],
            upper[first : last - 1],
            second_upper[first : last - 2],
            pivots[first:last] - first,
        )

    @cached_property
    def closing(self) -> Array:
        """Woodbury's correction (times, batch, 2, sites) for the link that closes a ring.

        Times a solution's values at the last site and the first, it is what to take off that solution.
        """
        return self._closing("N", self.right, self.left)

    @cached_property
    def transposed_closing(self) -> Array:
        """Woodbury's correction (times, batch, 2, sites) for a solve with the transpose."""
        return self._closing("T", self.left, self.right)

    def _closing(self, mode: str, onwards: Array, back: Array) -> Array:
        ends = np.zeros((2, *self.right.shape))
        ends[0, ..., 0] = ends[1, ..., -1] = 1
        columns, _ = dgttrs(*self._factors, ends.reshape(2, -1).T, mode)
        solved = np.moveaxis(columns.T.reshape(ends.shape), 0, 2)
        corners = -DIAGONAL * np.stack([onwards[..., -1], back[..., -1]], axis=-1)
        capacitance = np.eye(2) + solved[..., [-1, 0]] * corners[..., None, :]
        return corners[..., None] * np.linalg.inv(capacitance) @ solved


class Hops:
    """The `Stage` of jumps between neighbours. Link i joins site i to the next one round."""

    def __init__(self, chain: _Chain, time: int, flows: Array) -> None:
        self._chain = chain
        self._time = time
        self._factors = chain.factors(time)
        self.flows = flows

    def apply(self, states: Array, *, transposed: bool = False) -> Array:
        rates = self._by_jumps(states, transposed)
        return rates if self._chain.growth is None else rates + self._chain.growth[self._time] * states

    def _by_jumps(self, states: Array, transposed: bool) -> Array:
        right = self._chain.right[self._time]
        left = self._chain.left[self._time]
        at_next_site = shifted(states, -1)
        if transposed:
            return right * (at_next_site - states) - shifted(left * (at_next_site - states), 1)
        current = right * states - left * at_next_site
        return shifted(current, 1) - current

    def solve(self, states: Array, *, transposed: bool = False) -> None:
        dgttrs(*self._factors, states.reshape(len(states), -1).T, "T" if transposed else "N", True)
        if self._chain.ring:
            closing = self._chain.transposed_closing if transposed else self._chain.closing
            ends = states[:, :, :: 1 - states.shape[2]]  # the last site and the first
            states -= (ends.swapaxes(0, 1) @ closing[self._time]).swapaxes(0, 1)
