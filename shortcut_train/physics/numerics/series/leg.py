"""A `Leg` carries states over one unit of time, and gives the derivatives of that by its generator.

States are (size, lanes). Derivatives are those of the series that is summed, and so exact for it.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from shortcut_train.errors import InputError
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.series import kernels, recurrences
from shortcut_train.physics.numerics.series.generator import Dense, TermSum
from shortcut_train.physics.numerics.sparse.polynomials import to_series
from shortcut_train.physics.numerics.sparse.stepper import Memory

_MOST_PIECES = 200_000
_CALLS_OF_A_DENSE_PART = 40_000  # multiplications that take as long


class Leg:
    """The `coefficients` (nodes, terms) are those at the nodes of polynomials.py. One node means a constant."""

    def __init__(self, generator: TermSum, coefficients: Array, tail: float, dense: Dense | None = None) -> None:
        self._generator = generator
        self._dense = dense
        self._nodes = len(coefficients)

        self._terms: list[Array] = []  # of each piece, if there was memory for them
        self._start = np.zeros(0)
        turning, damping = kernels.largest_bounds(coefficients, generator.turning, generator.damping)
        if dense:
            turning += dense.turning
            damping += dense.damping
        is_constant = self._nodes == 1
        self.pieces = (
            recurrences.constant_pieces(turning, damping)
            if is_constant
            else recurrences.changing_pieces(turning + damping)
        )
        if self.pieces > _MOST_PIECES:
            raise InputError(
                f"One step of this protocol has {turning + damping:.3g} radians or decay times, which is too many to "
                "follow for a system of this size. Use a rotating frame, a shorter duration or narrower bounds."
            )

        self._coefficients = self._of_each_piece(coefficients)
        if is_constant:
            self._recurrence = recurrences.chebyshev(turning / self.pieces, damping / self.pieces, tail)
        else:
            speeds = kernels.largest_speeds(self._coefficients, generator.turning, generator.damping)
            if dense:  # it is smooth along the leg, so half of each power bounds the next
                speeds += (dense.turning + dense.damping) / self.pieces / (2.0 * self.pieces) ** np.arange(self._nodes)
            self._recurrence = recurrences.taylor(kernels.taylor_terms(speeds, tail))

    def _of_each_piece(self, coefficients: Array) -> Array:
        """(pieces, terms, powers of t). The pieces of a constant leg are all alike, so it has just one."""
        if self._nodes == 1:
            return coefficients[..., None] / self.pieces
        powers = recurrences.powers_of_pieces(self._nodes, self.pieces)
        return kernels.in_powers(coefficients, to_series(self._nodes), powers)

    def _on_the_nodes(self, piece: int) -> Array:
        """(powers of t, nodes): the weights that lead from the values at the nodes to the G_j of that piece."""
        if self._nodes == 1:
            return np.full((1, 1), 1 / self.pieces)
        return recurrences.powers_from_nodes(self._nodes, self.pieces)[piece]

    def multiplications(self, lanes: int) -> float:
        """Roughly, to `follow` so many lanes. The processor takes several of those at once."""
        generator = self._generator
        size = generator.matrices[0].shape[0]
        of_a_term = (generator.entries + size * self._nodes) * (1 + lanes / 4)
        if self._dense:
            of_a_term += _CALLS_OF_A_DENSE_PART + self._nodes * lanes * size**1.5
        return self.pieces * len(self._recurrence.factors) * of_a_term

    def moved(self, coefficients: Array, dense: Dense | None) -> Self:
        """For a slightly other generator, with the same series, so that the difference of the two is smooth."""
        other = copy.copy(self)
        other._coefficients = self._of_each_piece(coefficients)
        other._dense = dense
        return other

    # Forwards

    def follow(self, states: Array, memory: Memory | None = None) -> Array:
        """The states afterwards. With `memory`, this is what `pull_back` refers to."""
        count = len(self._recurrence.weights)
        keeps = memory is not None and memory.take(self.pieces * count * states.size)
        if memory is not None:
            self._start = states
            self._terms = []
        for piece in range(self.pieces):
            states, terms = self._across(piece, states, count if keeps else self._nodes + 2)
            if keeps:
                self._terms.append(terms)
        return states

    def _across(self, piece: int, states: Array, kept: int) -> tuple[Array, Array]:
        """The states after that piece, and the last terms of its series, of which so many are `kept`."""
        lanes = states.shape[1]
        terms = np.empty((kept, states.size))
        terms[0] = states.ravel()
        table = self._generator.table
        coefficients = self._coefficients[piece % len(self._coefficients)]
        if self._dense is None:
            return kernels.sum_series(table, coefficients, *self._recurrence, terms, lanes).reshape(states.shape), terms
        factors, carried, weights = self._recurrence
        on_the_nodes = self._on_the_nodes(piece)
        total = weights[0] * terms[0]
        room = np.empty_like(total)
        for order, factor in enumerate(factors):
            kernels.next_term(table, coefficients, factor, carried, terms, order, lanes, room)
            powers = np.arange(min(order + 1, self._nodes))
            mixed = (factor * on_the_nodes[powers].T) @ terms[(order - powers) % kept]
            following = terms[(order + 1) % kept]
            following += self._dense.apply(mixed.reshape(self._nodes, -1, lanes).mT).sum(axis=0).T.ravel()
            total += weights[order + 1] * following
        return total.reshape(states.shape), terms

    # Backwards

    def pull_back(self, costates: Array, beside: Sequence[Dense] = ()) -> tuple[Array, Array, Array]:
        """From the `costates` afterwards: those before, and the derivatives by the coefficients (nodes, terms).

        The third result is what each dense part `beside` the leg's own would change, to first order.
        """
        slopes = np.zeros((self._nodes, len(self._generator.turning)))
        changes = np.zeros(len(beside))
        for piece, terms in self._terms_backwards():
            of_terms = np.multiply.outer(self._recurrence.weights, costates.ravel())
            on_the_nodes = self._on_the_nodes(piece)
            slopes += (self._back_across(piece, terms, of_terms, costates.shape[1]) @ on_the_nodes).T
            if beside:
                changes += self._changes(on_the_nodes, terms, of_terms, costates.shape[1], beside)
            costates = of_terms[0].reshape(costates.shape)
        return costates, slopes, changes

    def _terms_backwards(self) -> Iterator[tuple[int, Array]]:
        """Those that were not kept are computed again, from checkpoints that halve the pieces."""
        if self._terms:
            yield from reversed(list(enumerate(self._terms)))
            return
        checkpoints = [(0, self._start)]
        for piece in reversed(range(self.pieces)):
            while (reached := checkpoints[-1][0]) < piece:
                states = checkpoints[-1][1]
                middle = (reached + piece + 1) // 2
                for earlier in range(reached, middle):
                    states = self._across(earlier, states, self._nodes + 2)[0]
                checkpoints.append((middle, states))
            yield piece, self._across(piece, checkpoints.pop()[1], len(self._recurrence.weights))[1]

    def _back_across(self, piece: int, terms: Array, costates: Array, lanes: int) -> Array:
        """Completes the `costates` of the `terms`, and returns the derivatives by that piece's coefficients."""
        table = self._generator.transposed
        coefficients = self._coefficients[piece % len(self._coefficients)]
        factors, carried, _ = self._recurrence
        slopes = np.zeros_like(coefficients)
        if self._dense is None:
            kernels.pull_back_series(table, coefficients, factors, carried, terms, costates, lanes, slopes)
            return slopes
        on_the_nodes = self._on_the_nodes(piece)
        room = np.empty(terms.shape[1])
        for order, factor in reversed(list(enumerate(factors))):
            kernels.pull_back_term(table, coefficients, factor, carried, terms, costates, order, lanes, room, slopes)
            pulled = self._dense.apply_transposed(costates[order + 1].reshape(-1, lanes).T).mT
            powers = np.arange(min(order + 1, self._nodes))
            costates[order - powers] += (factor * on_the_nodes[powers]) @ pulled.reshape(self._nodes, -1)
        return slopes

    def _changes(
        self, on_the_nodes: Array, terms: Array, costates: Array, lanes: int, beside: Sequence[Dense]
    ) -> Array:
        """All terms are taken at once, as further lanes."""
        assert self._dense is not None
        factors = self._recurrence.factors
        earlier = np.zeros((self._nodes, len(factors), terms.shape[1]))
        for power in range(self._nodes):
            earlier[power, power:] = terms[: len(factors) - power]
        mixed = np.tensordot(on_the_nodes.T, earlier, axes=1).reshape(self._nodes, len(factors), -1, lanes)
        states = mixed.mT.reshape(self._nodes, len(factors) * lanes, -1)
        weights = (factors[:, None] * costates[1:]).reshape(len(factors), -1, lanes).mT
        own, *others = (np.vdot(weights, dense.apply(states).sum(axis=0)) for dense in (self._dense, *beside))
        return np.subtract(others, own)
