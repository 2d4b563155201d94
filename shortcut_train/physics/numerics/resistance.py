"""The power that given currents dissipate in a network of conductances.

That is gᵀC⁺g, for the network's Laplacian C and sources g that add up to 0. With the conductance π_i k(i → j) on each
link, it is the time integral of a correlation function in equilibrium. Behind a barrier the conductances span many
decades, and a plain linear solve loses the weak ones to rounding. So no method here subtracts conductances.

`sources` are (batch, k, nodes), `conductances` are (batch, links), and each result is (batch, k, k).
"""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from shortcut_train.physics.arrays import Array

_WEAKEST = 1e-300
_MOST_OPERATIONS = 2e7  # of one elimination, beyond which iteration is quicker
_NUMBERS_AT_ONCE = 2**21
_MOST_ITERATIONS = 3000
_SOLVED = 1e-24  # the square of the residual, as a share of the first


def along_a_chain(sources: Array, conductances: Array) -> Array:
    """Link i joins node i to the next. If there are as many links as nodes, the last closes a ring."""
    conductances = np.maximum(conductances, _WEAKEST)
    nodes = sources.shape[-1]
    if conductances.shape[-1] < nodes:
        currents = _currents(sources)
        return (currents / conductances[:, None]) @ currents.mT
    # A ring is cut at its weakest link, and then gets the current all round that dissipates least.
    order = (conductances.argmin(axis=1)[:, None] + 1 + np.arange(nodes)) % nodes
    resistances = 1 / np.take_along_axis(conductances, order, axis=1)[:, None]
    currents = _currents(np.take_along_axis(sources, order[:, None], axis=2))
    currents = np.concatenate([currents, np.zeros_like(currents[..., :1])], axis=-1)
    currents -= np.vecdot(currents, resistances / resistances.sum(axis=-1, keepdims=True))[..., None]
    return (currents * resistances) @ currents.mT


def _currents(sources: Array) -> Array:
    """Through each link of an open chain. Each is summed from the side on which less can cancel."""
    from_the_left, left_sizes = (values.cumsum(axis=-1)[..., :-1] for values in (sources, np.abs(sources)))
    from_the_right, right_sizes = (
        values[..., ::-1].cumsum(axis=-1)[..., -2::-1] for values in (sources, np.abs(sources))
    )
    return np.where(left_sizes <= right_sizes, from_the_left, -from_the_right)


class Circuit:
    """It has a power only if it `is_connected`. Several links may join the same two nodes."""

    def __init__(self, nodes: int, first: Array, second: Array) -> None:
        self._nodes = nodes
        pattern = coo_array((np.ones(len(first)), (first, second)), (nodes, nodes)).tocsr()
        self.is_connected = connected_components(pattern, directed=False)[0] == 1
        self._order = reverse_cuthill_mckee(pattern)
        place = self._order.argsort()
        pairs, link_of = np.unique(np.sort([place[first], place[second]], axis=0), axis=1, return_inverse=True)
        is_a_link = pairs[0] != pairs[1]
        merging = csr_array((np.ones(len(first)), (link_of, np.arange(len(first)))))
        self._merging = merging[np.flatnonzero(is_a_link)]
        self._lower, self._upper = pairs[:, is_a_link]
        reach = np.arange(nodes)
        np.maximum.at(reach, self._lower, self._upper)
        self._reach = np.maximum.accumulate(reach)  # the last node that each is joined to when its turn comes
        widths = self._reach - np.arange(nodes)
        self._width = int(widths.max())
        self._operations = float(widths @ widths)

    @property
    def effort(self) -> float:
        """Of one network, roughly in nanoseconds."""
        return self._operations if self._operations <= _MOST_OPERATIONS else 1000.0 * len(self._lower)

    def power(self, sources: Array, conductances: Array, weights: Array) -> Array:
        """`weights` (batch, nodes) are the nodes' probabilities. It is NaN where an iteration did not converge."""
        sources = sources[..., self._order]
        weights = weights[:, self._order]
        conductances = conductances @ self._merging.T
        if self._width == 1:
            return along_a_chain(sources, conductances)
        is_narrow = self._operations <= _MOST_OPERATIONS
        method = self._by_elimination if is_narrow else self._by_iteration
        stride = max(1, _NUMBERS_AT_ONCE // (self._nodes * self._width if is_narrow else 8 * len(self._lower)))
        parts = (slice(first, first + stride) for first in range(0, len(sources), stride))
        return np.concatenate([method(sources[part], conductances[part], weights[part]) for part in parts])

    def _by_elimination(self, sources: Array, conductances: Array, weights: Array) -> Array:
        """The star–mesh transform takes out one node after another. The likeliest node is the ground."""
        nodes = self._nodes
        batch = len(sources)
        ground = weights.argmax(axis=1)
        links = conductances.T
        at_lower, at_upper = (end[:, None] == ground for end in (self._lower, self._upper))
        grounded = np.zeros((nodes, batch))
        for other_end, is_grounded in ((self._upper, at_lower), (self._lower, at_upper)):
            link, lane = np.nonzero(is_grounded)
            grounded[other_end[link], lane] = links[link, lane]
        storage = np.zeros(((2 * self._width + 1) * nodes, batch))
        row, column = storage.strides
        band = as_strided(storage, (nodes, nodes, batch), (2 * self._width * row, row, column))
        band[self._lower, self._upper] = links * ~(at_lower | at_upper)
        currents = np.ascontiguousarray(sources.T) * (np.arange(nodes)[:, None] != ground)[:, None]  # (nodes, k, batch)
        totals = np.empty((nodes, batch))
        # Each node collects what those before it have passed on. Entries beyond the band read as the zeros below it.
        for node, (first, last) in enumerate(zip(self._reach.searchsorted(range(nodes)), self._reach, strict=True)):
            earlier = slice(first, node)
            later = slice(node + 1, last + 1)
            shares = band[earlier, node] / totals[earlier]
            band[node, later] += np.einsum("eb,elb->lb", shares, band[earlier, later])
            grounded[node] += np.einsum("eb,eb->b", shares, grounded[earlier])
            currents[node] += np.einsum("eb,ekb->kb", shares, currents[earlier])
            totals[node] = np.maximum(band[node, later].sum(axis=0) + grounded[node], _WEAKEST)
        return np.einsum("nab,ncb->bac", currents / totals[:, None], currents)

    @cached_property
    def _differences(self) -> csr_array:
        """From the nodes' potentials to the voltage across each link."""
        links = np.tile(np.arange(len(self._lower)), 2)
        signs = np.repeat([1.0, -1.0], len(self._lower))
        return csr_array((signs, (links, np.append(self._lower, self._upper))), (len(self._lower), self._nodes))

    def _by_iteration(self, sources: Array, conductances: Array, weights: Array) -> Array:
        """By conjugate gradients. The power is read from a form whose error is the square of the potentials'."""
        differences = self._differences
        links = conductances.T[:, :, None]
        given = sources.transpose(2, 0, 1)  # (nodes, batch, k)
        totals = np.maximum(abs(differences).T @ conductances.T, _WEAKEST)[..., None]

        def voltages(potentials: Array) -> Array:
            return (differences @ potentials.reshape(self._nodes, -1)).reshape(-1, *given.shape[1:])

        potentials = np.zeros_like(given)
        residual = given.copy()
        direction = residual / totals
        size = first_size = (residual * direction).sum(axis=0)
        for _ in range(_MOST_ITERATIONS):
            is_open = size > _SOLVED * first_size
            if not is_open.any():
                break
            across = voltages(direction)
            flowing = links * across
            step = np.divide(size, (flowing * across).sum(axis=0), out=np.zeros_like(size), where=is_open)
            potentials += step * direction
            residual -= step * (differences.T @ flowing.reshape(len(flowing), -1)).reshape(given.shape)
            residual -= weights.T[..., None] * residual.sum(axis=0)  # rounding must not leave a net source
            before = size
            size = (residual**2 / totals).sum(axis=0)
            direction = residual / totals + np.divide(size, before, out=np.zeros_like(size), where=is_open) * direction
        across = voltages(potentials)
        supplied = np.einsum("nba,nbc->bac", given, potentials)
        power = supplied + supplied.mT - np.einsum("lba,lbc->bac", links * across, across)
        return np.where((size > _SOLVED * first_size).any(axis=1)[:, None, None], np.nan, power)
