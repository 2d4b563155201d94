"""The replay of a closed system, by Schrödinger's equation for its kets on all levels."""

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array
from scipy.sparse.linalg import expm_multiply

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.goals.of_models import ModelGoals, statistics_of
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.quantum.large.replay.equation import Equation, Rate, along
from shortcut_train.physics.systems.quantum.large.replay.followed import Followed

_STATE = ""  # no quantity has this name


def replay_closed(equation: Equation, goals: ModelGoals, protocol: Protocol) -> Followed:
    """`protocol` is `clocked`."""
    model = equation.model
    start = equation.start_kets
    before, after = (equation.energy(point) for point in protocol.outside(equation.problem))
    statistics = statistics_of(goals)
    blocks = {_STATE: start}
    for name, gate in model.gates.items():
        blocks[name] = sparse.eye_array(model.levels, format="csc")[:, gate.levels].toarray()
    for name in statistics.variances:
        blocks[name] = before @ start
    for name, tally in statistics.exponentials.items():
        blocks[name] = _weighted(-tally.stored / 2, before, start)

    populations, ends, totals = _passage(equation, goals, protocol, blocks)
    final = ends[_STATE]
    work = _mean(after, final) - _mean(before, start)
    totals |= {"entropy_production": 0.0, "work": work, "control_work": work, "heat": 0.0}
    for name, gate in model.gates.items():
        overlap = np.trace(gate.unitary.conj().T @ ends[name][gate.levels])
        totals[name] = float(abs(overlap / len(gate.levels)) ** 2)
    for name in statistics.variances:
        totals[name] = float(np.linalg.norm(after @ final - ends[name] - work * final) ** 2)
    shift = (after - before).trace().real / model.levels
    for name, tally in statistics.exponentials.items():
        weighted = _weighted(tally.stored / 2, after, ends[name])
        totals[name] = float(np.linalg.norm(weighted) ** 2 * np.exp(tally.stored * shift))
    return Followed(populations, final, totals, np.zeros(0))


def _passage(
    equation: Equation, goals: ModelGoals, protocol: Protocol, blocks: dict[str, Array]
) -> tuple[Array, dict[str, Array], dict[str, float]]:
    """The populations at all times, the `blocks` of kets at the end, and the integrals. The state's block is first."""
    kets = np.hstack(list(blocks.values()))
    rank = blocks[_STATE].shape[1]
    integrals = goals.quantities.integrals
    observables = [integral.observable and integral.observable.matrix for integral in integrals.values()]
    units = np.array([goals.quantities.total_unit(name) for name in integrals])
    stacked = csr_array(sparse.vstack([_traceless(hamiltonian) for hamiltonian in equation.hamiltonians]))

    def rate_at(values: Array) -> Rate:
        factors = -1j * equation.factors(values)
        integrands = np.array([float(integral.integrand(values)) for integral in integrals.values()]) / units

        def rate(unknowns: Array) -> Array:
            now = unknowns[: kets.size].reshape(kets.shape)
            means = [_mean(observable, now[:, :rank]) for observable in observables]
            return np.append(factors @ (stacked @ now).reshape(len(factors), -1), integrands * means)

        return rate

    populations = [np.sum(np.abs(kets[:, :rank]) ** 2, axis=1)]
    for unknowns in along(protocol, rate_at, np.append(kets, 0 * units)):
        ends = unknowns[: kets.size].reshape(kets.shape)
        populations.append(np.sum(np.abs(ends[:, :rank]) ** 2, axis=1))
    edges = np.cumsum([block.shape[1] for block in blocks.values()])[:-1]
    totals = dict(zip(integrals, (unknowns[kets.size :].real * units).tolist(), strict=True))
    return np.array(populations), dict(zip(blocks, np.hsplit(ends, edges), strict=True)), totals


def _traceless(matrix: csr_array) -> csr_array:
    levels = matrix.shape[0]
    return csr_array(matrix - matrix.trace() / levels * sparse.eye_array(levels))


def _weighted(factor: float, energy: csr_array, kets: Array) -> Array:
    return expm_multiply(factor * _traceless(energy), kets)


def _mean(observable: csr_array | None, kets: Array) -> float:
    return 1.0 if observable is None else float(np.vdot(kets, observable @ kets).real)
