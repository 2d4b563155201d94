"""The first and second moments of linear stochastic equations, which obey closed linear equations.

Let w = (1, L⁻¹(z − μ)), where μ and LLᵀ are the mean and the covariance of a reference state, so that w has no units.
With dw = Aw dt + √D dW, the matrix M = ⟨wwᵀ⟩ obeys

    Ṁ = AM + MAᵀ + D M₀₀,    M₀₀ = 1.

M takes the place of a density matrix, and a quadratic form F that of an operator: its mean is Tr FM.
"""

import functools
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads its larger parts on first use

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.counting import plain_flows
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.numerics.dynamics import Dynamics
from shortcut_train.physics.numerics.exponential import propagate, propagate_by, propagate_stiff
from shortcut_train.physics.numerics.flows import FORCE_WORK, Flows, total_of
from shortcut_train.physics.systems.phase_space.linear import Gaussian, LinearTerms
from shortcut_train.physics.systems.phase_space.model import PhaseSpaceModel

RUNAWAY = 1e40  # moments are cut off here, so that an unstable protocol has a huge cost and not an undefined one
_NUMBERS_AT_ONCE = 50_000  # larger arrays leave the cache
_LEARNING_ERROR = 1e-7  # of a step
_STIFF = 1e3  # the entry of a step's generator from which plain scaling and squaring loses three digits
_MOST_BY_SERIES = 12.0  # the norm of a step's generator up to which Taylor's series beats scaling and squaring


@functools.cache
def _packing(rows: int) -> Array:
    """(size, rows²): an orthonormal basis of the symmetric matrices, with M₀₀ first."""
    first, second = np.triu_indices(rows)
    basis = np.zeros((len(first), rows, rows))
    for pair in ((first, second), (second, first)):
        basis[np.arange(len(first)), *pair] = np.where(first == second, 1, 0.5**0.5)
    return basis.reshape(len(first), -1)


@functools.cache
def _lyapunov(rows: int) -> Any:
    """The matrix (size², rows²) that takes the entries of A to those of the map M ↦ AM + MAᵀ."""
    basis = _packing(rows).reshape(-1, rows, rows)
    matrix = 2 * np.einsum("uik,vjk->uvij", basis, basis).reshape(len(basis) ** 2, -1)
    return matrix if rows <= 5 else scipy.sparse.csr_array(matrix)


class Whitened(NamedTuple):
    """The equations in w, each (batch, rows, rows). In Itô's sense, the heat is dQ = w·Rw dt + Σ (b_i·w) √D_i dW_i."""

    drift: Array  # A
    diffusion: Array  # D
    heat: Array  # R
    heat_kicks: Array  # the matrix that takes w to the covariance of dw and dQ, over dt
    heat_noise: Array  # the form of the variance of dQ, over dt


class Moments(Dynamics):
    def __init__(self, model: PhaseSpaceModel, goals: ModelGoals, reference: Gaussian) -> None:
        self._model = model
        self._quantities = goals.quantities
        self.reference = reference
        self.rows = 1 + len(reference.mean)
        self._packing = _packing(self.rows)
        self._exponentials = [total_of(name) for name in goals.quantities.exponentials]  # which exponentials.py fills
        self.flows = Flows(model.baths.separate_heats, (*self._exponentials, *plain_flows(goals)))
        self.size = len(self._packing)
        self._root = scipy.linalg.block_diag(1, reference.root)  # ẑ = root w
        self._inverse = scipy.linalg.solve_triangular(self._root, np.eye(self.rows), lower=True)
        self._of_drift = np.kron(self._inverse[:, 1:], self._root.T)
        self._of_form = self._packing @ np.kron(self._root.T, self._root.T)
        self._of_noise = self._packing @ np.einsum("ik,jk->ijk", *[self._inverse[:, 1:]] * 2).reshape(self.rows**2, -1)
        self._units = [self._quantities.total_unit(name) for name in self._quantities.integrals]

    def matrix_of(self, state: Gaussian) -> Array:
        first = self._inverse @ np.append(1, state.mean - self.reference.mean)
        root = self._inverse[:, 1:] @ state.root
        return np.outer(first, first) + root @ root.T

    def operator_of(self, form: Array) -> Array:
        """(..., rows, rows), from a form (rows, rows, ...) about the reference's mean."""
        return self._root.T @ np.moveaxis(form, (0, 1), (-2, -1)) @ self._root

    def means_and_spreads(self, matrices: Array) -> tuple[Array, Array]:
        """Of each variable, (..., variables)."""
        moments = self._root @ matrices @ self._root.T
        means = moments[..., 0, 1:]
        return self.reference.mean + means, np.sqrt((moments.diagonal(0, -2, -1)[..., 1:] - means**2).clip(0))

    def vectors_of(self, forms: Array) -> Array:
        """(..., size), from the symmetric part of `forms` (..., rows, rows)."""
        return forms.reshape(*forms.shape[:-2], -1) @ self._packing.T

    def equations(self, points: Array) -> Whitened:
        terms = self._model.linear_terms(points, self.reference.mean)
        whitening = self._inverse[:, 1:]
        drift, kicks = (np.moveaxis(rows, -1, 0) @ self._root for rows in (terms.drift, terms.heat_slopes))
        diffusion = terms.diffusion.T[..., None]
        heat = self.operator_of(terms.heats.sum(axis=0))
        return Whitened(
            whitening @ drift,
            whitening @ (diffusion * whitening.T),
            (heat + heat.mT) / 2,
            whitening @ (diffusion * kicks),
            kicks.mT @ (diffusion * kicks),
        )

    def _rates(self, points: Array, lengths: Array | float = 1.0) -> tuple[Array, Array, Array]:
        """Over `lengths`, with the batch last: the generator (size, size), the flows (flows, size), and a norm."""
        return self._rates_of(self._model.linear_terms(points, self.reference.mean), points, lengths)

    def _rates_of(self, terms: LinearTerms, points: Array, lengths: Array | float) -> tuple[Array, Array, Array]:
        model = self._model
        origin = self.reference.mean
        batch = len(points)
        drift = self._of_drift @ (lengths * terms.drift.reshape(-1, batch))
        generators = (_lyapunov(self.rows) @ drift).reshape(self.size, self.size, batch)
        generators[:, 0] += self._of_noise @ (lengths * terms.diffusion)
        further = [np.zeros((self.size, batch))] * len(self._exponentials)
        for integral, unit in zip(self._quantities.integrals.values(), self._units, strict=True):
            vector = self.trace[:, None]
            if integral.observable is not None:
                vector = self._of_form @ model.form_of(integral.observable, points, origin).reshape(-1, batch)
            further.append(vector * np.broadcast_to(integral.integrand(points), batch) / unit)
        if FORCE_WORK in self.flows.further:
            further.append(model.beta_scale * self._of_form @ terms.force_power.reshape(-1, batch))
        flows = np.stack([*further, *self._heat_flows(terms.heats, terms.betas)])
        flows *= lengths
        # The first column of A is left out: it feeds each order of the moments from the one below, and no further.
        return generators, flows, 2 * np.abs(drift.reshape(self.rows, self.rows, batch)[1:, 1:]).sum(axis=0).max(axis=0)

    def _heat_flows(self, forms: Array, betas: Array) -> list[Array]:
        """The flows that follow the `further` ones, each (size, batch), from the form of each bath's heat."""
        heats = self._of_form @ forms.reshape(-1, self.rows**2, forms.shape[-1])
        return [*heats[: len(self.flows.bath_heats)], heats.sum(axis=0), np.einsum("hb,hub->ub", betas, heats)]

    def generators(self, controls: Array) -> Array:
        return np.concatenate(self._rates(controls)[:2]).T.copy()

    def advance(self, states: Array, controls: Array, durations: Array) -> Array:
        return stepped(states, self.generators(controls) * durations[:, None, None])

    def evolve(self, start: Array, controls: Array, durations: Array) -> Array:
        """With the batch last, where NumPy is several times as fast on small matrices."""
        batch, steps, _ = controls.shape
        stride = max(1, _NUMBERS_AT_ONCE // (len(controls) * self.size**2))
        points = controls.swapaxes(0, 1)
        lengths = np.broadcast_to(durations, (batch, steps)).T
        state = np.tile(start[:, None], batch)
        totals = np.zeros((len(self.flows), batch))
        for first in range(0, steps, stride):
            some = slice(first, first + stride)
            rates = self._rates(points[some].reshape(-1, points.shape[-1]), lengths[some].ravel())
            by_step = (np.moveaxis(rate.reshape(*rate.shape[:-1], -1, batch), -2, 0) for rate in rates)
            with np.errstate(all="ignore"):
                for generator, flows, norms in zip(*by_step, strict=True):
                    state, mean = _propagated(generator, state, float(norms.max()))
                    totals += np.einsum("fub,ub->fb", flows, mean)
        return cut_off(np.vstack([state, totals]).T)

    def encode(self, matrix: Array) -> Array:
        return self._packing @ matrix.ravel()

    def decode(self, states: Array) -> Array:
        return (states @ self._packing).reshape(*states.shape[:-1], self.rows, self.rows)

    def eigenvalues(self, states: Array) -> Array:
        return np.linalg.eigvalsh(self.decode(cut_off(states)))

    def admissible(self, states: Array) -> Array:
        return self.eigenvalues(states[..., : self.size])[..., 0] > 0

    @cached_property
    def trace(self) -> Array:
        return np.eye(self.size)[0]

    # The entropy is a function of ℓ = ½ ln det M, since det M is the determinant of the covariance.

    def _of_volume(self, volume: Array) -> tuple[Array, Any, Any]:
        """The entropy but for a constant, and its first two derivatives by ℓ."""
        return volume, 1.0, 0.0

    def _volume(self, states: Array) -> Array:
        return np.linalg.slogdet(self.decode(cut_off(states)))[1].clip(-np.log(RUNAWAY)) / 2

    def entropy(self, states: Array) -> Array:
        return self._of_volume(self._volume(states))[0]

    def _inverse_of(self, state: Array) -> Array:
        return np.linalg.pinv(self.decode(cut_off(state)), rcond=1e-30, hermitian=True)

    def entropy_gradient(self, state: Array) -> Array:
        return self._of_volume(self._volume(state))[1] * self.encode(self._inverse_of(state)) / 2

    def entropy_hessian(self, state: Array, basis: Array | None = None) -> Array:
        _, slope, curvature = self._of_volume(self._volume(state))
        inverse = self._inverse_of(state)
        by_state = self.encode(inverse) / 2
        hessian = curvature * np.outer(by_state, by_state)
        hessian -= slope / 2 * self._packing @ np.kron(inverse, inverse) @ self._packing.T
        return hessian if basis is None else basis @ hessian @ basis.T


class QuantumMoments(Moments):
    """Of one mode, whose entropy is (ν + ½) ln(ν + ½) − (ν − ½) ln(ν − ½), with ν² the covariance's determinant."""

    def _of_volume(self, volume: Array) -> tuple[Array, Any, Any]:
        occupation = np.maximum(np.exp(volume) * np.prod(self.reference.root.diagonal()) - 0.5, 1e-17)
        nu = occupation + 0.5
        logarithm = np.log1p(1 / occupation)
        entropy = np.log1p(occupation) + occupation * logarithm
        return entropy, nu * logarithm, nu * logarithm - nu**2 / (occupation * (occupation + 1))


@np.errstate(all="ignore")
def stepped(states: Array, rates: Array) -> Array:
    """As `Dynamics.advance`, from the generators times the steps' durations."""
    size = states.shape[-1]
    final, mean = _exactly_propagated(rates[..., :size].swapaxes(1, 2), states.swapaxes(1, 2))
    return cut_off(np.concatenate([final.swapaxes(1, 2), mean.swapaxes(1, 2) @ rates[..., size:]], -1))


def _exactly_propagated(generators: Array, vectors: Array) -> tuple[Array, Array]:
    """Far from the reference state, as in wide bounds, a generator's entries are many decades apart."""
    if np.abs(generators).max(initial=0) <= _STIFF:
        return propagate(generators, vectors)
    final, mean = propagate_stiff(generators)
    return final @ vectors, mean @ vectors


def _propagated(generators: Array, states: Array, norm: float) -> tuple[Array, Array]:
    """The final states and their time averages, with the batch last."""
    if norm <= _MOST_BY_SERIES:
        return propagate_by(
            functools.partial(np.einsum, "uvb,vb->ub", generators), states, max(norm, 0.01), _LEARNING_ERROR
        )
    final, mean = _exactly_propagated(np.moveaxis(generators, -1, 0), states.T[..., None])
    return final[..., 0].T, mean[..., 0].T


def cut_off(values: Array) -> Array:
    if np.abs(values).max(initial=0) <= RUNAWAY:
        return values
    return np.nan_to_num(values, nan=RUNAWAY).clip(-RUNAWAY, RUNAWAY)
