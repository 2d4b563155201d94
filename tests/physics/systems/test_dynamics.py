import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as draw

import shortcut_train as st
from shortcut_train.physics.systems.catalogue import model_of, system_of
from shortcut_train.physics.systems.levels.two_level.dynamics import QubitDynamics
from shortcut_train.physics.systems.quantum.dynamics import LindbladDynamics
from tests import systems
from tests.references import PROBLEMS

SEEDS = draw.integers(0, 2**32)
QUANTUM = ["generic", "identical qubits", "oscillator"]
FAMILIES = draw.sampled_from([*QUANTUM, "markov"])


def states_along(problem, protocol):
    system = system_of(problem)
    parts = system._discretise(protocol)
    return parts.dynamics.decode(parts.path(protocol)[:, : parts.dynamics.size])


@pytest.mark.parametrize("name", ["classical", "quantum", "coherent"])
@given(seed=SEEDS, beta=draw.floats(0.2, 3), duration=draw.floats(0.2, 4))
@settings(max_examples=8)
def test_built_ins_follow_the_papers_master_equation_in_mesolve(name, seed, beta, duration):
    problem = st.load_problem(name, beta=beta, duration=duration, lambda_i=0.3, steps=5)
    protocol = systems.random_protocol(problem, seed, size=4)

    def hamiltonian(values):
        return ((values[0] if len(values) == 2 else 0) * qutip.sigmax() + values[-1] * qutip.sigmaz()) / 2

    state = start = (-beta * hamiltonian(model_of(problem).ranges.initial)).expm().unit()
    heat = 0
    for values, found in zip(protocol.values, states_along(problem, protocol)[1:], strict=True):
        (low, high), (ground, excited) = hamiltonian(values).eigenstates()
        down = 1 / (1 + np.exp(-beta * (high - low)))
        jumps = [np.sqrt(down) * ground @ excited.dag(), np.sqrt(1 - down) * excited @ ground.dag()]
        options = {"atol": 1e-13, "rtol": 1e-12, "nsteps": 10**5}
        after = qutip.mesolve(hamiltonian(values), state, [0, duration / 5], jumps, options=options).final_state
        heat, state = heat + qutip.expect(hamiltonian(values), after - state).real, after
        assert np.abs(found - state.full()).max() < 1e-8
    scored = st.evaluate(problem, protocol)
    target = (-beta * hamiltonian(model_of(problem).ranges.final)).expm().unit()
    assert scored.heat == pytest.approx(heat, abs=1e-8)
    assert scored.distance == pytest.approx(2 * qutip.tracedist(state, target), abs=1e-8)
    produced = qutip.entropy_vn(state) - qutip.entropy_vn(start) - beta * heat
    assert scored.entropy_production == pytest.approx(produced, abs=1e-8)


def for_redfield(coupling):
    """What to hand to `bloch_redfield_tensor`, in the eigenbasis, so that it couples by `coupling`.

    With a flat spectrum and no secular cut, the tensor must be the Lindblad dissipator of the coupling.
    QuTiP 5.3 gives that of its complex conjugate, which matters where gaps are equal.
    """
    probe = qutip.sigmax() + qutip.sigmay() + qutip.sigmaz()
    tensor = qutip.bloch_redfield_tensor(qutip.num(2), [(probe, lambda w: 1.0)], sec_cutoff=-1, fock_basis=True)
    if tensor == qutip.liouvillian(qutip.num(2), [probe]):
        return coupling
    assert tensor == qutip.liouvillian(qutip.num(2), [probe.conj()])
    return coupling.conj()


def redfield_spectrum(bath, beta):
    def spectrum(w):
        if bath.spectrum == "fermi":
            return bath.rate / (1 + np.exp(-beta * w))
        thermal = 1 / beta if abs(w) < 1e-9 else w / (1 - np.exp(-beta * w))
        return bath.rate * thermal * np.exp(-abs(w) / (bath.cutoff or np.inf))

    return spectrum


@pytest.mark.parametrize("family", QUANTUM)
@given(seed=SEEDS)
@settings(max_examples=12)
def test_any_system_follows_qutips_secular_bloch_redfield_generator(family, seed):
    problem, rng = systems.random_system(seed, family), np.random.default_rng(seed)
    values = rng.uniform(0.5, 2, size=(1, len(problem.controls)))
    energies, vectors = np.linalg.eigh(model_of(problem).hamiltonian_at(values[0]))
    basis = qutip.Qobj(vectors)
    baths = [
        (
            for_redfield(basis.dag() @ qutip.Qobj(bath.coupling) @ basis),
            redfield_spectrum(bath, bath.beta or problem.beta),
        )
        for bath in problem.baths
    ]
    # QuTiP's cut is relative to the least gap that is not exactly 0, so equal levels must be exactly equal.
    energies = energies.round(12)
    generator = qutip.bloch_redfield_tensor(qutip.qdiags(energies), baths, sec_cutoff=1e-7, fock_basis=True)
    state = qutip.rand_dm(model_of(problem).levels, density=1, seed=rng)
    expected = basis @ (generator * problem.duration).expm()(basis.dag() @ state @ basis) @ basis.dag()

    dynamics = LindbladDynamics(model_of(problem))
    after = dynamics.advance(dynamics.encode(state.full())[None, None], values, np.array([problem.duration]))
    assert np.abs(dynamics.decode(after[0, 0, :-2]) - expected.full()).max() < 1e-10


@given(seed=SEEDS, family=FAMILIES)
def test_states_stay_physical_and_the_replay_agrees(seed, family):
    problem = systems.random_system(seed, family)
    protocol = systems.random_protocol(problem, seed)
    states, scored = states_along(problem, protocol), st.evaluate(problem, protocol)
    assert np.abs(np.trace(states, axis1=1, axis2=2) - 1).max() < 1e-11
    assert np.linalg.eigvalsh(states).min() > -1e-12
    assert np.diff(scored.trajectory["entropy_production"]).min() > -1e-11
    assert scored.replay_error < 1e-8


@given(seed=SEEDS, family=draw.sampled_from([*QUANTUM, "markov", "coherent"]))
def test_first_law_and_the_dissipated_work_identity(seed, family):
    problem = st.load_problem(family) if family == "coherent" else systems.random_system(seed, family)
    protocol = systems.random_protocol(problem, seed)
    states, scored = states_along(problem, protocol), st.evaluate(problem, protocol)
    hamiltonians = model_of(problem).hamiltonian_at(
        np.vstack([model_of(problem).ranges.initial, protocol.values, model_of(problem).ranges.final])
    )
    work_of_jumps = np.einsum("sij,sji->", np.diff(hamiltonians, axis=0), states).real
    energy_change = np.trace(hamiltonians[-1] @ states[-1] - hamiltonians[0] @ states[0]).real
    assert work_of_jumps + scored.heat == pytest.approx(energy_change, abs=1e-9)
    assert scored.work == pytest.approx(work_of_jumps, abs=1e-9)
    if beta := model_of(problem).baths.shared_beta:
        first, last = (np.log(np.exp(-beta * np.linalg.eigvalsh(h)).sum()) for h in hamiltonians[[0, -1]])
        weights = np.linalg.eigvalsh(states[-1]).clip(1e-300)
        lag = weights @ np.log(weights) + beta * np.trace(hamiltonians[-1] @ states[-1]).real + last
        assert beta * scored.work == pytest.approx(first - last + scored.entropy_production + lag, abs=1e-8)


@given(seed=SEEDS, family=FAMILIES)
def test_the_steady_state_stays_where_it_is(seed, family):
    problem = systems.random_system(seed, family)
    held = st.Protocol.on_equal_steps(problem, np.tile(model_of(problem).ranges.initial, (3, 1)))
    assert np.abs(states_along(problem, held) - system_of(problem).initial_state()).max() < 1e-10


@given(seed=SEEDS, family=draw.sampled_from([*QUANTUM, "markov", "coherent"]))
def test_whole_episodes_steps_and_derivatives_agree(seed, family):
    problem = st.load_problem(family) if family == "coherent" else systems.random_system(seed, family)
    environment = system_of(problem).environment()
    values, direction = (systems.random_protocol(problem, seed + shift).values for shift in (0, 1))
    batch = np.array([values, values + 1e-6 * direction, values - 1e-6 * direction])
    rng = np.random.default_rng(0)
    whole, states, total = environment.run(batch, rng), environment.reset(3, rng), 0
    for step in range(problem.steps):
        states, cost = environment.step(states, batch[:, step], step)
        total += cost
    assert total == pytest.approx(whole.cost, abs=1e-10)
    program = system_of(problem).program()
    at, direction = program.derivatives(values), direction / program.landscape.units
    assert at.gradient @ direction.ravel() == pytest.approx((whole.cost[1] - whole.cost[2]) / 2e-6, rel=1e-4, abs=1e-6)
    assert at.jacobian @ direction.ravel() == pytest.approx((whole.residual[1] - whole.residual[2]) / 2e-6, abs=1e-5)


def test_closed_form_and_general_step_agree_also_where_the_gap_closes():
    problem = st.load_problem("coherent", steps=4, lambda_i=2)
    values = np.array([[[3, -1], [0, 0], [1e-12, 0], [0, 2]]], dtype=float)
    ends = []
    for dynamics in (system_of(problem).dynamics, LindbladDynamics(model_of(problem))):
        end = dynamics.evolve(dynamics.encode(system_of(problem).initial_state()), values, np.full(4, 0.25))
        ends.append(np.append(dynamics.decode(end[0, :-2]), end[0, -2:]))
    assert abs(ends[0][1].imag) > 0.01  # ⟨σy⟩, which a closed gap must leave alone
    assert ends[0] == pytest.approx(ends[1], abs=1e-11)


@pytest.mark.parametrize("file", ["coherent.toml", "laboratory_units.toml", "erasure.toml", "slow_source.toml"])
def test_files_that_describe_the_papers_system_get_the_closed_form(file):
    assert isinstance(system_of(st.load_problem(PROBLEMS / file)).dynamics, QubitDynamics)


@pytest.mark.parametrize("source", ["classical", "coherent", "ladder.toml", "two_baths.toml", "two_qubits.toml"])
def test_pure_states_and_huge_gaps_give_finite_numbers_with_no_warning(source):
    problem = st.load_problem(PROBLEMS / source if "." in source else source, beta=300, steps=4)
    scored = st.evaluate(problem, systems.random_protocol(problem, 0, size=4))
    assert scored.entropy_production >= 0
    assert scored.replay_error < 1e-6


def test_the_largest_systems_run_and_replay():
    rng = np.random.default_rng(0)
    chain = [[state, state + 1] for state in range(63)]
    for problem in (
        systems.problem(
            "markov", steps=2, controls={"u": systems.control(rng.normal(size=64))}, baths=[{"links": chain}]
        ),
        systems.problem(
            steps=2,
            controls={"u": systems.control("ZIII + IZII + IIZI + IIIZ"), "v": systems.control("XIII")},
            baths=[{"coupling": word} for word in ("YIII", "IXII", "IIXI", "IIIX")],
        ),
    ):
        assert st.evaluate(problem, systems.random_protocol(problem, 1)).replay_error < 1e-9


def test_the_dissipator_with_the_papers_printed_sign_drives_away_from_equilibrium():
    hamiltonian = qutip.sigmaz() / 2
    down = 1 / (1 + np.exp(-1))
    dissipator = qutip.liouvillian(None, [np.sqrt(down) * qutip.sigmam(), np.sqrt(1 - down) * qutip.sigmap()])
    start, gibbs = qutip.qeye(2) / 2, (-hamiltonian).expm().unit()
    printed, corrected = (((sign * dissipator).expm()(start) - gibbs).norm() for sign in (-1, 1))
    assert printed > (start - gibbs).norm() > corrected
    held = st.Protocol(("lambda",), [0, 1], [1])
    assert st.evaluate("classical", held).distance == pytest.approx(corrected, abs=1e-12)


CHAIN = [[0, 1], [1, 2]]
EXTREMES = {
    "joules": systems.problem(
        "markov",
        beta=2.5e20,
        duration=1e-6,
        controls={"u": systems.control([0, 1], 0, 4e-21, (-4e-20, 4e-20))},
        baths=[{"links": [[0, 1]], "rate": 1e6}],
    ),
    "slow units": systems.problem(
        beta=1e15,
        duration=1e15,
        hamiltonian="3e-16 X",
        controls={"u": systems.control("Z", 0, 1e-15, (-1e-14, 1e-14))},
        baths=[{"coupling": "Y", "rate": 1e-15}],
    ),
    "barrier": systems.problem(
        "markov",
        hamiltonian=[0, 60, 0],
        controls={"u": systems.control([0, 0, 1], 0.3, 0.5)},
        baths=[{"links": CHAIN}, {"links": CHAIN, "beta": 1.2}],
    ),
    "quantum barrier": systems.problem(
        hamiltonian=[0, 60, 0],
        controls={"u": systems.control([0, 0, 1], 0.3, 0.5)},
        baths=[{"coupling": np.eye(3, k=1) + np.eye(3, k=-1), "beta": beta} for beta in (1, 1.2)],
    ),
    "long-lived spin": systems.problem(
        beta=2e-11,
        duration=10,
        controls={"u": systems.control("Z/2", 6e10, 6.6e10, (1e10, 2e11))},
        baths=[{"coupling": "Y", "rate": 0.1}],
    ),
}


@pytest.mark.parametrize("name", EXTREMES)
def test_the_replay_holds_at_extreme_scales(name):
    problem = EXTREMES[name]
    ramp = np.linspace(model_of(problem).ranges.initial, 2 * model_of(problem).ranges.final, 4)
    assert st.evaluate(problem, st.Protocol.on_equal_steps(problem, ramp)).replay_error < 1e-10


def test_mesolve_runs_a_markov_system_in_joules():
    arguments = st.train(EXTREMES["joules"], episodes=0, steps=3).to_qutip()
    assert qutip.mesolve(**arguments).final_state[0, 0].real == pytest.approx(1 / (1 + np.exp(-1)), abs=1e-8)
