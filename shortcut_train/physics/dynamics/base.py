"""What every known model provides: an exact step, linear in a real state vector."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problems.model import Model

HEAT, ENTROPY_FLOW = -2, -1  # the two entries that a step appends to the state


def flow_count(problem: Model) -> int:
    return 2 + len(problem.baths) if problem.cyclic and len(problem.baths) > 1 else 2


class Dynamics(ABC):
    """States are real vectors of `size` entries, in coordinates of the subclass's choosing."""

    size: int
    flows = 2  # a cycle's dynamics with several baths put the heat of each before those two

    @abstractmethod
    def advance(self, states: Array, controls: Array, durations: Array) -> Array:
        """Hold `controls` (batch, controls) for `durations` (batch,), from `states` (batch, k, size).

        Returns (batch, k, size + 2): the new state, the heat Q, and the entropy flow Σ_b β_b Q_b.
        """

    def generators(self, controls: Array) -> Array:
        """G (batch, size, size + 2), with which the state and its flows change at the rate state @ G.

        Ramps need it, unless `advance` takes them itself.
        """
        raise NotImplementedError

    def maps(self, controls: Array, durations: Array) -> Array:
        """`advance` as matrices (batch, size, size + 2) that act on rows."""
        return self.advance(np.eye(self.size)[None].repeat(len(controls), axis=0), controls, durations)

    @abstractmethod
    def encode(self, matrix: Array) -> Array:
        """The state vector of a density matrix."""

    @abstractmethod
    def decode(self, states: Array) -> Array:
        """Density matrices (..., levels, levels) of state vectors (..., size)."""

    @abstractmethod
    def eigenvalues(self, states: Array) -> Array:
        """Those of `decode(states)`, (..., levels)."""

    def evolve(self, start: Array, controls: Array, durations: Array) -> Array:
        """Run protocols (batch, steps, controls) from one state. Returns (batch, size + 2), flows summed."""
        episodes = len(controls)
        totals = np.zeros((episodes, self.size + 2))
        totals[:, :HEAT] = start
        for step, duration in enumerate(durations):
            after = self.advance(totals[:, None, :HEAT], controls[:, step], np.full(episodes, duration))[:, 0]
            after[:, HEAT:] += totals[:, HEAT:]
            totals = after
        return totals

    def entropy(self, states: Array) -> Array:
        """−Tr ρ ln ρ, with 0 ln 0 = 0."""
        weights = self.eigenvalues(states)
        return -np.vecdot(weights, np.log(np.maximum(weights, 1e-300)))

    def entropy_gradient(self, state: Array) -> Array:
        weights, basis = np.linalg.eigh(self.decode(state))
        return self.observable(-(basis * np.log(np.maximum(weights, 1e-17))) @ basis.conj().T)

    def entropy_hessian(self, state: Array, basis: Array | None = None) -> Array:
        """By the amplitudes of the states in `basis`, which only `Populations` are ever given."""
        weights, axes = np.linalg.eigh(self.decode(state))
        weights = np.maximum(weights, 1e-17)
        apart, mean = weights[:, None] - weights, (weights[:, None] + weights) / 2
        slopes = np.divide(np.log(weights[:, None] / weights), apart, out=1 / mean, where=np.abs(apart) > 1e-6 * mean)
        changes = (axes.conj().T @ self._basis.reshape(self.size, *axes.shape) @ axes).reshape(self.size, -1)
        return -((changes * slopes.ravel()) @ changes.conj().T).real

    def trace_norm(self, differences: Array) -> Array:
        """Tr|ρ − σ|, with no factor ½."""
        return np.abs(self.eigenvalues(differences)).sum(axis=-1)

    def observable(self, operator: Array) -> Array:
        """The vector whose product with a state is Tr[operator ρ]."""
        return (self._basis @ operator.T.ravel()).real

    @cached_property
    def _basis(self) -> Array:
        return self.decode(np.eye(self.size)).reshape(self.size, -1)


class Populations(Dynamics):
    """The state is a list of probabilities."""

    def eigenvalues(self, states: Array) -> Array:
        return states

    def entropy_gradient(self, state: Array) -> Array:
        return -np.log(np.maximum(np.abs(state), 1e-17))

    def entropy_hessian(self, state: Array, basis: Array | None = None) -> Array:
        curvatures = -1 / np.maximum(np.abs(state), 1e-17)
        return np.diag(curvatures) if basis is None else curvatures * basis @ basis.T


def compose(first: Array, second: Array) -> Array:
    """The maps (..., size, size + 2) of one step and then another."""
    size = second.shape[-2]
    both = first[..., :size] @ second
    both[..., size:] += first[..., size:]
    return both


def apply_maps(start: Array, maps: Array) -> Array:
    """The state with its flows so far, before the first of `maps` and after each: (steps + 1, size + 2)."""
    path, size = np.zeros((len(maps) + 1, maps.shape[-1])), len(start)
    path[0, :size] = start
    for before, matrix, after in zip(path[:, :size], maps, path[1:], strict=False):
        before.dot(matrix, out=after)
    path[:, size:] = path[:, size:].cumsum(axis=0)
    return path
