import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as draw

from shortcut_train.physics.problem.operators import as_operator, to_data

X, Y, Z, ONE = (op.full() for op in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.qeye(2)))


@pytest.mark.parametrize(
    "text", ["0.5 X", "0.5*x", ".5X", " 5e-1 * X ", "X/2", "1/2 X", "X*0.5", "X − 0.5 x", "X + -0.5X"]
)
def test_spellings_of_one_operator(text):
    assert np.array_equal(as_operator(text), X / 2)


def test_first_letter_acts_on_the_first_qubit():
    assert np.array_equal(as_operator("0.5 ZI - 0.2 XY"), 0.5 * np.kron(Z, ONE) - 0.2 * np.kron(X, Y))


@pytest.mark.parametrize("value", [[[0, "-1j"], ["1i", 0]], qutip.sigmay(), Y, [["0", "0 - 1j"], ["0+1J", 0.0]]])
def test_matrices_in_every_form(value):
    assert np.array_equal(as_operator(value), Y)
    assert np.array_equal(as_operator(to_data(as_operator(value))), Y)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("X Z", "cannot be read"),
        ("0,5 X", "cannot be read"),
        ("", "cannot be read"),
        ("X + ZZ", "mixes words"),
        ("X" * 40, "acts on 40 qubits"),
        ("X/0", "divides by zero"),
        ("1e999 X", "factor beyond"),
        ([[0, 1], [2, 0]], "not Hermitian"),
        ([[0, 1], [1]], "not square"),
        ([0, float("nan")], "finite"),
        ([0, True], "the entry True"),
        ([0] * 65, "limit is 64 states"),
        (3, "Write Pauli words"),
    ],
)
def test_faults_are_named(value, cause):
    with pytest.raises(ValueError, match=cause):
        as_operator(value)


TEXTS = draw.text(max_size=30) | draw.text("IXYZxz0123456789.eE+-*/ ()", max_size=30)
ENTRIES = TEXTS | draw.floats() | draw.integers() | draw.booleans() | draw.none()


@given(TEXTS | draw.recursive(ENTRIES, lambda inner: draw.lists(inner, max_size=3), max_leaves=9))
@settings(max_examples=600)
def test_anything_gives_an_operator_or_a_clear_error(value):
    try:
        matrix = as_operator(value)
    except ValueError as error:
        assert str(error).endswith(".") and " " in str(error)
        assert error.__traceback__.tb_next.tb_frame.f_code.co_name == "as_operator"
    else:
        assert np.isfinite(matrix).all() and np.array_equal(matrix, matrix.conj().T)


def test_text_is_never_run(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    for value in (code, [code, 0], f"0.5 X + {code}"):
        with pytest.raises(ValueError):
            as_operator(value)
    assert not list(tmp_path.iterdir())
