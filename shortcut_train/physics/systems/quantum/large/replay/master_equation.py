"""The master equation with QuTiP's superoperators on all levels, and what is counted along with it.

The unknowns are some matrices and some totals. The matrices are ρ, the first moment of each variance, the tilted state
of each exponential mean, and any further ones that only ride along. The totals have no units.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import qutip
from scipy import sparse
from scipy.sparse import csr_array

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.of_models import ModelGoals, statistics_of
from shortcut_train.physics.control.goals.tallies import Jumps, Tally
from shortcut_train.physics.problem.large_operators import largest_entry
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.quantum.large.replay.baths import CoupledBaths
from shortcut_train.physics.systems.quantum.large.replay.equation import Equation, Rate, along

ENERGY_GAIN = "energy gain"
ENTROPY_FLOW = "entropy flow"


class Passage(NamedTuple):
    """What one pass through the protocol gives."""

    states: list[Array]  # the first matrix at all times
    ends: list[Array]  # all the matrices at the end
    totals: dict[str, float]


class MasterEquation:
    """`protocol` is `clocked`. Each matrix is a column of its stacked columns, as QuTiP has it."""

    def __init__(self, equation: Equation, goals: ModelGoals, protocol: Protocol) -> None:
        self._equation = equation
        self._model = equation.model
        self._protocol = protocol
        self._integrals = goals.quantities.integrals
        self.statistics = statistics_of(goals)
        variances = self.statistics.variances
        # Where the matrix of each tally stands. ρ is the first.
        self.lanes = {name: lane for lane, name in enumerate((*variances, *self.statistics.exponentials), 1)}
        moments = [f"{moment} {name}" for name in variances for moment in ("first", "second")]
        heats = self._model.baths.heat_names
        self._names = [ENERGY_GAIN, ENTROPY_FLOW, *heats, *self._integrals, *self.statistics.means, *moments]

        jumps = equation.local_jumps
        commutators = [_superoperator(qutip.liouvillian, matrix, power=1) for matrix in equation.hamiltonians]
        dissipators = [_summed(qutip.lindblad_dissipator, jump.operators) for jump in jumps]
        self._stacked = csr_array(sparse.vstack([*commutators, *dissipators]))
        self._gains = [_summed(lambda each: qutip.sprepost(each, each.dag()), jump.operators) for jump in jumps]

        self._entries = self._model.levels**2
        trace = np.eye(self._model.levels).ravel()
        self._numbers = np.reshape([trace @ gain for gain in self._gains], (len(jumps), self._entries))
        self._energies = np.array(list(map(_row, equation.hamiltonians)))
        self._observables = {}
        for name, integral in self._integrals.items():
            row = trace if integral.observable is None else _row(integral.observable.matrix)
            self._observables[name] = row / goals.quantities.total_unit(name)

    def passage(self, matrices: Sequence[Array]) -> Passage:
        """The `matrices` at the start are ρ, one for each of the `lanes`, and any further ones."""
        states = [matrices[0]]
        for unknowns in along(self._protocol, self._rate_at, self._unknowns(matrices)):
            ends = self._as_matrices(self._columns(unknowns))
            states.append(ends[0].copy())
        totals = unknowns[-len(self._names) :].real.tolist()
        return Passage(states, list(ends), dict(zip(self._names, totals, strict=True)))

    def motion(self, state: Array, point: Array) -> float:
        """How far a `state` would move in the duration, at the pace that it has at this `point`."""
        rate = self._rate_at(point)(self._unknowns(self.without_tallies(state)))
        return float(np.abs(self._columns(rate)[:, 0]).sum() * self._protocol.duration)

    def without_tallies(self, state: Array) -> list[Array]:
        """The `state`, and 0 in each of the `lanes`."""
        return [state, *[np.zeros_like(state)] * len(self.lanes)]

    # The layout of the unknowns

    def _unknowns(self, matrices: Sequence[Array]) -> Array:
        return np.append(self._as_columns(np.array(matrices)), np.zeros(len(self._names)))

    def _columns(self, unknowns: Array) -> Array:
        return unknowns[: -len(self._names)].reshape(self._entries, -1)

    def _as_columns(self, matrices: Array) -> Array:
        return matrices.mT.reshape(-1, self._entries).T

    def _as_matrices(self, columns: Array) -> Array:
        return columns.T.reshape(-1, self._model.levels, self._model.levels).mT

    # Their rates of change

    def _rate_at(self, values: Array) -> Rate:
        model = self._model
        equation = self._equation
        factors = equation.factors(values)
        rates, given = np.reshape([jump.at(values) for jump in equation.local_jumps], (-1, 2)).T
        energy = model.beta_scale * factors @ self._energies
        betas = [float(contact.beta(values)) for contact in model.baths.contacts]
        coupled = CoupledBaths(equation, values) if model.baths.has_couplings else None
        integrands = {name: float(integral.integrand(values)) for name, integral in self._integrals.items()}
        weights = {name: self._weights(tally, given) for name, tally in self.statistics.tallies.items()}

        def rate(unknowns: Array) -> Array:
            columns = self._columns(unknowns)
            images = (self._stacked @ columns).reshape(-1, columns.size)
            turned = (factors @ images[: len(factors)]).reshape(columns.shape)
            dissipated = (rates @ images[len(factors) :]).reshape(columns.shape)
            flows = rates[:, None] * (self._numbers @ columns)  # the jumps in unit time
            heats = self._local_heats(given * flows[:, 0])
            if coupled:
                by_couplings, their_heats = self._by_couplings(coupled, columns)
                dissipated = dissipated + by_couplings
                heats += their_heats
            totals = {ENERGY_GAIN: energy @ dissipated[:, 0], ENTROPY_FLOW: betas @ heats}
            totals |= dict(zip(model.baths.heat_names, model.beta_scale * heats, strict=True))
            totals |= {name: integrands[name] * row @ columns[:, 0] for name, row in self._observables.items()}
            totals |= self._tallied(weights, flows)
            changes = turned + dissipated + self._tilts(weights, rates, columns)
            return np.append(changes, [totals[name] for name in self._names])

        return rate

    def _weights(self, tally: Tally, given: Array) -> Array:
        """Of each local jump, which has `given` that energy to its bath."""
        weights = np.zeros(len(given))
        for number, jump in enumerate(self._equation.local_jumps):
            if jump.bath is not None:
                weights[number] = tally.weights(Jumps(jump.bath, given[number], jump.direction))
        return weights

    def _local_heats(self, released: Array) -> Array:
        """Each bath's heat current, from the power that each local jump has `released`."""
        heats = np.zeros(len(self._model.baths.contacts), dtype=complex)
        for jump, power in zip(self._equation.local_jumps, released, strict=True):
            if jump.bath is not None:
                heats[jump.bath] -= power
        return heats

    def _by_couplings(self, coupled: CoupledBaths, columns: Array) -> tuple[Array, Array]:
        """What those baths do to the matrices, and each bath's heat current."""
        basis = coupled.basis
        in_the_eigenbasis = basis.conj().T @ self._as_matrices(columns) @ basis
        total = np.zeros_like(in_the_eigenbasis)
        heats = np.zeros(len(self._model.baths.contacts), dtype=complex)
        for bath, dissipator in coupled.dissipators.items():
            change = dissipator(in_the_eigenbasis)
            heats[bath] = coupled.energies @ change[0].diagonal()
            total += change
        return self._as_columns(basis @ total @ basis.conj().T), heats

    def _tallied(self, weights: dict[str, Array], flows: Array) -> dict[str, Any]:
        """The rates of the tallies' totals."""
        totals = {name: weights[name] @ flows[:, 0] for name in self.statistics.means}
        for name in self.statistics.variances:
            weight = weights[name]
            totals[f"first {name}"] = weight @ flows[:, 0]
            totals[f"second {name}"] = weight**2 @ flows[:, 0] + 2 * weight @ flows[:, self.lanes[name]]
        return totals

    def _tilts(self, weights: dict[str, Array], rates: Array, columns: Array) -> Array:
        """What the jumps' weights add to the rates of the tallies' matrices."""
        added = np.zeros_like(columns)
        for name, lane in self.lanes.items():
            is_variance = name in self.statistics.variances
            source = columns[:, 0 if is_variance else lane]
            factors = rates * (weights[name] if is_variance else np.expm1(weights[name]))
            for factor, gain in zip(factors, self._gains, strict=True):
                added[:, lane] += factor * (gain @ source)
        return added


def _row(operator: csr_array) -> Array:
    """Its product with a stacked matrix is Tr[operator × matrix]."""
    return operator.toarray().ravel()


def _superoperator(make: Callable[[qutip.Qobj], qutip.Qobj], matrix: csr_array, power: int) -> csr_array:
    """What QuTiP `make`s of a `matrix`, which enters to that `power`. It would take entries below 1e-14 for zero."""
    size = largest_entry(matrix) or 1.0
    made = make(qutip.Qobj(sparse.csr_matrix(matrix / size)))
    return size**power * csr_array(made.to("csr").data_as("csr_matrix"))


def _summed(make: Callable[[qutip.Qobj], qutip.Qobj], jumps: list[csr_array]) -> csr_array:
    return csr_array(sum(_superoperator(make, jump, power=2) for jump in jumps))
