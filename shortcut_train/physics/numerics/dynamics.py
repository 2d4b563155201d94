"""What every known model provides: an exact step, linear in a real state vector."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.numerics.flows import Flows


class Dynamics(ABC):
    """States are real vectors of `size` entries, in coordinates of the subclass's choosing."""

    size: int
    flows = Flows()
    resolution: tuple[int, ...] = ()  # of a grid in space and time, if there is one

    @property
    def width(self) -> int:
        """The entries of a state together with its flows."""
        return self.size + len(self.flows)

    @property
    def base(self) -> "Dynamics":
        """The dynamics of the physical state alone. Where a state holds more, the physical state comes first."""
        return self

    def with_moments(self, state: Array, energy: Array) -> Array:
        """An encoded state at the start of a protocol, where the Hamiltonian or the potential is `energy`."""
        return state

    def reopened(self, states: Array, anywhere: Array, *, transposed: bool = False) -> Array:
        """The linear map from the end of a cycle's period to the start of the next. `anywhere` is any fixed state."""
        return states

    @abstractmethod
    def advance(self, states: Array, controls: Array, durations: Array) -> Array:
        """Hold `controls` (batch, controls) for `durations` (batch,), from `states` (batch, k, size).

        Returns (batch, k, width): the new state and the flows of this step.
        """

    def generators(self, controls: Array) -> Array:
        """G (batch, size, width), with which the state and its flows change at the rate state @ G.

        Ramps need it, unless `advance` takes them itself.
        """
        raise NotImplementedError

    def resonance(self, controls: Array) -> Array:
        """The sum of all decay rates (batch,). Along a line of `controls`, it peaks at values that are worth trying."""
        return -np.einsum("bii->b", self.generators(controls)[..., : self.size])

    def pull_back(self, costate: Array, arguments: Array, durations: Array) -> Array:
        """The adjoint of `advance`: from a costate (..., width) after the step to that before it, (batch, size)."""
        return np.matvec(self.maps(arguments, durations), costate)

    def mixes(self, arguments: Array) -> bool:
        """False if steps with these arguments are known to leave the state as it is."""
        return True

    def admissible(self, states: Array) -> Array | bool:
        """False for the fixed point of an unstable cycle, which is no physical state."""
        return True

    def maps(self, controls: Array, durations: Array) -> Array:
        """`advance` as matrices (batch, size, width) that act on rows."""
        return self.advance(np.eye(self.size)[None].repeat(len(controls), axis=0), controls, durations)

    @abstractmethod
    def encode(self, matrix: Array) -> Array:
        """The state vector of a density matrix."""

    @abstractmethod
    def decode(self, states: Array) -> Array:
        """Density matrices (..., levels, levels) of state vectors (..., size)."""

    @abstractmethod
    def eigenvalues(self, states: Array) -> Array:
        """The eigenvalues (..., levels) of the density matrices of `states` (..., size)."""

    def evolve(self, start: Array, controls: Array, durations: Array) -> Array:
        """Run protocols (batch, steps, controls) from one state. Returns (batch, width), flows summed.

        `durations` are (steps,), or (batch, steps).
        """
        totals = self.without_flows(start, len(controls))
        for step, duration in enumerate(durations.T):
            totals = self.step(totals, controls[:, step], duration)
        return totals

    def without_flows(self, start: Array, episodes: int) -> Array:
        """Copies (episodes, width) of a state through which nothing has flowed yet."""
        return np.tile(np.append(start, np.zeros(len(self.flows))), (episodes, 1))

    def step(self, states: Array, controls: Array, duration: Array | float) -> Array:
        """`advance` for `states` (batch, width), whose flows so far are added."""
        after = self.advance(states[:, None, : self.size], controls, np.full(len(states), duration))[:, 0]
        after[:, self.size :] += states[:, self.size :]
        return after

    def entropy(self, states: Array) -> Array:
        """The von Neumann entropy S = −Tr ρ ln ρ of `states` (..., size), in k_B, with 0 ln 0 = 0."""
        populations = self.eigenvalues(states)
        return -np.vecdot(populations, np.log(np.maximum(populations, 1e-300)))

    def entropy_gradient(self, state: Array) -> Array:
        """The gradient (size,) of S by the state's entries, for changes that keep the trace: the observable −ln ρ."""
        populations, eigenvectors = np.linalg.eigh(self.decode(state))
        logarithms = np.log(np.maximum(populations, 1e-17))
        return self.observable(-(eigenvectors * logarithms) @ eigenvectors.conj().T)

    def entropy_hessian(self, state: Array, basis: Array | None = None) -> Array:
        """The Hessian of S by the state's entries, or else by the amplitudes of the states in `basis` (k, size).

        In the eigenbasis of ρ, d²S = −Σ_ij |dρ_ij|² (ln p_i − ln p_j)/(p_i − p_j).
        """
        populations, eigenvectors = np.linalg.eigh(self.decode(state))
        populations = np.maximum(populations, 1e-17)
        gaps = populations[:, None] - populations
        means = (populations[:, None] + populations) / 2
        log_ratios = np.log(populations[:, None] / populations)
        divided_differences = np.divide(log_ratios, gaps, out=1 / means, where=np.abs(gaps) > 1e-6 * means)
        matrices = self._basis.reshape(self.size, *eigenvectors.shape) if basis is None else self.decode(basis)
        changes = (eigenvectors.conj().T @ matrices @ eigenvectors).reshape(len(matrices), -1)
        return -((changes * divided_differences.ravel()) @ changes.conj().T).real

    def trace_norm(self, differences: Array) -> Array:
        """Tr|ρ − σ|, with no factor ½."""
        return np.abs(self.eigenvalues(differences)).sum(axis=-1)

    def observable(self, operator: Array) -> Array:
        """The vector whose product with a state is Tr[operator ρ]."""
        return (self._basis @ operator.T.ravel()).real

    @cached_property
    def trace(self) -> Array:
        """The vector whose product with a state is its trace."""
        return np.trace(self.decode(np.eye(self.size)), axis1=1, axis2=2).real

    @cached_property
    def _basis(self) -> Array:
        """The flattened matrix that each entry of a state stands for: (size, levels²)."""
        return self.decode(np.eye(self.size)).reshape(self.size, -1)


class VectorStates:
    """For a `Dynamics` whose system gives its states and operators as vectors already, so that none is converted."""

    def encode(self, matrix: Array) -> Array:
        return matrix

    def decode(self, states: Array) -> Array:
        return states

    def observable(self, operator: Array) -> Array:
        return operator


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
    """The maps (..., size, width) of one step and then another."""
    size = second.shape[-2]
    both = first[..., :size] @ second
    both[..., size:] += first[..., size:]
    return both


def apply_maps(start: Array, maps: Array) -> Array:
    """The state with its flows so far, before the first of `maps` and after each: (steps + 1, width)."""
    path = np.zeros((len(maps) + 1, maps.shape[-1]))
    size = len(start)
    path[0, :size] = start
    for before, matrix, after in zip(path[:, :size], maps, path[1:], strict=False):
        before.dot(matrix, out=after)
    path[:, size:] = path[:, size:].cumsum(axis=0)
    return path
