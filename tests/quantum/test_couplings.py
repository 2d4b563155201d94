"""Baths that follow the eigenbasis of a large Hamiltonian, with and without the secular approximation."""

import numpy as np
import pytest
import qutip

import shortcut_train as st
from tests.quantum.by_hand import TIGHT, after, assert_gradient_is_the_slope, control, on, problem_with, scored
from tests.references import PROBLEMS

NEARLY_EQUAL = "set secular = false"


def chain(spins, secular, **keys):
    usual = {
        "subsystems": {"q": {"type": "qubit", "count": spins}},
        "hamiltonian": f"""
            -sum(q[i].z * q[i + 1].z for i in range({spins} - 1)) + 0.3 * q[0].y
            - u * sum((1 + i / 7) * q[i].x for i in range({spins}))
        """,
        "beta": 0.8,
        "controls": {"u": control(0, 3, initial=1, final=1)},
        "baths": [
            {"coupling": "q[0].z", "secular": secular, "rate": 0.4},
            {"coupling": "q[-1].y", "secular": secular, "rate": 0.2, "spectrum": "ohmic"},
        ],
    }
    return problem_with(**usual | keys)


def qutip_chain(spins, u):
    """Its Hamiltonian and its two couplings."""
    x, y, z = (
        [on([2] * spins, site, pauli) for site in range(spins)]
        for pauli in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())
    )
    bonds = sum(z[site] * z[site + 1] for site in range(spins - 1))
    return -bonds + 0.3 * y[0] - u * sum((1 + site / 7) * x[site] for site in range(spins)), z[0], y[-1]


def fermi(rate, beta):
    return lambda w: rate / (1 + np.exp(-beta * w))


def ohmic(rate, beta):
    return lambda w: rate / beta if abs(w) < 1e-12 else rate * w / -np.expm1(-beta * w)


def gibbs(hamiltonian, beta):
    return (-beta * hamiltonian).expm().unit()


def eigenbasis(hamiltonian, coupling, spectrum):
    """The basis, the energy that each jump releases, and the jumps' amplitudes."""
    energies, basis = np.linalg.eigh(hamiltonian.full())
    gaps = energies - energies[:, None]
    return basis, gaps, np.sqrt(np.vectorize(spectrum)(gaps)) * (basis.conj().T @ coupling.full() @ basis)


def whole_dissipator(hamiltonian, coupling, spectrum, beta):
    basis, gaps, jump = eigenbasis(hamiltonian, coupling, spectrum)
    shift = 0.5j * np.tanh(-beta * gaps / 4) * (jump.conj().T @ jump)
    shift, jump = (qutip.Qobj(basis @ each @ basis.conj().T, dims=hamiltonian.dims) for each in (shift, jump))
    return qutip.liouvillian(shift, [jump])


def test_without_the_secular_approximation_the_state_follows_the_stated_equation():
    keys = {"initial_state": {"q": [1, -1, 1]}, "quantities": {"m": {"final": "q[1].y"}}, "minimize": "m + heat"}
    problem = chain(3, secular=False, **keys)
    generators = []
    for u in (0.4, 1.7):
        hamiltonian, first, last = qutip_chain(3, u)
        baths = whole_dissipator(hamiltonian, first, fermi(0.4, 0.8), 0.8)
        baths += whole_dissipator(hamiltonian, last, ohmic(0.2, 0.8), 0.8)
        generators.append(qutip.liouvillian(hamiltonian) + baths)
    state = after(qutip.fock_dm([2] * 3, [0, 1, 0]), generators, 1)
    assert scored(problem, [0.4, 1.7]).m == pytest.approx(qutip.expect(on([2] * 3, 1, qutip.sigmay()), state), abs=1e-8)
    assert_gradient_is_the_slope(problem, [0.4, 1.7])


@pytest.mark.parametrize("spins", [3, pytest.param(5, marks=pytest.mark.slow)])
def test_the_gibbs_state_is_stationary_to_rounding(spins):
    state = gibbs(qutip_chain(spins, 1)[0], 0.8)
    problem = chain(spins, False, duration=5, initial_state=state, target=state, minimize="entropy_production")
    found = scored(problem, [1, 1])
    assert found.distance < 1e-12
    assert abs(found.entropy_production) < 1e-12


@pytest.mark.slow
def test_no_step_produces_negative_entropy_even_near_the_gibbs_state_or_between_two_temperatures():
    rng = np.random.default_rng(0)
    for size, beta in [(1e-3, 0.8), (1e-2, 0.8), (1, 0.8), (1e-2, 0.79), (1, 0.2), (1, 8)]:
        baths = [
            {"coupling": "q[i].z", "secular": False, "rate": 1.5},
            {"coupling": "q[0].y + q[1].x", "secular": False, "beta": beta},
        ]
        found = scored(chain(3, False, steps=8, baths=baths), 1 + size * rng.uniform(-1, 1, 8))
        assert np.diff(found.trajectory["entropy_production"]).min() > 0


def common_bath(secular, rate=0.1):
    keys = st.load_problem(PROBLEMS / "common_bath.toml").to_data()
    return st.Problem(
        **keys | {"baths": [{"coupling": "XI + IX", "secular": secular, "rate": rate}], "duration": 1 / rate}
    )


def decayed(problem, apart):
    return scored(problem, [[2, 2 + apart]] * 4)


@pytest.mark.slow
def test_the_objective_is_continuous_through_equal_gaps_where_davies_jumps():
    whole, secular = common_bath(False), common_bath(True)
    equal = decayed(whole, 0).objective
    for apart in (1e-9, -1e-6, 1e-6, 1e-4):
        near = decayed(whole, apart)
        assert abs(near.objective - equal) < abs(apart)
        assert near.doubts == ()
    assert decayed(secular, 0).objective == pytest.approx(equal, abs=1e-3)
    parted = decayed(secular, 1e-4)
    assert abs(parted.objective - equal) > 0.01
    assert NEARLY_EQUAL in " ".join(parted.doubts)


@pytest.mark.slow
def test_gaps_that_are_far_apart_beside_the_rate_give_davies_answer():
    for rate in (0.1, 0.01):
        whole, secular = (decayed(common_bath(each, rate), 1).objective for each in (False, True))
        assert whole == pytest.approx(secular, abs=rate**2)


@pytest.mark.slow
def test_a_qubit_with_a_reaction_coordinate_relaxes_as_bloch_and_redfield_have_it():
    """The polaritons' gaps differ by about the rate, so the secular approximation fails."""
    dims = [2, 5]
    a = on(dims, 1, qutip.destroy(5))
    z = on(dims, 0, qutip.sigmaz())
    hamiltonian = z / 2 + a.dag() * a + 0.02 * on(dims, 0, qutip.sigmax()) * (a + a.dag())
    spectrum = ohmic(0.05, 2)
    times = np.linspace(0, 100, 11)
    start = qutip.fock_dm(dims, [0, 0])
    redfield = qutip.brmesolve(
        hamiltonian, start, times, [(a + a.dag(), spectrum)], e_ops=[z], sec_cutoff=-1, options=TIGHT
    )
    errors = {}
    for secular in (False, True):
        problem = problem_with(
            subsystems={"q": {"type": "qubit"}, "c": {"type": "oscillator", "levels": 5}},
            hamiltonian="q.z / 2 + c.n + u * q.x * (c.a + c.adag)",
            beta=2,
            duration=100,
            steps=10,
            initial_state={"q": 1, "c": 0},
            baths=[{"coupling": "c.a + c.adag", "spectrum": "ohmic", "rate": 0.05, "secular": secular}],
        )
        errors[secular] = np.abs(scored(problem, [0.02] * 10).trajectory["q_mean"] - redfield.expect[0]).max()
    assert errors[False] < 0.05**2  # the square of the rate over the frequency
    assert errors[True] > 0.1


@pytest.mark.parametrize("spins", [pytest.param(5, marks=pytest.mark.slow), pytest.param(6, marks=pytest.mark.long)])
def test_davies_baths_on_many_levels_give_the_rate_equation_of_the_populations(spins):
    """No two gaps are equal, so the populations in the eigenbasis do not feel the coherences."""
    problem = chain(spins, True, steps=1, minimize="heat")
    hamiltonian, *couplings = qutip_chain(spins, 1.6)
    rates = 0
    for coupling, spectrum in zip(couplings, (fermi(0.4, 0.8), ohmic(0.2, 0.8)), strict=True):
        basis, _, amplitudes = eigenbasis(hamiltonian, coupling, spectrum)
        rates += np.abs(amplitudes) ** 2
    start = (basis.conj().T @ gibbs(qutip_chain(spins, 1)[0], 0.8).full() @ basis).diagonal().real
    end = qutip.Qobj(rates - np.diag(rates.sum(axis=0))).expm().full().real @ start
    assert scored(problem, [1.6]).heat == pytest.approx(hamiltonian.eigenenergies() @ (end - start), abs=1e-9)
    assert_gradient_is_the_slope(problem, [1.6])


@pytest.mark.slow
def test_davies_bath_on_an_oscillator_of_many_levels_has_its_ladder_operators_as_jumps():
    problem = problem_with(
        subsystems={"c": {"type": "oscillator", "levels": 20}},
        hamiltonian="u * c.n",
        controls={"u": control(0.5, 3, initial=1, final=1)},
        beta=1,
        initial_state={"c": qutip.coherent(20, 1.5)},
        baths=[{"coupling": "c.a + c.adag", "rate": 0.5}],
        quantities={"x": {"final": "c.a + c.adag"}},
    )
    a = qutip.destroy(20)
    spectrum = fermi(0.5, 1)
    generators = [
        qutip.liouvillian(u * a.dag() * a, [spectrum(u) ** 0.5 * a, spectrum(-u) ** 0.5 * a.dag()]) for u in (1, 2)
    ]
    state = after(qutip.coherent_dm(20, 1.5), generators, 1)
    assert scored(problem, [1, 2]).x == pytest.approx(qutip.expect(a + a.dag(), state), abs=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("secular", [False, True])
def test_such_baths_follow_ramps(secular):
    problem = chain(2, secular, shape="linear", quantities={"p": {"purity": True}}, minimize="work + p")
    scored(problem, [1, 2, 0.5])
    assert_gradient_is_the_slope(problem, [1, 2, 0.5])


@pytest.mark.slow
def test_a_cycle_without_the_secular_approximation_keeps_both_laws():
    baths = [{"coupling": "q[i].z", "secular": False}, {"coupling": "q[0].x", "secular": False, "beta": 0.2}]
    keys = {"target": "periodic", "minimize": None, "maximize": "power", "controls": {"u": {"bounds": [0, 3]}}}
    problem = chain(2, False, baths=baths, **keys)
    found = scored(problem, [0.5, 2])
    assert found.power == pytest.approx(found.heat_0 + found.heat_1)
    assert found.entropy_rate == pytest.approx(-0.8 * found.heat_0 - 0.2 * found.heat_1)
    assert_gradient_is_the_slope(problem, [0.5, 2])
