"""The largest systems, against independent spins and closed forms."""

from unittest import mock

import numpy as np
import pytest
import qutip

import shortcut_train as st
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.physics.systems.quantum.large import spectra
from tests.common.cells import protocol_of
from tests.quantum.by_hand import after, assert_gradient_is_the_slope, control, problem_with, scored
from tests.quantum.methods import takes_series


def ising_ring(spins, field, beta):
    return problem_with(
        subsystems={"q": {"type": "qubit", "count": spins}},
        hamiltonian=f"-sum(q[i].z * q[i + 1].z + u * q[i].x for i in range({spins}))",
        controls={"u": control(0, 3, initial=field, final=1)},
        beta=beta,
        duration=0.3,
    )


def free_fermion_work(spins, fields, duration):
    """From the ground state. Each pair of momenta is a two-level system, and `fields` has both ends."""
    work = 0
    for momentum in np.pi * np.arange(1, spins, 2) / spins:
        each = [2 * ((u - np.cos(momentum)) * qutip.sigmaz() + np.sin(momentum) * qutip.sigmax()) for u in fields]
        energy, ground = each[0].groundstate()
        work += qutip.expect(each[-1], after(ground, each[1:-1], duration)) - energy
    return work


@pytest.mark.parametrize("spins", [pytest.param(12, marks=pytest.mark.slow), pytest.param(14, marks=pytest.mark.long)])
@pytest.mark.parametrize("field", [2, 0], ids=["unique", "degenerate"])
def test_a_cold_ising_ring_does_the_work_of_free_fermions(spins, field):
    """At no field there are two ground states. They differ in a parity that a short protocol does not feel."""
    found = scored(ising_ring(spins, field, beta=1e3), [1.5, 0.7])
    assert found.work == pytest.approx(free_fermion_work(spins, [field, 1.5, 0.7, 1], 0.3), abs=1e-7)


@pytest.mark.slow
def test_a_large_mixture_is_not_made_a_density_matrix_for_qutip():
    problem = ising_ring(12, 0, beta=1e3)
    with pytest.raises(st.InputError, match="mixture of 2 kets of 4,096 levels"):
        system_of(problem).to_qutip(protocol_of(problem, np.ones(2)), keep_dims=False)


@pytest.mark.slow
@pytest.mark.parametrize(("field", "beta"), [(2, 0.1), (2, 2), (0, 1)])
def test_a_warm_gibbs_state_of_many_spins_is_refused_after_a_few_eigenstates(field, beta):
    with (
        mock.patch.object(spectra, "eigsh", wraps=spectra.eigsh) as lanczos,
        pytest.raises(st.InputError, match=r"initial_state is the Gibbs state.*8,192 levels.*larger beta"),
    ):
        ising_ring(13, field, beta)
    assert lanczos.call_count <= 3


@pytest.mark.slow
def test_a_gibbs_state_of_many_spins_may_populate_some_excited_levels():
    problem = problem_with(
        subsystems={"q": {"type": "qubit", "count": 12}},
        hamiltonian="u * q[0].x + q[1].x + 20 * sum(q[i].x for i in range(2, 12))",
        controls={"u": control(initial=0.5, final=1)},
        beta=1,
        duration=0.01,
    )
    assert scored(problem, [1, 1]).work == pytest.approx(-0.5 * np.tanh(0.5))


def driven_spins(count, jump="q[i].minus"):
    return problem_with(
        subsystems={"q": {"type": "qubit", "count": count}},
        hamiltonian=f"sum(q[i].z / 2 + u * q[i].x for i in range({count}))",
        controls={"u": control(initial=0.5, final=1)},
        beta=1,
        duration=0.3,
        baths=[{"jump": jump, "gap": 1, "rate": 0.7}],
    )


@pytest.mark.parametrize("count", [pytest.param(6, marks=pytest.mark.slow), pytest.param(7, marks=pytest.mark.long)])
def test_open_spins_from_their_steady_state_do_as_many_times_the_work_of_one(count):
    many, one = (scored(driven_spins(each), [1.5, -0.7]) for each in (count, 1))
    assert many.work == pytest.approx(count * one.work)
    assert many.entropy_production == pytest.approx(count * one.entropy_production)


@pytest.mark.slow
def test_many_spins_whose_jumps_conserve_their_total_spin_have_no_steady_start():
    with pytest.raises(st.InputError, match="baths leave no unique steady state"):
        driven_spins(6, jump="sum(q[i].minus for i in range(6))")


@pytest.mark.slow
def test_a_driven_cavity_of_128_levels_starts_in_its_coherent_state():
    problem = problem_with(
        subsystems={"c": {"type": "oscillator", "levels": 128}},
        hamiltonian="u * (c.a + c.adag)",
        controls={"u": control(initial=2.5)},
        duration=0.1,
        collapse=[{"operator": "c.a"}],
        quantities={"n": {"final": "c.n"}},
        minimize="n",
    )
    amplitude = 2 * 1 + (2 * 2.5 - 2 * 1) * np.exp(-0.1 / 2)
    found = scored(problem, [1, 1])
    assert (found.n, found.doubts) == (pytest.approx(amplitude**2), ())
    assert_gradient_is_the_slope(problem, [1, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "environment",
    [
        {},
        {"baths": [{"jump": "s.minus", "gap": "unit", "rate": "0.2 * unit"}]},
        {"baths": [{"coupling": "s.x", "rate": 0.2, "spectrum": "ohmic"}]},
        {"baths": [{"coupling": "s.x", "rate": "0.2 * unit", "secular": False}]},
    ],
    ids=["closed", "local", "secular", "not-secular"],
)
def test_other_units_of_energy_give_the_same_quantities(environment):
    def quantities(unit):
        problem = problem_with(
            parameters={"unit": unit},
            subsystems={"s": {"type": "spin", "j": 1.5}},
            hamiltonian="unit * (s.z + 0.1 * s.z^2 + u * s.y)",
            controls={"u": control(initial=0.3, final=1)},
            beta="1 / unit",
            duration="1 / unit",
            quantities={
                "useful": {"ergotropy": "unit * s.z"},
                "lit": {"integral": "unit * u", "observable": "unit * s.x"},
            },
            minimize="work + useful + lit",
            **environment,
        )
        found = scored(problem, [1.5, -0.7])
        return np.array([found.work, found.useful, found.lit, found.entropy_production * unit]) / unit

    plain = quantities(1)
    for unit in (1e-21, 1e-6, 1e6):
        assert quantities(unit) == pytest.approx(plain, rel=1e-9, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 10])
def test_a_product_state_is_a_target_where_a_conserved_number_leaves_few_levels(count):
    """These couplings carry one excitation to the other end as a spin turns over."""
    hop = f"sqrt((i + 1) * ({count} - 1 - i)) / 2 * q[i].plus * q[i + 1].minus"
    first = [1] + [-1] * (count - 1)
    problem = problem_with(
        subsystems={"q": {"type": "qubit", "count": count}},
        hamiltonian=f"u * sum({hop} + dag({hop}) for i in range({count} - 1))",
        controls={"u": control(-4, 4)},
        initial_state={"q": first},
        target={"q": first[::-1]},
    )
    fidelity = np.sin(2.5 / 2) ** (2 * (count - 1))
    assert scored(problem, [2, 3]).distance == pytest.approx(2 * np.sqrt(1 - fidelity))


@pytest.mark.slow
def test_the_members_of_an_ensemble_may_take_different_methods():
    def with_frequency(**keys):
        return problem_with(
            subsystems={"s": {"type": "spin", "j": 6}},
            hamiltonian="w * s.z + u * s.x",
            controls={"u": control(final=1)},
            collapse=[{"operator": "s.minus", "rate": 0.1}],
            initial_state={"s": 0},
            quantities={"across": {"final": "s.y"}},
            minimize="across",
            **keys,
        )

    members = [with_frequency(parameters={"w": w}) for w in (1, 2000)]
    assert list(map(takes_series, members)) == [True, False]
    ensemble = with_frequency(parameters={"w": 1}, uncertain={"w": [1, 2000]})
    expected = np.mean([scored(member, [1, 2]).objective for member in members])
    assert scored(ensemble, [1, 2]).objective == pytest.approx(expected)
    assert_gradient_is_the_slope(ensemble, [1, 2])
