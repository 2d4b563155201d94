"""The independent judge: QuTiP integrates a protocol again, with the heat of each bath."""

import numpy as np
import qutip

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.exact.regimes import wanted_end
from shortcut_train.physics.control.scoring.comparison import Replay
from shortcut_train.physics.problem.protocol import Protocol
from shortcut_train.physics.systems.levels.replay.qutip_model import QutipModel
from shortcut_train.physics.systems.levels.replay.ramps import ramp

_SOLVER = {"method": "dop853", "atol": 1e-14, "rtol": 1e-12, "nsteps": 10**6, "normalize_output": False}
_STIFF = 30.0  # above this norm of generator × time, QuTiP's exponential is surer than its integrator


def replay(equation: QutipModel, protocol: Protocol) -> Replay:
    """`protocol` is `clocked`."""
    model = equation.model
    problem = model.problem
    states = [equation.start()]
    ends = protocol.along(1)
    totals = np.zeros(2 + len(problem.baths))  # Σ_b β_b Q_b, βW, and each βQ_b
    for first, last, duration in zip(protocol.values, ends, protocol.durations, strict=True):
        if model.baths.closed:
            state, gained = _closed_step(equation, first, last, states[-1], duration)
        elif np.array_equal(first, last):
            state, gained = _constant_step(equation, first, states[-1], duration)
        else:
            state, gained = ramp(equation, first, last, states[-1], duration)
        states.append(state)
        totals += gained
    flow, work, *heats = totals.tolist()
    initial, final = protocol.first_and_last_jump(problem)
    jumps = zip([initial, *ends], [*protocol.values, final], states, strict=True)
    for before, after, state in jumps:
        change = equation.hamiltonian(after, model.beta_scale) - equation.hamiltonian(before, model.beta_scale)
        work += float(np.real(qutip.expect(change, state)))

    wanted = wanted_end(problem, states[0], lambda: _target(equation))
    distance = 0.0 if wanted is None else float(np.abs((states[-1] - wanted).eigenenergies()).sum())
    produced = (_entropy(states[-1]) - _entropy(states[0]) - flow) * model.produces_entropy
    return Replay(
        np.array([state.full() for state in states]),
        float(produced),
        work / model.beta_scale,
        distance,
        np.array(heats) / model.beta_scale,
        np.array([np.trace(observable @ states[-1].full()).real for observable in model.observables.conditioned]),
    )


def _target(equation: QutipModel) -> qutip.Qobj:
    given = equation.model.explicit_target
    return equation.steady_state(equation.model.points.final) if given is None else qutip.Qobj(given)


def _entropy(state: qutip.Qobj) -> float:
    weights = state.eigenenergies().real
    return float(-sum(weight * np.log(weight) for weight in weights if weight > 0))


def _closed_step(
    equation: QutipModel, first: Array, last: Array, state: qutip.Qobj, duration: float
) -> tuple[qutip.Qobj, Array]:
    """By Schrödinger's equation for the propagator. All that a ramp changes of the energy is work."""
    if np.array_equal(first, last):
        unitary = (-1j * equation.traceless(first, duration)).to("dense").expm()
    else:
        system = qutip.QobjEvo(lambda share: equation.traceless(first + share * (last - first), duration).to("dense"))
        start = qutip.qeye(equation.model.levels, dtype="dense")
        unitary = qutip.sesolve(system, start, [0.0, 1.0], options=_SOLVER).final_state
    after = unitary @ state @ unitary.dag()
    scale = equation.model.beta_scale
    work = (equation.hamiltonian(last, scale) @ after).tr() - (equation.hamiltonian(first, scale) @ state).tr()
    return (after + after.dag()) / 2, np.array([0, np.real(work)])


def _constant_step(equation: QutipModel, values: Array, state: qutip.Qobj, duration: float) -> tuple[qutip.Qobj, Array]:
    """The state after `duration` at the controls `values`, Σ_b β_b Q_b, the βW of the forces, and each βQ_b.

    These ride along as extra entries of the state vector, with dQ_b/dt = Tr[H D_b(ρ)] − its force's power.
    """
    model = equation.model
    baths, powers = equation.baths(values, duration)
    size = baths.shape[1]
    generator = np.zeros((size + 2 + len(baths),) * 2, dtype=complex)
    generator[:size, :size] = baths.sum(axis=0)
    energy = equation.flatten(equation.traceless(values, model.beta_scale)).conj() / model.beta_scale
    heats = energy @ baths - powers
    forces = powers.sum(axis=0) * model.baths.has_forces
    generator[size:, :size] = equation.betas(values) @ heats, model.beta_scale * forces, *(model.beta_scale * heats)
    coherent_part, state = equation.split_off_precession(values, duration, state)
    generator[:size, :size] += coherent_part
    exponent = qutip.Qobj(generator)
    before = qutip.Qobj(np.concatenate([equation.flatten(state), np.zeros(2 + len(baths))]))
    if exponent.norm("one") > _STIFF:
        after = exponent.expm() @ before
    else:
        # dv/dt = Gv is Schrödinger's equation for the operator iG.
        after = qutip.sesolve(1j * exponent, before, [0.0, 1.0], options=_SOLVER).final_state
    entries = after.full().ravel()
    matrix = equation.unflatten(entries[:size])
    return qutip.Qobj((matrix + matrix.conj().T) / 2), entries[size:].real
