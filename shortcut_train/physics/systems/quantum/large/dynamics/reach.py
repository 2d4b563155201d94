"""The part of the Hilbert space that a state can reach. A conserved number or parity leaves little of it."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem.large_operators import dagger
from shortcut_train.physics.systems.quantum.fixed_jumps import crossings
from shortcut_train.physics.systems.quantum.large.model import LargeModel

_MOST_WITH_RESONANCES = 64


def reached_from(seeds: Array, moves: Iterable[csr_array]) -> Array:
    """In rising order, the indices to which any products of the `moves` lead from those where `seeds` is true."""
    size = len(seeds)
    arrows = sparse.coo_array(sum((abs(move) for move in moves), csr_array((size, size))))
    arrows.eliminate_zeros()
    starts = np.flatnonzero(seeds)
    tails = np.append(arrows.col, np.full(len(starts), size))  # a further node leads to all seeds
    graph = csr_array((np.ones(len(tails)), (tails, np.append(arrows.row, starts))), shape=(size + 1,) * 2)
    return np.sort(breadth_first_order(graph, size, return_predecessors=False)[1:])


class Reachable:
    """A model's operators on the `levels` that can be reached from some `states`, which are kets or None for any."""

    def __init__(self, model: LargeModel, states: Sequence[Array | None]) -> None:
        self.model = model
        seeds = np.full(model.levels, model.baths.has_couplings)
        for kets in states:
            seeds |= True if kets is None else kets.any(axis=1)
        for gate in model.gates.values():
            seeds[gate.levels] = True
        jumps = [jump for channel in model.channels for jump in channel.jumps]
        self.levels = reached_from(seeds, [*model.hamiltonians, *jumps, *(dagger(jump) @ jump for jump in jumps)])
        self.count = len(self.levels)
        self.basis = [self.restricted(operator) for operator in model.basis]
        self.hamiltonians = self.basis[: len(model.hamiltonians)]

    def restricted(self, operator: csr_array) -> csr_array:
        return csr_array(operator[self.levels][:, self.levels])

    def place_of(self, levels: Array) -> Array:
        """Where these levels of the whole system are among the reachable ones."""
        return self.levels.searchsorted(levels)

    def resonance(self, points: Array) -> Array:
        """Where two levels meet, a drive or an exchange between them is resonant. Many levels meet everywhere."""
        if self.count > _MOST_WITH_RESONANCES or self.model.baths.has_couplings:
            return np.zeros(len(points))
        dense = np.array([matrix.toarray() for matrix in self.hamiltonians])
        return crossings(np.linalg.eigvalsh(np.tensordot(self.model.factors(points), dense, axes=1)))
