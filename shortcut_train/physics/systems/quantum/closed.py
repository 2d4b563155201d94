"""A closed quantum system. A step is ρ → UρU†, or ψ → Uψ for each ket of ρ, so a large one needs no superoperator."""

from functools import cached_property

import numpy as np
from scipy.special import jv

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.systems.levels.davies import adjoint
from shortcut_train.physics.systems.quantum.dynamics import DensityMatrices
from shortcut_train.physics.systems.quantum.fixed_jumps import FixedJumps
from shortcut_train.physics.systems.quantum.model import QuantumModel

FEW_LEVELS = 3  # up to which a superoperator is quicker
_EMPTY = 1e-14  # a population that is a rounding error


class ClosedDynamics(DensityMatrices):
    """Kets are rows, (..., rank, levels), with ρ = Σ |ψ⟩⟨ψ|."""

    def __init__(self, model: QuantumModel) -> None:
        super().__init__(model)
        self.general = FixedJumps(model)  # the same equation with superoperators, and no jumps

    def generators(self, controls: Array) -> Array:
        return self.general.generators(controls)

    def resonance(self, controls: Array) -> Array:
        return self.general.resonance(controls)

    def pull_back(self, costate: Array, arguments: Array, durations: Array) -> Array:
        pulled = self.general.pull_back_by_series(costate, arguments, durations)
        return super().pull_back(costate, arguments, durations) if pulled is None else pulled

    @cached_property
    def _centred(self) -> tuple[Array, Array]:
        """The fixed Hamiltonian and each operator less the middle of its spectrum, flattened; and their norms."""
        energies = np.linalg.eigvalsh(self.general.hamiltonians)[:, [0, -1]]
        centred = self.general.hamiltonians - energies.mean(axis=1)[:, None, None] * np.eye(self.levels)
        return centred.reshape(len(centred), -1), np.ptp(energies, axis=1) / 2

    def _angles(self, points: Array, durations: Array) -> tuple[Array, float]:
        """H × time (batch, levels, levels), and a bound on its norm."""
        factors = self.general.factors(points) * durations[:, None]
        operators, norms = self._centred
        return (factors @ operators).reshape(-1, self.levels, self.levels), float((np.abs(factors) @ norms).max())

    def unitaries(self, points: Array, durations: Array) -> Array:
        angles, basis = np.linalg.eigh(self._angles(points, durations)[0])
        return (basis * np.exp(-1j * angles)[:, None]) @ adjoint(basis)

    def turned(self, kets: Array, points: Array, durations: Array) -> Array:
        """Each member of the batch after its step. A duration below 0 runs it backwards."""
        angles, norm = self._angles(points, durations)
        # Chebyshev's series: exp(−iA) = J₀(a) + 2 Σ (−i)ᵏ Jₖ(a) Tₖ(A/a), for any a of at least the norm of A.
        terms = int(norm + 12 * norm ** (1 / 3) + 6)
        # A diagonalisation costs about as much as 8 × levels products with one ket.
        if terms * (1 + kets.shape[1] / 4) > 8 * self.levels:
            return kets @ self.unitaries(points, durations).swapaxes(1, 2)
        factors = jv(np.arange(terms), norm)
        doubled = np.multiply(angles.swapaxes(1, 2), 2 / max(norm, 1e-300), dtype=complex)
        before = kets
        now = kets @ doubled / 2
        total = factors[0] * kets
        for order in range(1, 1 + np.flatnonzero(np.abs(factors) > 1e-17)[-1]):
            total += 2 * (1, -1j, -1, 1j)[order % 4] * factors[order] * now
            before, now = now, now @ doubled - before
        return total

    def kets_of(self, state: Array) -> Array:
        weights, basis = np.linalg.eigh(self.decode(state))
        return (basis * np.sqrt(weights.clip(0))).T[weights > _EMPTY].astype(complex)

    def between(self, kets: Array, bras: Array) -> Array:
        """The state vector of Σ |ket⟩⟨bra|, made Hermitian."""
        product = kets.swapaxes(-1, -2) @ bras.conj()
        plus = product.real + product.imag
        minus = product.real - product.imag
        return (plus + minus.swapaxes(-1, -2)).reshape(*plus.shape[:-2], self.size) / 2

    def advance(self, states: Array, controls: Array, durations: Array) -> Array:
        if self.levels == 2:
            return states @ self.maps(controls, durations)
        if self.levels <= FEW_LEVELS:
            return self.general.advance(states, controls, durations)
        unitaries = self.unitaries(controls, durations)[:, None]
        final = self.encode(unitaries @ self.decode(states) @ adjoint(unitaries))
        return np.concatenate([final, np.zeros((*final.shape[:2], len(self.flows)))], axis=-1)

    def maps(self, controls: Array, durations: Array) -> Array:
        if self.levels > 2:
            return super().maps(controls, durations)
        # A qubit's step is a rotation, so Rodrigues's formula gives it.
        flat = (self.general.factors(controls) * durations[:, None]) @ self.general.parts.reshape(
            len(self.general.parts), -1
        )
        halves = np.sqrt(np.vecdot(flat, flat) / 8)[:, None, None] + 1e-300
        generators = flat.reshape(-1, 4, 4)
        maps = np.zeros((len(flat), self.size, self.width))
        ratios = np.sin(halves) / halves
        maps[..., :4] = np.eye(4) + ratios * np.cos(halves) * generators + ratios**2 / 2 * (generators @ generators)
        return maps

    # The entropy never changes, so it is counted from its value at the start.

    def entropy(self, states: Array) -> Array:
        return np.zeros(states.shape[:-1])

    def entropy_gradient(self, state: Array) -> Array:
        return np.zeros(self.size)

    def entropy_hessian(self, state: Array, basis: Array | None = None) -> Array:
        return np.zeros((self.size if basis is None else len(basis),) * 2)
