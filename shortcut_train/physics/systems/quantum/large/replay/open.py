"""The replay of an open system: its quantities, from one pass of its master equation."""

import itertools
from collections.abc import Sequence
from typing import cast

import numpy as np
from scipy.special import entr

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.regimes import run_replay
from shortcut_train.physics.control.goals.of_models import ModelGoals
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.quantum.large.model import LargeModel
from shortcut_train.physics.systems.quantum.large.replay.equation import Equation
from shortcut_train.physics.systems.quantum.large.replay.fluctuations import FirstMatrices, Variance, exponential_mean
from shortcut_train.physics.systems.quantum.large.replay.followed import Followed
from shortcut_train.physics.systems.quantum.large.replay.master_equation import (
    ENERGY_GAIN,
    ENTROPY_FLOW,
    MasterEquation,
    Passage,
)


def replay_open(equation: Equation, goals: ModelGoals, protocol: Protocol) -> Followed:
    """`protocol` is `clocked`."""
    model = equation.model
    problem = model.problem
    master = MasterEquation(equation, goals, protocol)
    before, after = (equation.energy(point).toarray() for point in protocol.first_and_last_jump(problem))
    start = _matrix(equation.start_kets)
    of_tallies = run_replay(problem, FirstMatrices(master, before), start)
    passage = master.passage([start, *of_tallies, *_gate_basis(model)])

    heats = np.array([passage.totals[name] for name in model.baths.heat_names]) / model.beta_scale
    totals = _balances(model, passage, heats, before, after)
    totals |= _fidelities(model, passage.ends[1 + len(of_tallies) :])
    unit = goals.quantities.total_unit
    for name in (*goals.quantities.integrals, *master.statistics.means):
        totals[name] = passage.totals[name] * unit(name)
    for name in master.statistics.variances:
        variance = run_replay(problem, Variance(master, name, before, after), passage)
        totals[name] = max(variance, 0) * unit(name)
    for name, tally in master.statistics.exponentials.items():
        totals[name] = exponential_mean(tally.stored, passage.ends[master.lanes[name]], before, after)

    populations, basis = np.linalg.eigh(passage.states[-1])
    final_kets = basis * np.sqrt(populations.clip(0))
    return Followed(np.array(passage.states), final_kets, totals, heats, _unsettled(equation, master))


def _balances(model: LargeModel, passage: Passage, heats: Array, before: Array, after: Array) -> dict[str, float]:
    """The terms of the first and the second law. H is `before` at the start, and `after` at the end."""
    start, final = passage.states[0], passage.states[-1]
    change = float(np.trace(after @ final - before @ start).real)
    control_work = change - passage.totals[ENERGY_GAIN] / model.beta_scale
    work = control_work if model.baths.has_collapse else change - float(heats.sum())
    produced = _entropy(final) - _entropy(start) - passage.totals[ENTROPY_FLOW]
    return {
        "entropy_production": produced * model.produces_entropy,
        "work": work,
        "control_work": control_work,
        "heat": change - work,
        **dict(zip(model.baths.heat_names, heats.tolist(), strict=True)),
    }


def _unsettled(equation: Equation, master: MasterEquation) -> float:
    """The fast path has found the steady states that are no Gibbs states, so they are checked here."""
    kets = {"initial": equation.start_kets, "final": cast("Array", equation.target_kets)}
    points = equation.model.points.steady_ends
    return max((master.motion(_matrix(kets[end]), point) for end, point in points.items()), default=0.0)


def _gate_basis(model: LargeModel) -> list[Array]:
    """Each |i⟩⟨j| of each gate."""
    unit = np.eye(model.levels)
    gates = model.gates.values()
    return [np.outer(unit[row], unit[column]) for gate in gates for row in gate.levels for column in gate.levels]


def _fidelities(model: LargeModel, images: Sequence[Array]) -> dict[str, float]:
    """From the `images` of the `_gate_basis`."""
    fidelities = {}
    remaining = iter(images)
    for name, gate in model.gates.items():
        pairs = itertools.product(gate.unitary.T, repeat=2)
        within = np.ix_(gate.levels, gate.levels)
        total = sum(left.conj() @ next(remaining)[within] @ right for left, right in pairs)
        fidelities[name] = float(np.real(total)) / len(gate.levels) ** 2
    return fidelities


def _matrix(kets: Array) -> Array:
    return kets @ kets.conj().T


def _entropy(state: Array) -> float:
    return float(entr(np.linalg.eigvalsh(state).clip(0)).sum())
