"""Local baths, collapse terms and closed systems."""

import math
import pickle

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as draw

import shortcut_train as st
from shortcut_train.physics.systems.catalogue import model_of, system_of
from shortcut_train.physics.systems.quantum.fixed_jumps import FixedJumps
from tests import systems
from tests.objectives.derivatives import assert_right_derivatives
from tests.objectives.problems import changed
from tests.references import FIVE_SEEDS, OBJECTIVE_OPTIMA, PROBLEMS
from tests.reporting.report_runs import figure_names, make_run

SEEDS = draw.integers(0, 10**6)
LOWER = [[0, 0], [1, 0]]


def any_operator(rng, levels):
    return (rng.normal(size=(levels, levels)) + 1j * rng.normal(size=(levels, levels))) / levels


def device(rng, levels, **keys):
    controls = {name: systems.control(systems.hermitian(rng, levels) / levels**0.5) for name in "uv"}
    ket = rng.normal(size=levels) + 1j * rng.normal(size=levels)
    start = {"initial_state": qutip.Qobj(ket).unit(), "hamiltonian": qutip.Qobj(systems.hermitian(rng, levels))}
    shape = {"kind": "lindblad", "duration": 1.5, "steps": 3, "target": "free", "minimize": "work"}
    return st.Problem(**shape | start | {"controls": controls} | keys)


def local_baths(rng, levels):
    return [
        systems.random_bath(rng, False, jump=any_operator(rng, levels), gap=f"{rng.normal()} + u") for _ in range(2)
    ]


def final_state(scored):
    flat = scored.trajectory["rho_real"][-1] + 1j * scored.trajectory["rho_imag"][-1]
    return flat.reshape(math.isqrt(len(flat)), -1)


@pytest.mark.parametrize("seed", FIVE_SEEDS)
@pytest.mark.parametrize(
    ("name", "accuracy"), [("gentle_flip", 1e-6), pytest.param("local_reset", 1e-4, marks=pytest.mark.slow)]
)
def test_devices_meet_their_references(name, accuracy, seed):
    result = st.train(PROBLEMS / f"{name}.toml", seed=seed)
    assert result.status == "reached" and result.objective == pytest.approx(OBJECTIVE_OPTIMA[name], rel=accuracy)
    assert (
        result.rl_objective == pytest.approx(result.objective, rel=0.01) and result.exact is result.lower_bound is None
    )
    if name == "gentle_flip":
        assert result.entropy_production is None and result.effort == pytest.approx(4.22377, rel=1e-5)
    else:
        assert result.condition_binds == [True, True]


@settings(max_examples=10)
@given(
    seed=SEEDS,
    levels=draw.sampled_from([2, 3, 6]),
    count=draw.integers(0, 2),
    shape=draw.sampled_from(["constant", "linear"]),
)
def test_a_random_hamiltonian_and_c_ops_agree_with_mesolve(seed, levels, count, shape):
    rng = np.random.default_rng(seed)
    c_ops = [qutip.Qobj(any_operator(rng, levels)) for _ in range(count)]
    problem = device(rng, levels, collapse=c_ops, shape=shape, steps=2)
    protocol, state = systems.random_protocol(problem, seed, 1), qutip.Qobj(problem.initial_state)
    for first, last in zip(protocol.values, protocol.along(1), strict=True):
        before, after = (qutip.Qobj(model_of(problem).hamiltonian_at(values)) for values in (first, last))
        system = [before, [after - before, lambda t: t / 0.75]]
        state = qutip.mesolve(system, state, [0, 0.75], c_ops, options={"atol": 1e-13, "rtol": 1e-11}).final_state
    scored = st.evaluate(problem, protocol)
    assert final_state(scored) == pytest.approx(state.full(), abs=1e-8) and scored.replay_error < 1e-7


@pytest.mark.parametrize("spectrum", ["fermi", "ohmic", "arrhenius"])
def test_a_local_bath_on_an_undriven_qubit_is_the_bath_that_follows_the_eigenbasis(spectrum):
    scores = []
    for bath in ({"coupling": "X"}, {"jump": LOWER, "gap": "gap"}):
        problem = systems.problem(
            controls={"gap": systems.control("0.5 Z")},
            baths=[bath | {"spectrum": spectrum, "rate": 0.7}],
            beta=1.3,
            steps=3,
            minimize="work_variance + control_work",
        )
        scored = st.evaluate(problem, st.Protocol.on_equal_steps(problem, np.array([[2.0], [-0.5], [1.2]])))
        assert scored.replay_error < 1e-9
        scores.append([scored.entropy_production, scored.work, scored.distance, *scored.quantities.values()])
    assert scores[0] == pytest.approx(scores[1], abs=1e-12)


@settings(max_examples=10)
@given(seed=SEEDS, levels=draw.integers(2, 4), dephased=draw.booleans())
def test_local_baths_never_produce_negative_entropy_and_keep_the_first_law(seed, levels, dephased):
    rng = np.random.default_rng(seed)
    dephasing = [systems.hermitian(rng, levels)] * dephased
    problem = device(
        rng,
        levels,
        baths=local_baths(rng, levels),
        collapse=dephasing,
        initial_state=None,
        minimize="work + heat_0 + heat_1",
    )
    scored = st.evaluate(problem, systems.random_protocol(problem, seed))
    assert np.diff(scored.trajectory["entropy_production"]).min() >= 0 and scored.replay_error < 1e-8
    start = system_of(problem).initial_state()
    before, after = (
        model_of(problem).hamiltonian_at(at)
        for at in (model_of(problem).ranges.initial, model_of(problem).ranges.final)
    )
    assert scored.work + scored.heat == pytest.approx(np.trace(after @ final_state(scored) - before @ start).real)
    assert (scored.heat == pytest.approx(scored.heat_0 + scored.heat_1)) != dephased


def test_steady_is_the_generators_fixed_point_and_no_gibbs_state():
    drive = {"drive": systems.control("0.5 X", 0.8, 0.8)}
    problem = st.Problem(kind="lindblad", duration=1, controls=drive, collapse=[LOWER], minimize="work")
    scored = st.evaluate(problem, st.Protocol(["drive"], [0, 1], [0.8]))
    assert scored.trajectory["p_0"] == pytest.approx(0.8**2 / (1 + 2 * 0.8**2)) and scored.distance < 1e-12
    assert (scored.entropy_production, scored.work) == (None, pytest.approx(0))


FREE = {"duration_bounds": [0.1, 9]}
INTEGRAL = {"quantities": {"effort": {"integral": "u^2 * (1 + t)"}}, "minimize": "work^2 * effort / duration", **FREE}
CASES = {
    "a closed qubit": lambda rng: device(rng, 2, **INTEGRAL),
    "a ket": lambda rng: device(rng, 8, **INTEGRAL),
    "a ket's ramps": lambda rng: device(rng, 5, shape="linear", **INTEGRAL),
    "a thermal state": lambda rng: device(rng, 5, initial_state=None, beta=1, **INTEGRAL),
    "its variance": lambda rng: device(rng, 4, initial_state=None, beta=1, minimize="work_variance", **FREE),
    "many levels that decay": lambda rng: device(rng, 6, collapse=[qutip.destroy(6)], **INTEGRAL),
    "many levels and local baths": lambda rng: device(
        rng, 6, baths=local_baths(rng, 6), minimize="entropy_production * heat_0", **FREE
    ),
    "a conserved number of excitations": lambda rng: device(
        rng,
        8,
        hamiltonian="ZII + 0.3 IZZ",
        controls={"u": systems.control("XXI + YYI"), "v": systems.control("IXX + IYY")},
        initial_state=np.diag(np.eye(8)[3]),
        baths=[{"jump": np.kron(np.eye(4), LOWER), "gap": 1, "beta": 1}],
        minimize="work^2 + entropy_production",
        **FREE,
    ),
    "both sorts of bath": lambda rng: device(
        rng,
        3,
        beta=1,
        initial_state=np.eye(3) / 3,
        baths=[*local_baths(rng, 3), {"coupling": systems.hermitian(rng, 3)}],
        minimize="work_variance + control_work * heat_2",
        **FREE,
    ),
    "a cycle": lambda rng: changed(
        "quiet_engine",
        kind="lindblad",
        steps=3,
        baths=[{"jump": [[0, 1], [0, 0]], "gap": "gap", "rate": "contact"}, {"jump": "X", "gap": 1, "beta": 2}],
        **FREE,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_each_integrator_agrees_with_the_replay_and_has_the_right_derivatives(name):
    assert_right_derivatives(CASES[name](np.random.default_rng(0)), replay_error=1e-7)


def test_the_replay_catches_a_wrong_rate(monkeypatch):
    problem, sound = changed("gentle_flip", steps=2), FixedJumps.channels
    monkeypatch.setattr(FixedJumps, "channels", lambda *given: (1.001 * sound(*given)[0], sound(*given)[1]))
    assert "The replay differs" in st.evaluate(problem, systems.random_protocol(problem, 0)).disagreement


def ising_chain(spins, **keys):
    def on(operator, site):
        return qutip.expand_operator(operator, [2] * spins, site)

    bonds = -sum(on(qutip.sigmaz(), site) * on(qutip.sigmaz(), site + 1) for site in range(spins - 1))
    field = {"field": systems.control(-sum(on(qutip.sigmax(), site) for site in range(spins)), 3, 1, (-5, 5))}
    shape = {"kind": "lindblad", "beta": 2, "duration": 3, "steps": 10, "target": "free", "minimize": "work"}
    return st.Problem(**shape | keys, hamiltonian=bonds, controls=field)


@pytest.mark.parametrize("spins", [2, pytest.param(5, marks=pytest.mark.slow)])
def test_a_closed_chain_comes_to_the_adiabatic_work(spins):
    problem = ising_chain(spins)
    before, after = (np.linalg.eigvalsh(model_of(problem).hamiltonian_at(np.array([field]))) for field in (3, 1))
    adiabatic = np.average(after - before, weights=np.exp(-2 * before))
    result = st.train(problem, episodes=0)
    assert (result.status, result.entropy_production, result.heat) == ("reached", 0, 0)
    assert adiabatic - 1e-9 <= result.work <= adiabatic + 2e-4


def test_a_closed_system_cannot_change_its_eigenvalues_and_says_that_it_only_seeks_arrival():
    result = st.train(ising_chain(2, target="steady", minimize="entropy_production"), episodes=0)
    assert result.status == "unreachable" and f"nearer to it than {result.distance:.6g}" in result.message
    flip = changed("robust_flip", uncertain=None, minimize=None, beta=None, target=[1, 0])
    result = st.train(flip, episodes=0)
    assert result.status == "reached" and "just one protocol that arrives" in result.message
    assert flip.beta is None and "beta" not in flip.parameters


def test_the_quickest_flip_is_a_pi_pulse_at_the_largest_drive():
    problem = changed(
        "robust_flip", uncertain=None, steps=2, minimize="duration", duration_bounds=[0.1, 9], target=[1, 0]
    )
    assert st.train(problem, episodes=0).duration == pytest.approx(math.pi / math.hypot(3, 3), rel=1e-8)


def test_a_device_is_stored_drawn_and_run_again_in_qutip(tmp_path):
    collapse = [st.Collapse(operator=np.diag([1, 1j]), rate="0.1 * (1 + t)"), qutip.sigmam()]
    run = make_run(tmp_path, problem := changed("gentle_flip", steps=3, beta=None, collapse=collapse))
    (result,) = run.results
    assert run.problem == problem == pickle.loads(pickle.dumps(problem))
    assert figure_names(run) == ["protocols", "states", "bloch", "learning"]
    assert qutip.mesolve(**result.to_qutip()).final_state.diag()[0].real == pytest.approx(result.excited, abs=1e-8)


FAULTS = [
    ({"maximize": None}, r"'entropy_production', which is not defined here: collapse\[0\].operator is not Hermitian"),
    ({"maximize": "excited - price * work_variance"}, "does not say what energy its jumps carry away"),
    ({"baths": [{"coupling": LOWER}]}, r"coupling = A \+ A.dag\(\).*eigenstates.*jump = A.*rotating frame"),
    ({"baths": [{"jump": LOWER}]}, r"baths\[0\].gap is missing"),
    ({"baths": [{"coupling": "X", "gap": 1}]}, "gap goes with `jump`"),
    ({"baths": [{"coupling": "X", "jump": LOWER, "gap": 1}]}, "jump comes beside `coupling`"),
    ({"baths": [{"jump": LOWER, "gap": "omega"}]}, "gap has the unknown name 'omega'"),
    ({"baths": [{"jump": LOWER, "gap": 1}], "beta": None}, "beta is missing"),
    ({"collapse": None, "beta": None, "initial_state": None}, "beta is missing. Add it, for the Gibbs state"),
    ({"collapse": ["ZZ"]}, r"collapse\[0\].operator has 4 states"),
    ({"collapse": [[0, 0]]}, r"collapse\[0\].operator is zero"),
    ({"collapse": [{"operator": "Z", "rate": "drive"}]}, r"collapse\[0\].rate is -3"),
    ({"collapse": [[qutip.sigmam(), math.cos]]}, r"collapse\[0\] changes in time"),
    ({"collapse": [qutip.lindblad_dissipator(qutip.sigmam())]}, "is a superoperator"),
    (
        {"collapse": ["Z"], "initial_state": None},
        "no unique steady state at the initial controls. Give an initial_state",
    ),
    ({"kind": "markov"}, 'collapse is for kind = "lindblad"'),
    (
        {
            "collapse": None,
            "target": "periodic",
            "initial_state": None,
            "controls": {"drive": {"operator": "X", "bounds": [0, 1]}},
        },
        "never settles",
    ),
]


@pytest.mark.parametrize(("changes", "cause"), FAULTS)
def test_a_fault_is_refused_by_key_and_cause(changes, cause):
    with pytest.raises(st.InputError, match=cause):
        changed("gentle_flip", **changes)


def test_the_limit_on_levels_depends_on_the_dissipation():
    rng = np.random.default_rng(0)
    assert model_of(device(rng, 64)).levels == 64
    assert model_of(device(rng, 25, collapse=[qutip.destroy(25)])).levels == 25
    assert model_of(device(rng, 17, initial_state=None, beta=1, minimize="work_variance")).levels == 17
    with pytest.raises(st.InputError, match="the limit is 128 with fixed jump operators"):
        device(rng, 129, collapse=[qutip.destroy(129)])


@pytest.mark.slow
def test_a_truncated_oscillator_is_told_that_its_sign_may_be_wrong_and_what_to_do():
    strokes = st.Protocol(["w", "c"], [0, 1.4, 2.2, 3.4, 4], [[1.99324, 1], [1.45, 0], [1, -1], [1.45, 0]])
    (doubt,) = st.evaluate(PROBLEMS / "truncated_oscillator.py", strokes).doubts
    assert "Even the sign" in doubt and 'kind = "oscillator"' in doubt
    assert "local bath" not in doubt  # its jump operator changes with the frequency


@pytest.mark.parametrize(("jump", "doubted"), [(LOWER, False), (np.transpose(LOWER), True)])
def test_a_jump_that_raises_the_energy_by_its_gap_draws_a_doubt(jump, doubted):
    problem = changed("gentle_flip", hamiltonian="0.5 Z", collapse=None, baths=[{"jump": jump, "gap": 1}])
    assert bool(st.evaluate(problem, st.Protocol(["drive"], [0, 4], [0])).doubts) == doubted
