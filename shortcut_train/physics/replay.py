"""The independent judge: QuTiP integrates a protocol again, with the heat of each bath."""

from dataclasses import dataclass

import numpy as np
import qutip

from shortcut_train.physics import qutip_model
from shortcut_train.physics.arrays import Array
from shortcut_train.physics.problem import Problem
from shortcut_train.physics.protocol import Protocol

_SOLVER = {"method": "dop853", "atol": 1e-14, "rtol": 1e-12, "nsteps": 10**6, "normalize_output": False}
_STIFF = 30.0  # above this norm of generator × time, QuTiP's exponential is surer than its integrator


@dataclass(frozen=True)
class Replay:
    states: Array  # (steps + 1, levels, levels)
    entropy_production: float
    work: float
    distance: float


def replay(problem: Problem, protocol: Protocol) -> Replay:
    states = [qutip_model.steady_state(problem, problem.initial_controls)]
    flows = np.zeros(len(problem.baths))  # β_b Q_b
    work = 0.0
    previous = qutip_model.hamiltonian(problem, problem.initial_controls)
    for values, duration in zip(protocol.values, protocol.durations, strict=True):
        system = qutip_model.hamiltonian(problem, values)
        work += _mean(system - previous, states[-1])
        state, flow = _hold(problem, system, states[-1], duration)
        states.append(state)
        flows, previous = flows + flow, system
    work += _mean(qutip_model.hamiltonian(problem, problem.final_controls) - previous, states[-1])

    distance = 0.0
    if not problem.free_target:
        given = problem.explicit_target
        target = qutip_model.steady_state(problem, problem.final_controls) if given is None else qutip.Qobj(given)
        distance = float(np.abs((states[-1] - target).eigenenergies()).sum())
    produced = _entropy(states[-1]) - _entropy(states[0]) - flows.sum()
    return Replay(np.array([state.full() for state in states]), float(produced), work, distance)


def _mean(operator: qutip.Qobj, state: qutip.Qobj) -> float:
    return float(np.real(qutip.expect(operator, state)))


def _entropy(state: qutip.Qobj) -> float:
    weights = state.eigenenergies().real
    return float(-sum(weight * np.log(weight) for weight in weights if weight > 0))


def _hold(problem: Problem, system: qutip.Qobj, state: qutip.Qobj, duration: float) -> tuple[qutip.Qobj, Array]:
    """The state after `duration` under `system`, and β_b Q_b of each bath.

    The heats ride along as extra entries of the state vector, with dQ_b/dt = Tr[H D_b(ρ)].
    """
    quantum = problem.kind == "lindblad"
    system = system - system.tr() / problem.levels

    def flat(operator: qutip.Qobj) -> Array:
        return qutip.operator_to_vector(operator).full().ravel() if quantum else operator.diag()

    baths = [generator.full() for generator in qutip_model.bath_generators(problem, system)]
    size = len(baths[0])
    generator = np.zeros((size + len(baths),) * 2, dtype=complex)
    generator[:size, :size] = sum(baths) + (qutip.liouvillian(system).full() if quantum else 0)
    generator[size:, :size] = [
        beta * flat(system).conj() @ bath for beta, bath in zip(problem.bath_betas, baths, strict=True)
    ]
    exponent = qutip.Qobj(duration * generator)
    before = qutip.Qobj(np.concatenate([flat(state), np.zeros(len(baths))]))
    if exponent.norm("one") > _STIFF:
        after = exponent.expm() @ before
    else:
        # dv/dt = Gv is Schrödinger's equation for the operator iG.
        after = qutip.sesolve(1j * exponent, before, [0.0, 1.0], options=_SOLVER).final_state
    entries = after.full().ravel()
    matrix = qutip.unstack_columns(entries[:size]) if quantum else np.diag(entries[:size])
    return qutip.Qobj((matrix + matrix.conj().T) / 2), entries[size:].real
