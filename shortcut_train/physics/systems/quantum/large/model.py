"""The physics of a quantum system whose operators are sparse."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.tallies import ENERGY_VARIANCES
from shortcut_train.physics.control.model.scales import ConditionScales
from shortcut_train.physics.problem.known import KnownProblem
from shortcut_train.physics.problem.large_operators import dagger, is_hermitian, tidied
from shortcut_train.physics.problem.parts import MEASURES, Quantity
from shortcut_train.physics.problem.scope import Expression
from shortcut_train.physics.systems.levels.davies import jump_rate
from shortcut_train.physics.systems.quantum.large.measures import Gate, Mean, Measure
from shortcut_train.physics.systems.quantum.large.spectra import MOST_DIAGONALISED, spread_of, squared_norm
from shortcut_train.physics.systems.quantum.large.stated_measures import measure_of
from shortcut_train.physics.systems.quantum.model import QuantumPhysics
from shortcut_train.physics.systems.quantum.statement.statement import Statement

_NO_DAVIES_JUMPS = "a bath with secular = false does not make jumps of a definite energy"
_ONLY_DENSE = (
    "with a `coupling`, it takes at most 16 levels, no gate, ergotropy, entropy or purity, and no heat of a bath that "
    "has a free index"
)


class Channel(NamedTuple):
    """Jump operators that share one rate: those of a collapse term, or of a local bath in one direction."""

    jumps: list[csr_array]
    bath: int | None = None
    direction: int = 1  # 1 for a bath's `jump`, and −1 for its adjoint
    collapse_rate: Expression | None = None


class LargeModel(QuantumPhysics):
    """H = Σ `factors` × `hamiltonians`. An operator is a vector of weights on the `basis`."""

    def __init__(self, problem: KnownProblem) -> None:
        super().__init__(problem)
        self._check_regime()
        self.statement = problem.cached(Statement)
        self.statement.check_dims()
        self.space = self.statement.space
        self.levels = self.statement.levels

    # The Hamiltonian

    @cached_property
    def changing_coefficients(self) -> list[Expression]:
        return [coefficient for coefficient, _ in self.statement.terms if coefficient.controlled]

    @cached_property
    def hamiltonians(self) -> list[csr_array]:
        """The fixed one, each control's operator, and those of the terms that change."""
        statement = self.statement
        fixed_terms = ((coefficient.fixed or 0) * matrix for coefficient, matrix in statement.terms)
        fixed = sum(fixed_terms, statement.fixed_hamiltonian)
        zero = csr_array(fixed.shape)
        of_controls = [statement.control_operators.get(name, zero) for name in self.problem.controls]
        return [tidied(fixed), *of_controls, *(matrix for each, matrix in statement.terms if each.controlled)]

    def factors(self, points: Array) -> Array:
        """(..., hamiltonians), at these `points` (..., p)."""
        ones = np.ones(points.shape[:-1])
        of_terms = [(ones * coefficient(points))[..., None] for coefficient in self.changing_coefficients]
        return np.concatenate([ones[..., None], points[..., : len(self.problem.controls)], *of_terms], axis=-1)

    def sparse_hamiltonian(self, point: Array) -> csr_array:
        return combined(self.factors(point), self.hamiltonians)

    @cached_property
    def dense_hamiltonians(self) -> Array:
        return np.array([matrix.toarray() for matrix in self.hamiltonians])

    def hamiltonian_at(self, points: Array) -> Array:
        """(..., levels, levels). It is only for few levels."""
        return np.tensordot(self.factors(points), self.dense_hamiltonians, axes=1)

    @cached_property
    def linear_operators(self) -> Array | None:
        if any(formula.controlled for formula in self.formulas.physics):
            return None
        return np.eye(len(self.problem.controls), len(self.basis), 1)

    def _physics_formulas(self) -> list[Expression]:
        return [*(coefficient for coefficient, _ in self.statement.terms), *self.baths.formulas]

    def _local_values(self, points: Array) -> dict[str, Array]:
        """Some of the energies that jumps may give to a bath. Below a least one, they are rounding errors."""
        contacts = [contact for contact in self.baths.contacts if "energy" in contact.rate.names]
        if not contacts:
            return {}
        gaps = [np.broadcast_to(contact.gap(points), points.shape[:-1]) for contact in contacts]
        if self.baths.has_couplings:
            levels = np.moveaxis(np.linalg.eigvalsh(self.hamiltonian_at(points)), -1, 0)
            gaps += list(levels[1:] - levels[0])
        return {"energy": np.maximum(np.abs(gaps), 1e-6 / self.beta_scale)}

    # The environment

    @cached_property
    def channels(self) -> list[Channel]:
        channels = []
        for number, jumps in self.statement.jumps.items():
            channels += [Channel(jumps, number), Channel(list(map(dagger, jumps)), number, -1)]
        for jumps, rate in zip(self.statement.collapse, self.baths.collapse_rates, strict=True):
            channels.append(Channel(jumps, collapse_rate=rate))
        return channels

    def released(self, channel: Channel, points: Array) -> Array:
        """(batch,): the energy that its jump gives to the bath, at these `points` (batch, p)."""
        gap = 0.0 if channel.bath is None else self.baths.contacts[channel.bath].gap(points)
        return channel.direction * np.broadcast_to(gap, len(points))

    def rate(self, channel: Channel, points: Array) -> Array:
        """(batch,)."""
        if channel.collapse_rate:
            return np.broadcast_to(channel.collapse_rate(points), len(points))
        return jump_rate(self.baths.contacts[channel.bath or 0], points, self.released(channel, points))

    def changes(self, channel: Channel) -> bool:
        """Whether anything of it differs from one point to another."""
        if channel.collapse_rate:
            return channel.collapse_rate.controlled
        contact = self.baths.contacts[channel.bath or 0]
        return any(formula.controlled for formula in (contact.rate, contact.beta, contact.gap))

    def _are_hermitian(self) -> dict[str, bool]:
        pairs = zip(self.statement.keys.collapse_terms, self.statement.collapse, strict=True)
        return {key: all(map(is_hermitian, jumps)) for key, jumps in pairs}

    @cached_property
    def undefined_quantities(self) -> dict[str, str]:
        undefined = super().undefined_quantities
        if not self.baths.has_couplings:
            return undefined
        is_secular = not any(bath.secular is False for bath in self.problem.baths)
        return dict.fromkeys(ENERGY_VARIANCES, _ONLY_DENSE if is_secular else _NO_DAVIES_JUMPS) | undefined

    # What is read from the state

    def _observable(self, key: str, given: Any) -> Mean | Measure:
        if isinstance(given, Quantity):
            return measure_of(key.rpartition(".")[0], given, self.statement)
        return Mean(self.statement.reader.hermitian(key, given))

    @cached_property
    def means(self) -> list[Mean]:
        return [observable for observable in self.observables.by_key.values() if isinstance(observable, Mean)]

    @cached_property
    def measures(self) -> dict[str, Measure]:
        """By the names of their quantities."""
        return {
            name: self.observables.by_key[f"quantities.{name}.{quantity.sort}"]
            for name, quantity in self.problem.quantities.items()
            if quantity.sort in MEASURES
        }

    @property
    def gates(self) -> dict[str, Gate]:
        return {name: measure for name, measure in self.measures.items() if isinstance(measure, Gate)}

    @cached_property
    def basis(self) -> list[csr_array]:
        return [*self.hamiltonians, *(mean.matrix for mean in self.means)]

    def energy_at(self, points: Array) -> Array:
        """H as an operator, (..., basis)."""
        factors = self.factors(points)
        return np.concatenate([factors, np.zeros((*factors.shape[:-1], len(self.means)))], axis=-1)

    def operator(self, mean: Mean) -> Array:
        return np.eye(len(self.basis))[len(self.hamiltonians) + self.means.index(mean)]

    # Scales

    @cached_property
    def _spreads(self) -> Array:
        return np.array([*map(spread_of, self.hamiltonians), *(np.ptp(mean.extremes) for mean in self.means)])

    def spread(self, operators: Array) -> Array:
        """A bound on the highest eigenvalue of each less its lowest."""
        return np.abs(operators) @ self._spreads

    def _spread_at(self, point: Array) -> float:
        return float(self.spread(self.energy_at(point)))

    def _energy_changes(self, path: Array) -> Array:
        return self.spread(np.diff(self.energy_at(path), axis=0))

    def _stiffness_of_levels(self, controls: Array) -> Array:
        gaps = np.diff(np.linalg.eigvalsh(self.hamiltonian_at(controls))).T
        return np.log1p(self.baths.least_beta(controls) * gaps).sum(axis=0)

    def scales_of(self, observables: list[Mean | Measure], wanted: Array) -> ConditionScales:
        return ConditionScales.of_spectra(wanted, np.array([observable.extremes for observable in observables]))

    def free_energy_change(self, beta: float) -> float:
        if self.levels > MOST_DIAGONALISED:
            return 0.0
        energies = [np.linalg.eigvalsh(self.sparse_hamiltonian(end).toarray()) for end in self.points.ends]
        return float(-np.diff(np.logaddexp.reduce(-beta * np.array(energies), axis=1))[0] / beta)

    def radians(self, points: Array) -> float:
        """Roughly the most radians and decay times of a protocol at these `points`. A series' time grows with them."""
        decay = sum(2 * squared_norm(channel.jumps) * self.rate(channel, points) for channel in self.channels)
        return float((self.spread(self.energy_at(points)) + 4 * decay).max() * self.problem.duration_range[1])


def combined(weights: Array, matrices: Sequence[csr_array]) -> csr_array:
    first, *others = (weight * matrix for weight, matrix in zip(weights, matrices, strict=True))
    return csr_array(sum(others, first))
