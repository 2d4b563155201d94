"""The independent judge: QuTiP integrates a protocol again, with the heat of each bath."""

import numpy as np
import qutip

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.scoring.evaluation import Replay
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.levels.replay.qutip_model import QutipModel
from shortcut_train.physics.systems.levels.replay.ramps import ramp

_SOLVER = {"method": "dop853", "atol": 1e-14, "rtol": 1e-12, "nsteps": 10**6, "normalize_output": False}
_STIFF = 30.0  # above this norm of generator × time, QuTiP's exponential is surer than its integrator


def replay(model: QutipModel, protocol: Protocol) -> Replay:
    """`protocol` is `clocked`."""
    problem = model.problem
    states = [model.start()]
    ends = protocol.along(1)
    totals = np.zeros(2 + len(problem.baths))  # Σ_b β_b Q_b, βW, and each βQ_b
    for first, last, duration in zip(protocol.values, ends, protocol.durations, strict=True):
        if problem.closed:
            state, gained = _closed_step(model, first, last, states[-1], duration)
        elif np.array_equal(first, last):
            state, gained = _constant_step(model, first, states[-1], duration)
        else:
            state, gained = ramp(model, first, last, states[-1], duration)
        states.append(state)
        totals += gained
    flow, work, *heats = totals.tolist()
    initial, final = protocol.first_and_last_jump(problem)
    jumps = zip([initial, *ends], [*protocol.values, final], states, strict=True)
    for before, after, state in jumps:
        change = model.hamiltonian(after, problem.beta_scale) - model.hamiltonian(before, problem.beta_scale)
        work += float(np.real(qutip.expect(change, state)))

    distance = 0.0
    if not problem.free_target:
        given = problem.explicit_target
        target = model.steady_state(problem.final_point) if given is None else qutip.Qobj(given)
        distance = float(np.abs((states[-1] - target).eigenenergies()).sum())
    if problem.cyclic:
        distance = float(np.abs((states[-1] - states[0]).eigenenergies()).sum())
    produced = (_entropy(states[-1]) - _entropy(states[0]) - flow) * problem.produces_entropy
    return Replay(
        np.array([state.full() for state in states]),
        float(produced),
        work / problem.beta_scale,
        distance,
        np.array(heats) / problem.beta_scale,
        np.array([np.trace(one @ states[-1].full()).real for one in problem.observables]),
    )


def _entropy(state: qutip.Qobj) -> float:
    weights = state.eigenenergies().real
    return float(-sum(weight * np.log(weight) for weight in weights if weight > 0))


def _closed_step(
    model: QutipModel, first: Array, last: Array, state: qutip.Qobj, duration: float
) -> tuple[qutip.Qobj, Array]:
    """By Schrödinger's equation for the propagator. All that a ramp changes of the energy is work."""
    if np.array_equal(first, last):
        unitary = (-1j * model.traceless(first, duration)).to("dense").expm()
    else:
        system = qutip.QobjEvo(lambda share: model.traceless(first + share * (last - first), duration).to("dense"))
        start = qutip.qeye(model.problem.levels, dtype="dense")
        unitary = qutip.sesolve(system, start, [0.0, 1.0], options=_SOLVER).final_state
    after = unitary @ state @ unitary.dag()
    scale = model.problem.beta_scale
    work = (model.hamiltonian(last, scale) @ after).tr() - (model.hamiltonian(first, scale) @ state).tr()
    return (after + after.dag()) / 2, np.array([0, np.real(work)])


def _constant_step(model: QutipModel, values: Array, state: qutip.Qobj, duration: float) -> tuple[qutip.Qobj, Array]:
    """The state after `duration` at the controls `values`, Σ_b β_b Q_b, the βW of the forces, and each βQ_b.

    These ride along as extra entries of the state vector, with dQ_b/dt = Tr[H D_b(ρ)] − its force's power.
    """
    problem = model.problem
    baths, powers = model.baths(values, duration)
    size = baths.shape[1]
    generator = np.zeros((size + 2 + len(baths),) * 2, dtype=complex)
    generator[:size, :size] = baths.sum(axis=0)
    energy = model.flatten(model.traceless(values, problem.beta_scale)).conj() / problem.beta_scale
    heats = energy @ baths - powers
    forces = powers.sum(axis=0) * problem.has_forces
    generator[size:, :size] = model.betas(values) @ heats, problem.beta_scale * forces, *(problem.beta_scale * heats)
    coherent_part, state = model.split_off_precession(values, duration, state)
    generator[:size, :size] += coherent_part
    exponent = qutip.Qobj(generator)
    before = qutip.Qobj(np.concatenate([model.flatten(state), np.zeros(2 + len(baths))]))
    if exponent.norm("one") > _STIFF:
        after = exponent.expm() @ before
    else:
        # dv/dt = Gv is Schrödinger's equation for the operator iG.
        after = qutip.sesolve(1j * exponent, before, [0.0, 1.0], options=_SOLVER).final_state
    entries = after.full().ravel()
    matrix = model.unflatten(entries[:size])
    return qutip.Qobj((matrix + matrix.conj().T) / 2), entries[size:].real
