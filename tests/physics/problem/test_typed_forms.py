"""Operators, states and keys as people type them, and warnings of what has two readings."""

import json
import re
import warnings

import numpy as np
import pytest
import qutip

import shortcut_train as st
from shortcut_train.physics.problem.operators import as_any_operator
from shortcut_train.physics.systems.catalogue import problem_from_data
from tests.langevin.problems import langevin, oscillator

X, Y, Z, ONE = (op.full() for op in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.qeye(2)))
LOWERING = np.array([[0, 1], [0, 0]])
FILE = """
kind = "lindblad"
duration = 1
initial_state = [[0.6], ["0.8j"]]
target = "free"
minimize = "err"

[parameters]
"γ" = 0.1

[quantities]
err = { final = [1, 0] }

[controls.u]
operator = [[0, "-0.5j"], ["0.5j", 0]]
initial = 0
final = 0
bounds = [-7, 7]

[[collapse]]
operator = [[0, 1], [0, 0]]
rate = "γ"
"""
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def qubit(operator="X", jump=LOWERING, **changes):
    keys = {"kind": "lindblad", "duration": 1, "steps": 2, "initial_state": [0, 1], "target": "free", "minimize": "err"}
    keys["controls"] = {"u": st.Control(operator=operator, initial=0, final=0, bounds=(-7, 7))}
    keys |= {"quantities": {"err": {"final": [1, 0]}}, "collapse": [{"operator": jump}]}
    return st.Problem(**keys | changes)


def stored(problem):
    return problem_from_data(json.loads(json.dumps(problem.to_data())))


def projector(*amplitudes):
    return np.outer(amplitudes, np.conj(amplitudes))


@pytest.mark.parametrize("entry", ["i/2", "0.5*1j", "1j/2", "exp(1j*pi/2)/2", "-1/2j", "0.5 i", "(1 + j)^2 / 4"])
def test_an_entry_may_be_a_complex_formula(entry):
    problem = qubit([[0, f"-({entry})"], [entry, 0]])
    assert np.array_equal(problem.controls["u"].operator, Y / 2)
    assert stored(problem) == problem


def test_a_complex_entry_follows_its_parameter_also_in_a_stored_problem():
    problem = stored(qubit([[0, "-1j*w"], ["1j*w", 0]], parameters={"w": 0.5}))
    assert np.array_equal(problem.controls["u"].operator, Y / 2)
    assert np.array_equal(problem.with_parameters(w=3).controls["u"].operator, 3 * Y)


def test_a_parameter_called_j_is_no_imaginary_unit_unless_it_is_attached_to_a_number():
    problem = qubit(jump=[["j/2", "2j*j"], ["2j", "j"]], parameters={"j": 3})
    assert np.array_equal(problem.collapse[0].operator, [[1.5, 6j], [2j, 3]])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"jump": [0, "1j*v"]}, "unknown name 'v'"),
        ({"jump": [0, "1j/0"]}, "must be finite"),
        ({"jump": [0, "floor(1j)"]}, "Give those real ones"),
        ({"jump": [0, "sqrt(-1)"]}, "not a number"),
        ({"duration": "2*i"}, "unknown name 'i'"),
        ({"jump": "j*X"}, r"\[\[terms\]\]"),
        ({"jump": "X + 1"}, "adds a number"),
        ({"jump": "exp(X)"}, "can only be added"),
        ({"jump": "floor(1j) X"}, "cannot be read"),
        ({"jump": "sigmam"}, r'sigmam\(\) is "\(X - iY\)/2"'),
        ({"jump": "Sz"}, 'write "0.5 Z"'),
        ({"initial_state": [0.6, 0.8]}, "write a column"),
        ({"initial_state": [1, "1j"]}, "Divide each amplitude by 1.41421"),
        ({"initial_state": [[0.7], [0.7]]}, "add up to 0.98"),
        ({"initial_state": [0.999, 0.0001]}, "add up to 0.9991"),
        ({"initial_state": [1.00002, -0.00002]}, "negative"),
    ],
)
def test_what_is_refused_gets_its_cause(keys, message):
    with pytest.raises(st.InputError, match=message):
        qubit(**keys)


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        *((text, LOWERING) for text in ["0.5 X + 0.5j Y", "(X + iY)/2", "0.5(x+i*y)", "X/2 + i Y/2", ".5X + .5jY"]),
        ("(sigma_x + i sigma_y)/2", LOWERING),
        ("(X + Z)/sqrt(2)", (X + Z) / 2**0.5),
        ("exp(1j*pi/4) X", np.exp(0.25j * np.pi) * X),
        ("XI + iYI", np.kron(X + 1j * Y, ONE)),
        ("1j Y", 1j * Y),
        # A small i is the identity wherever it can be.
        ("ix + xi", np.kron(ONE, X) + np.kron(X, ONE)),
        ("x + 0.5i", X + ONE / 2),
        (" + ".join(["0.001 X"] * 1000), X),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_sum_of_words_may_have_brackets_and_complex_factors(text, matrix):
    assert as_any_operator(text) == pytest.approx(matrix, abs=1e-14)


@pytest.mark.parametrize(
    ("given", "state"),
    [
        ([0.6, "0.8j"], projector(0.6, 0.8j)),
        (np.array([0.6, 0.8j]), projector(0.6, 0.8j)),
        ([[0.7071], [0.7071]], (ONE + X) / 2),
        (qutip.Qobj([[0.7071], [0.7071]]), (ONE + X) / 2),
        ([0.7071, "0.7071i"], (ONE + Y) / 2),
        (["1/sqrt(2)", "i/sqrt(2)"], (ONE + Y) / 2),
        ([0.3333, 0.6666], np.diag([1, 2]) / 3),
        ([0.36, 0.64], np.diag([0.36, 0.64])),
        (np.array([0.36, 0.64], dtype=complex), np.diag([0.36, 0.64])),
    ],
)
def test_a_state_may_be_rounded_or_a_flat_complex_ket(given, state):
    problem = qubit(initial_state=given)
    assert problem.initial_state == pytest.approx(state, abs=1e-14)
    assert stored(problem) == problem


def test_a_rounded_density_matrix_becomes_a_state():
    pure = projector(np.cos(np.pi / 8), np.sin(np.pi / 8))
    assert np.linalg.eigvalsh(pure.round(4))[0] < -1e-5
    state = qubit(initial_state=pure.round(4)).initial_state
    assert state == pytest.approx(pure, abs=1e-4) and np.linalg.eigvalsh(state)[0] > -1e-15


@pytest.mark.parametrize("phase", [0, 1, np.pi])
def test_a_flat_ket_stays_a_ket_while_its_phase_is_swept(phase):
    problem = stored(qubit(initial_state=[0.6, "0.8*exp(i*phi)"], parameters={"phi": 0.3}))
    assert problem.with_parameters(phi=phase).initial_state == pytest.approx(projector(0.6, 0.8 * np.exp(1j * phase)))


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ('"0.5j"', "0.5j"),
        ('"-0.5j"', "-i/2"),
        ('"γ" =', "γ ="),
        ('= "γ"', "= γ"),
        ("[[0, 1], [0, 0]]", "(X + iY)/2"),
    ],
)
def test_the_advice_to_quote_what_toml_forbids_gives_the_clean_problem(tmp_path, clean, typed):
    path = tmp_path / "qubit.toml"
    path.write_text(FILE)
    expected = st.load_problem(path)
    path.write_text(FILE.replace(clean, typed))
    with pytest.raises(st.InputError, match="only in quotes") as refusal:
        st.load_problem(path)
    advised = re.search('Write "(.*)"', str(refusal.value))[1]
    path.write_text(FILE.replace(clean, typed.replace(advised, f'"{advised}"')))
    assert st.load_problem(path) == expected


@pytest.mark.parametrize(("clean", "typed"), [("[-7, 7]", "[-7 -1]"), ("[1, 0] }", "[1, 0"), ("[0, 0]]", "[0, 0]")])
def test_other_faults_of_syntax_get_no_advice_to_quote(tmp_path, clean, typed):
    (path := tmp_path / "qubit.toml").write_text(FILE.replace(clean, typed))
    with pytest.raises(st.InputError, match="every bracket closed"):
        st.load_problem(path)


def spin(z, x):
    keys = {"kind": "lindblad", "beta": 1, "duration": 1, "steps": 1, "target": "free", "minimize": "m"}
    controls = {"u": st.Control(operator=x, initial=0, final=0, bounds=(-9, 9))}
    problem = st.Problem(**keys, hamiltonian=f"2 * {z}", quantities={"m": {"final": z}}, controls=controls)
    return st.evaluate(problem, st.Protocol(["u"], [0, 1], [0])).objective


def test_iz_stays_two_qubits_with_a_warning_whose_advice_gives_spin_one_half():
    with pytest.warns(UserWarning, match="word I[XZ] of 2 qubits.*spin ½") as caught:
        assert spin("Iz", "Ix") == pytest.approx(-np.tanh(2))
    advised = {str(w.message).split()[0]: re.search('spin ½, write "(.*?)"', str(w.message))[1] for w in caught}
    assert set(advised) == {"hamiltonian", "controls.u.operator", "quantities.m.final"}
    assert spin(advised["hamiltonian"], advised["controls.u.operator"]) == pytest.approx(-np.tanh(1) / 2)
    assert spin("IZ", "IX") == pytest.approx(-np.tanh(2))


def test_a_word_that_is_refused_for_its_size_has_its_warning_first():
    with pytest.warns(UserWarning, match='write "1j Y"'), pytest.raises(st.InputError, match="has 4 states"):
        qubit(jump="iY")


def test_sigma_minus_lowers_the_number_of_the_state_and_says_so():
    with pytest.warns(UserWarning, match="state 1 to state 0.*QuTiP"):
        assert qubit(jump="sigma_minus") == qubit(jump="(X + iY)/2")
    assert np.array_equal(as_any_operator("(X - iY)/2"), qutip.sigmam().full())


@pytest.mark.parametrize(
    "keys",
    [
        {"minimize": "exp(-2*work)"},
        {"minimize": "-log(exp(-beta*(work - 1)))/beta"},
        {"minimize": "2^entropy_production"},
        {"conditions": [{"quantity": "exp(heat)", "at_most": 2}]},
    ],
)
def test_an_exponential_of_a_mean_gets_a_warning(keys):
    with pytest.warns(UserWarning, match="not the mean of the exponential"):
        langevin(**keys)


def test_the_variance_and_the_exponential_mean_are_advised_where_there_are_such():
    with pytest.warns(UserWarning, match=r"⟨exp\(a work\)⟩\.$"):
        oscillator(minimize="exp(-2*work)", target="free")
    dot = st.load_problem("classical").to_data()
    with pytest.warns(UserWarning, match=r"use work_variance\. The quantity { exp_work = s }"):
        st.Problem(**dot | {"minimize": "exp(-2*work)"})
    st.Problem(**dot | {"minimize": "exp(-2*work + 2*work_variance)"})


@pytest.mark.parametrize("objective", ["work", "work^2", "work * exp(-beta)", "work + exp(duration)", "log(work)"])
def test_ordinary_objectives_get_no_warning(objective):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        langevin(minimize=objective, duration_bounds=(0.5, 2))
    assert not caught
