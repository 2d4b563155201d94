"""The replay of an open system, by the master equation with QuTiP's superoperators on all levels.

The unknowns are some matrices and some totals. The matrices are ρ, the first moment of each variance, the tilted state
of each exponential mean, and each |i⟩⟨j| of a gate. The totals have no units.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import qutip
import scipy
from scipy import sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, gmres
from scipy.special import entr

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.regimes import run_replay
from shortcut_train.physics.control.goals.of_models import ModelGoals, statistics_of
from shortcut_train.physics.control.goals.tallies import Jumps, Tally
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.quantum.large.replay.baths import CoupledBaths
from shortcut_train.physics.systems.quantum.large.replay.equation import Equation, Rate, along, as_superoperator
from shortcut_train.physics.systems.quantum.large.replay.followed import Followed


def _row(operator: csr_array) -> Array:
    """Its product with a stacked matrix is Tr[operator × matrix]."""
    return operator.toarray().ravel()


class OpenReplay:
    """`protocol` is `clocked`."""

    def __init__(self, equation: Equation, goals: ModelGoals, protocol: Protocol) -> None:
        self._equation = equation
        self._model = model = equation.model
        self._goals = goals
        self._protocol = protocol
        self._statistics = statistics = statistics_of(goals)
        self._entries = model.levels**2
        self._trace = np.eye(model.levels).ravel()
        self._before, self._after = (equation.energy(point).toarray() for point in protocol.outside(equation.problem))
        self._lane = {name: lane for lane, name in enumerate((*statistics.variances, *statistics.exponentials), 1)}
        self._names = [
            "energy gain",
            "entropy flow",
            *model.baths.heat_names,
            *goals.quantities.integrals,
            *statistics.means,
        ]
        self._names += [f"{moment} {name}" for name in statistics.variances for moment in ("first", "second")]
        jumps = equation.local_jumps
        commutators = [as_superoperator(qutip.liouvillian, matrix, 1) for matrix in equation.hamiltonians]
        dissipators = [_summed(qutip.lindblad_dissipator, jump.operators) for jump in jumps]
        self._stacked = csr_array(sparse.vstack([*commutators, *dissipators]))
        self._gains = [_summed(lambda each: qutip.sprepost(each, each.dag()), jump.operators) for jump in jumps]
        self._numbers = np.reshape([self._trace @ gain for gain in self._gains], (len(jumps), self._entries))
        self._energies = np.array(list(map(_row, equation.hamiltonians)))
        self._observables = {
            name: (self._trace if integral.observable is None else _row(integral.observable.matrix))
            / goals.quantities.total_unit(name)
            for name, integral in goals.quantities.integrals.items()
        }

    # The equation

    def _rate_at(self, values: Array) -> Rate:
        model = self._model
        equation = self._equation
        factors = equation.factors(values)
        rates, given = np.reshape([jump.at(values) for jump in equation.local_jumps], (-1, 2)).T
        energy = model.beta_scale * factors @ self._energies
        betas = [float(contact.beta(values)) for contact in model.baths.contacts]
        coupled = CoupledBaths(equation, values) if model.baths.has_couplings else None
        integrals = self._goals.quantities.integrals
        integrands = {name: float(integral.integrand(values)) for name, integral in integrals.items()}
        weights = {name: self._weights(tally, given) for name, tally in self._statistics.tallies.items()}

        def rate(unknowns: Array) -> Array:
            matrices = unknowns[: -len(self._names)].reshape(self._entries, -1)
            each = (self._stacked @ matrices).reshape(-1, matrices.size)
            dissipated = (rates @ each[len(factors) :]).reshape(matrices.shape)
            flows = rates[:, None] * (self._numbers @ matrices)  # the jumps in unit time
            heats = np.zeros(len(betas), dtype=complex)
            for jump, heat in zip(equation.local_jumps, -given * flows[:, 0], strict=True):
                if jump.bath is not None:
                    heats[jump.bath] += heat
            if coupled:
                dissipated = dissipated + self._by_couplings(coupled, matrices, heats)
            totals = {"energy gain": energy @ dissipated[:, 0], "entropy flow": betas @ heats}
            totals |= dict(zip(model.baths.heat_names, model.beta_scale * heats, strict=True))
            totals |= {name: integrands[name] * row @ matrices[:, 0] for name, row in self._observables.items()}
            changes = (factors @ each[: len(factors)]).reshape(matrices.shape) + dissipated
            totals |= self._count(weights, rates, flows, matrices, changes)
            return np.append(changes, [totals[name] for name in self._names])

        return rate

    def _weights(self, tally: Tally, given: Array) -> Array:
        pairs = zip(self._equation.local_jumps, given, strict=True)
        return np.array(
            [0.0 if jump.bath is None else tally.weights(Jumps(jump.bath, w, jump.direction)) for jump, w in pairs]
        )

    def _by_couplings(self, coupled: CoupledBaths, matrices: Array, heats: Array) -> Array:
        """What those baths do to the `matrices`. Their `heats` are filled in."""
        basis = coupled.basis
        turned = basis.conj().T @ matrices.T.reshape(-1, *basis.shape).mT @ basis
        total = np.zeros_like(turned)
        for bath, dissipator in coupled.dissipators.items():
            change = dissipator(turned)
            heats[bath] += coupled.energies @ change[0].diagonal()
            total += change
        return (basis @ total @ basis.conj().T).mT.reshape(-1, self._entries).T

    def _count(
        self, weights: dict[str, Array], rates: Array, flows: Array, matrices: Array, changes: Array
    ) -> dict[str, Any]:
        """The rates of the tallies' totals. What they add to their matrices is added to the `changes`."""
        totals = {name: weights[name] @ flows[:, 0] for name in self._statistics.means}
        for name, lane in self._lane.items():
            weight = weights[name]
            is_variance = name in self._statistics.variances
            source = matrices[:, 0 if is_variance else lane]
            for factor, gain in zip(rates * (weight if is_variance else np.expm1(weight)), self._gains, strict=True):
                changes[:, lane] += factor * (gain @ source)
            if is_variance:
                totals[f"first {name}"] = weight @ flows[:, 0]
                totals[f"second {name}"] = weight**2 @ flows[:, 0] + 2 * weight @ flows[:, lane]
        return totals

    def _run(self, matrices: Sequence[Array]) -> tuple[list[Array], list[Array], dict[str, float]]:
        """ρ at all times, all the `matrices` at the end, and the totals."""
        shape = matrices[0].shape
        unknowns = np.append(np.transpose([matrix.T.ravel() for matrix in matrices]), np.zeros(len(self._names)))
        states = [matrices[0]]
        for unknowns in along(self._protocol, self._rate_at, unknowns):  # noqa: B020
            ends = unknowns[: -len(self._names)].reshape(self._entries, -1).T.reshape(-1, *shape).mT
            states.append(ends[0].copy())
        return states, list(ends), dict(zip(self._names, unknowns[-len(self._names) :].real.tolist(), strict=True))

    # The quantities

    def followed(self) -> Followed:
        model = self._model
        start = self._equation.start_kets @ self._equation.start_kets.conj().T
        states, ends, found = self._run(
            [start, *run_replay(model.problem, _FirstMatrices(self), start), *self._gate_basis()]
        )
        final = states[-1]
        heats = np.array([found[name] for name in model.baths.heat_names]) / model.beta_scale
        change = float(np.trace(self._after @ final - self._before @ start).real)
        control_work = change - found["energy gain"] / model.beta_scale
        work = control_work if model.baths.has_collapse else change - float(heats.sum())
        produced = (_entropy(final) - _entropy(start) - found["entropy flow"]) * model.produces_entropy
        totals = {"entropy_production": produced, "work": work, "control_work": control_work, "heat": change - work}
        totals |= dict(zip(model.baths.heat_names, heats.tolist(), strict=True))
        unit = self._goals.quantities.total_unit
        totals |= {name: found[name] * unit(name) for name in (*self._observables, *self._statistics.means)}
        totals |= self._fidelities(ends[1 + len(self._lane) :])
        for name in self._statistics.variances:
            variance = run_replay(model.problem, _Variance(self, name), (start, ends, found))
            totals[name] = max(variance, 0) * unit(name)
        for name, tally in self._statistics.exponentials.items():
            shift = np.trace(self._after - self._before).real / model.levels
            mean = np.trace(_exponential(tally.stored, self._after) @ ends[self._lane[name]]).real
            totals[name] = float(mean * np.exp(tally.stored * shift))
        populations, basis = np.linalg.eigh(final)
        return Followed(np.array(states), basis * np.sqrt(populations.clip(0)), totals, heats, self._unsettled(start))

    def _unsettled(self, start: Array) -> float:
        """The fast path has found the steady states that are no Gibbs states, so they are checked here."""
        kets = self._equation.target_kets
        states = {"initial": start, "final": start if kets is None else kets @ kets.conj().T}
        motions = [0.0]
        for end, point in self._model.points.steady_ends.items():
            matrices = np.column_stack([states[end].T.ravel(), np.zeros((self._entries, len(self._lane)))])
            rate = self._rate_at(point)(np.append(matrices, np.zeros(len(self._names))))
            motions.append(np.abs(rate[: matrices.size].reshape(matrices.shape)[:, 0]).sum() * self._protocol.duration)
        return float(max(motions))

    def _gate_basis(self) -> list[Array]:
        unit = np.eye(self._model.levels)
        gates = self._model.gates.values()
        return [np.outer(unit[row], unit[column]) for gate in gates for row in gate.levels for column in gate.levels]

    def _fidelities(self, images: list[Array]) -> dict[str, float]:
        fidelities = {}
        remaining = iter(images)
        for name, gate in self._model.gates.items():
            pairs = itertools.product(gate.unitary.T, repeat=2)
            within = np.ix_(gate.levels, gate.levels)
            total = sum(left.conj() @ next(remaining)[within] @ right for left, right in pairs)
            fidelities[name] = float(np.real(total)) / len(gate.levels) ** 2
        return fidelities


class _FirstMatrices(NamedTuple):
    """The matrices of the tallies at the start."""

    replay: OpenReplay

    def between_two_ends(self, start: Array) -> list[Array]:
        statistics = self.replay._statistics
        energy = _traceless(self.replay._before)
        moments = [-tally.stored * (energy @ start + start @ energy) / 2 for tally in statistics.variances.values()]
        halves = [_exponential(-tally.stored / 2, energy) for tally in statistics.exponentials.values()]
        return [*moments, *(half @ start @ half for half in halves)]

    def of_a_cycle(self, start: Array) -> list[Array]:
        return [0 * start] * len(self.replay._lane)


class _Variance(NamedTuple):
    """Of one tally, from the start, the matrices at the end and the totals."""

    replay: OpenReplay
    name: str

    def between_two_ends(self, given: tuple[Array, list[Array], dict[str, float]]) -> float:
        """The tally also has the energy at the end, less that at the start."""
        start, ends, totals = given
        replay = self.replay
        stored = replay._statistics.variances[self.name].stored
        before, after = (stored * _traceless(energy) for energy in (replay._before, replay._after))
        first = ends[replay._lane[self.name]]
        at_the_ends = np.trace(before @ before @ start + 2 * after @ first + after @ after @ ends[0]).real
        return float(totals[f"second {self.name}"] + at_the_ends - np.trace(first + after @ ends[0]).real ** 2)

    def of_a_cycle(self, given: tuple[Array, list[Array], dict[str, float]]) -> float:
        """The second derivative of the logarithm of the tilted period's leading eigenvalue, by perturbation theory."""
        start, ends, totals = given
        lane = self.replay._lane[self.name]
        mean = totals[f"first {self.name}"]

        def period(state: Array, first: Array) -> tuple[list[Array], list[Array], dict[str, float]]:
            matrices = [state, *[0 * start] * len(self.replay._lane)]
            matrices[lane] = first.reshape(start.shape)
            return self.replay._run(matrices)

        def settling(first: Array) -> Array:
            return (
                first - period(0 * start, first)[1][lane].ravel() + np.trace(first.reshape(start.shape)) * start.ravel()
            )

        operator = LinearOperator((start.size,) * 2, settling, dtype=complex)
        first = gmres(operator, (ends[lane] - mean * start).ravel(), rtol=1e-9, atol=1e-12, restart=120, maxiter=1)[0]
        return period(start, first)[2][f"second {self.name}"] - mean**2


def _summed(make: Callable[[qutip.Qobj], qutip.Qobj], jumps: list[csr_array]) -> csr_array:
    return csr_array(sum(as_superoperator(make, jump, 2) for jump in jumps))


def _traceless(energy: Array) -> Array:
    return energy - np.trace(energy) / len(energy) * np.eye(len(energy))


def _exponential(factor: float, energy: Array) -> Array:
    return scipy.linalg.expm(factor * _traceless(energy))


def _entropy(state: Array) -> float:
    return float(entr(np.linalg.eigvalsh(state).clip(0)).sum())
