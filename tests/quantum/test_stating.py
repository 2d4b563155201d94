"""What is refused, with which advice, and how large operators are kept."""

import json
import pickle

import numpy as np
import pytest
import qutip

import shortcut_train as st
from shortcut_train.physics.systems.catalogue import problem_from_data, system_of
from shortcut_train.physics.systems.quantum.statement.subsystems import Space
from tests.quantum.by_hand import TIGHT, after, control, on, problem_with, scored
from tests.quantum.methods import takes_series

QUBIT_AND_CAVITY = {"q": {"type": "qubit"}, "c": {"type": "oscillator", "levels": 3}}
TWO_QUBITS = {"subsystems": {"q": {"type": "qubit", "count": 2}}, "initial_state": {"q": 1}}


def cavity(**changes):
    keys = {"subsystems": QUBIT_AND_CAVITY, "hamiltonian": "c.n + u * q.x", "initial_state": {"q": 1, "c": 0}}
    return problem_with(**keys | changes)


def asking_for(**quantity):
    return {"quantities": {"it": quantity}}


FAULTS = [
    ({"hamiltonian": "u * c.a"}, r"hamiltonian has a term that is not Hermitian.*A \+ dag\(A\)"),
    ({"hamiltonian": "exp(1j * u) * (c.a + c.adag)"}, "hamiltonian has a term that is not Hermitian"),
    ({"hamiltonian": "u * q.x + (0.4 < t < 0.400001) * c.a"}, "hamiltonian has a term that is not Hermitian"),
    (asking_for(final="c.a"), "quantities.it.final is not Hermitian"),
    (asking_for(ergotropy="c.a", of="c"), "quantities.it.ergotropy is not Hermitian"),
    ({"beta": 1, "baths": [{"coupling": "c.a"}]}, r"baths\[0\].coupling is not Hermitian.*jump = A"),
    ({"hamiltonian": "u * cc.n"}, "'cc', which is no subsystem.*c"),
    ({"initial_state": {"q": 1, "c": 0, "d": 0}}, "initial_state has 'd', which is no subsystem"),
    (asking_for(entropy=True, of="d"), "quantities.it.of has 'd', which is no subsystem"),
    ({"subsystems": None}, "there are none. Declare them"),
    ({"hamiltonian": "u * c.x"}, 'c.x, but type = "oscillator" has only c.a, c.adag, c.n'),
    ({"hamiltonian": "u * c.ketbra(3, 3)"}, "level 3 of c, whose levels are 0 to 2"),
    ({"hamiltonian": "u * q[0].x"}, "q has no count"),
    ({"hamiltonian": "u * k * q.x"}, "unknown name 'k'"),
    ({"hamiltonian": "cos(u * q.x)"}, "together with an operator inside a function"),
    ({"hamiltonian": "u * q.x + 1 / c.n"}, "infinite or no number"),
    ({"hamiltonian": "u + q.x"}, "multiple of the identity"),
    (TWO_QUBITS | {"hamiltonian": "u * q.x"}, r"q has a count.*q\[0\]"),
    (TWO_QUBITS | {"hamiltonian": "u * q[i].x"}, "index i outside a sum"),
    ({"collapse": [{"operator": "u * c.a"}]}, "must not change in time"),
    ({"initial_state": {"q": 1, "c": 3}}, "initial_state.c is 3, outside the levels of c: n runs from 0 to 2"),
    ({"initial_state": {"q": 0, "c": 0}}, "initial_state.q is 0, outside the levels of q: z is 1 or -1"),
    ({"initial_state": {"q": 1}}, "initial_state.c is missing"),
    ({"initial_state": {"q": {"thermal": 1}, "c": 0}}, "only such state is an oscillator's"),
    ({"initial_state": "ground"}, "For the ground state.*large `beta`"),
    (asking_for(gate="CZ"), "gates are not known by their names"),
    (asking_for(ergotropy=[0, 1, 2, 3, 4, 5], of=["c", "q"]), "not in the order of the subsystems"),
    ({"initial_state": {"q": 1, "c": [0.5, 0.5, 0, 0]}}, "has 4 levels, but c has 3"),
    (asking_for(gate=[[1, 1], [0, 1]], subspace=[0, 1]), "quantities.it.gate is not unitary"),
    (asking_for(gate="X"), "acts on 2 levels, but the system has 6.*subspace"),
    (asking_for(gate="X", subspace=[0, 6]), "is 6, outside the levels"),
    (asking_for(gate="X", subspace=[1, 1]), "has a level twice"),
    (asking_for(ergotropy="c.n + q.z", of="c"), "acts on a subsystem that `of` does not name"),
    ({"subsystems": QUBIT_AND_CAVITY | {"s": {"type": "spin", "j": 0.7}}}, "subsystems.s.j is 0.7.*multiple of 0.5"),
    ({"subsystems": QUBIT_AND_CAVITY | {"u": {"type": "qubit"}}}, "second meaning"),
    (
        {"beta": 1, "baths": [{"coupling": "q.x", "secular": False}], "minimize": "work_variance"},
        "secular = false does not make jumps of a definite energy",
    ),
    (
        {"parameters": {"n": 0.5}, "optimize": {"n": [0, 1]}, "initial_state": {"q": 1, "c": {"thermal": "n"}}},
        "optimize.n|thermal",
    ),
]


@pytest.mark.parametrize(("changes", "cause"), FAULTS)
def test_a_fault_is_refused_by_key_and_cause(changes, cause):
    with pytest.raises(st.InputError, match=cause):
        cavity(**changes)


def test_a_plain_index_beyond_the_count_draws_a_warning():
    with pytest.warns(UserWarning, match=r"q\[2\] is read as q\[0\]"):
        problem_with(**TWO_QUBITS, hamiltonian="u * q[2].x")


def test_a_duration_in_the_wrong_units_draws_a_warning_before_training():
    def warning(duration):
        problem = cavity(duration=duration, **asking_for(purity=True, of="q"), hamiltonian="c.n + q.z + u * q.x")
        return system_of(problem).method.warning_before_training()

    assert warning(1) is None
    assert "Check the units of the duration" in warning(3e7)


def test_the_advice_on_qutips_list_form_works():
    listed = [qutip.sigmaz(), [qutip.sigmax(), "cos(t)"]]
    keys = {"controls": {"u": control() | {"operator": "Y"}}, "initial_state": [1, 0]} | asking_for(final="X")
    with pytest.raises(st.InputError, match=r'list form.*terms=\[Term\(operator=H1, coefficient="cos\(t\)"\)\]'):
        problem_with(hamiltonian=listed, **keys)
    terms = [st.Term(operator=qutip.sigmax(), coefficient="cos(t)")]
    advised = problem_with(hamiltonian=qutip.sigmaz(), terms=terms, shape="linear", **keys)
    listed[1][1] = lambda t: np.cos(t)
    expected = qutip.sesolve(listed, qutip.basis(2, 0), [0, 1], e_ops=[qutip.sigmax()], options=TIGHT).expect[0][-1]
    assert scored(advised, [0, 0, 0]).it == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("levels", [4, 80])
def test_the_advice_on_a_ket_as_an_observable_works(levels):
    position = qutip.position(levels)
    keys = {"controls": {"u": control() | {"operator": position}}, "initial_state": qutip.basis(levels, 0)}
    ket = qutip.coherent(levels, 0.5j)
    with pytest.raises(st.InputError, match=r"quantities.it.final is a ket.*ket.proj\(\)"):
        problem_with(**keys, **asking_for(final=ket))
    expected = abs(ket.overlap(after(qutip.basis(levels, 0), [position], 1))) ** 2
    assert scored(problem_with(**keys, **asking_for(final=ket.proj())), [1, 1]).it == pytest.approx(expected)


@pytest.mark.parametrize(
    ("count", "environment", "cause"),
    [
        (15, {}, "32,768 levels, and the limit is 16,384 for a closed system"),
        (400, {}, r"about 10\^120 levels"),
        (8, {"collapse": [{"operator": "q[i].minus"}]}, "256 levels, and the limit is 128 with fixed jump operators"),
        (7, {"baths": [{"coupling": "q[0].x"}]}, "128 levels, and the limit is 64 with a bath that has a `coupling`"),
    ],
)
def test_too_many_levels_are_refused_before_any_operator_is_built(monkeypatch, count, environment, cause):
    monkeypatch.delattr(Space, "embedded")
    with pytest.raises(st.InputError, match=cause):
        problem_with(
            subsystems={"q": {"type": "qubit", "count": count}}, hamiltonian="u * q[0].z", beta=1, **environment
        )


def test_large_qobjs_and_long_pauli_words_stay_sparse_through_storing_and_pickling():
    dims = [2] * 8
    hamiltonian = sum(on(dims, site, qutip.sigmay()) * on(dims, site + 1, qutip.sigmaz()) for site in range(7))
    ket = (qutip.basis(dims, [0] * 8) + 1j * qutip.basis(dims, [1, 0] * 4)).unit()
    problem = problem_with(
        hamiltonian=hamiltonian,
        controls={"u": control() | {"operator": "XIIIIIII + 0.5 IYIIIIIZ"}},
        initial_state=ket,
        **asking_for(final="ZIIIIIII"),
    )
    drive = on(dims, 0, qutip.sigmax()) + 0.5 * on(dims, 1, qutip.sigmay()) * on(dims, 7, qutip.sigmaz())
    state = after(ket, [hamiltonian + u * drive for u in (1, -2)], 1)
    stored = json.dumps(problem.to_data())
    assert len(stored) < 50_000  # one dense matrix has 65,536 entries
    for copy in (problem_from_data(json.loads(stored)), pickle.loads(pickle.dumps(problem))):
        assert copy == problem
        assert list(copy.dims) == dims
        assert scored(copy, [1, -2]).it == pytest.approx(qutip.expect(on(dims, 0, qutip.sigmaz()), state), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [3, pytest.param(40, marks=pytest.mark.long)])
def test_a_stored_run_opens_with_its_subsystems_and_runs_in_qutip(tmp_path, levels):
    problem = cavity(
        subsystems=QUBIT_AND_CAVITY | {"c": {"type": "oscillator", "levels": levels}},
        hamiltonian=0.3 * qutip.tensor(qutip.sigmaz(), qutip.position(levels)),
        controls={"u": control() | {"operator": "q.y"}},
        initial_state={"q": 1, "c": qutip.coherent(levels, 0.2j)},
        minimize="it",
        **asking_for(final="q.z"),
    )
    st.train(problem, episodes=0, starts=1, out=tmp_path / "run")
    (result,) = st.load_run(tmp_path / "run").results
    assert result.problem == problem
    state = qutip.mesolve(**result.to_qutip(keep_dims=True)).final_state
    assert qutip.expect(qutip.sigmaz(), state.ptrace(0)) == pytest.approx(result.objective, abs=1e-7)


def test_a_device_keeps_its_maps_where_its_bounds_allow_more_radians_than_series_can_follow():
    def with_bounds(reach):
        controls = {"u": control(-reach, reach) | {"operator": qutip.num(13)}}
        return problem_with(controls=controls, collapse=[qutip.destroy(13)], initial_state=qutip.basis(13, 1))

    assert takes_series(with_bounds(10))
    assert not takes_series(with_bounds(1e7))
