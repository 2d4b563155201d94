"""Problems as users of QuTiP write them."""

import json
import pickle
import shutil

import numpy as np
import pytest
import qutip

import shortcut_train as st
from shortcut_train.gym import GymEnvironment
from shortcut_train.options import read_values
from tests import systems
from tests.references import DATA

JOULE = 1e-24
X, Y, Z = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()


def qubit(operator=Z, baths=({"coupling": Y},), **more):
    return systems.problem(controls={"u": systems.control(operator)}, baths=baths, **more)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"operator": 0.3 * JOULE * Z + 0.4 * JOULE * X, "beta": 1 / JOULE}, "controls.u.operator is zero"),
        ({"operator": "I"}, "controls.u.operator is a multiple of the identity"),
        ({"operator": JOULE * Z}, "controls.u.operator moves the levels by 4e-23"),
        ({"baths": [{"coupling": Y}, {"coupling": JOULE * X + JOULE * Y}]}, r"baths\[1\].coupling is zero"),
        ({"baths": [{"coupling": 0 * Y}]}, r"baths\[0\].coupling is zero"),
        ({"baths": [{"coupling": JOULE * Y}]}, "baths have rates of 4e-48"),
    ],
)
def test_what_can_do_nothing_is_refused_with_a_word_on_units(arguments, message):
    with pytest.raises(st.InputError, match=f"{message}.*units"):
        qubit(**arguments)


def test_a_fixed_hamiltonian_that_qutip_rounded_away_is_pointed_out():
    with pytest.warns(UserWarning, match="hamiltonian is exactly zero.*units"):
        qubit(JOULE * Z, hamiltonian=JOULE * Z + JOULE * X, beta=1 / JOULE)


def test_a_run_that_was_stored_with_an_idle_bath_still_opens(tmp_path):
    run = shutil.copytree(DATA / "run_v1", tmp_path / "run")
    manifest = json.loads((run / "run.json").read_text())
    manifest["problem"]["baths"].append({"coupling": [0, 0]})
    (run / "run.json").write_text(json.dumps(manifest))
    assert len(st.load_run(run).results[0].problem.baths) == 2


def on(dims):
    return qutip.rand_herm(dims, density=1, seed=sum(dims) + dims[0])


@pytest.mark.parametrize(
    ("arguments", "key"),
    [
        ({"baths": [{"coupling": on([2, 3])}]}, r"baths\[0\].coupling"),
        ({"baths": [st.Bath(coupling=on([6]))], "hamiltonian": on([2, 3])}, "hamiltonian"),
        ({"baths": [{"coupling": on([6])}], "target": qutip.basis([2, 3], [0, 0])}, "target"),
    ],
)
def test_conflicting_tensor_dims_are_refused(arguments, key):
    with pytest.raises(st.InputError, match=rf"{key} has the tensor dims \[2, 3\], but controls.u.operator has \[3, 2"):
        qubit(on([3, 2]), **arguments)


def test_a_coarser_tensor_structure_conflicts_with_nothing():
    assert qubit(on([2, 4]), [{"coupling": on([8])}, {"coupling": "XIZ"}]).dims == (2, 2, 2)


def test_to_qutip_pickles_and_keeps_dims_also_from_a_stored_run(tmp_path, monkeypatch):
    monkeypatch.setattr("shortcut_train.reporting.page.write_report", lambda *_: [])
    problem = qubit(on([3, 2]), [{"coupling": on([6]).full()}], steps=2, minimize="work", target="free")
    st.train(problem, episodes=0, out=tmp_path)
    (result,) = st.load_run(tmp_path).results
    assert result.to_qutip()["rho0"].dims == [[6], [6]]
    arguments = pickle.loads(pickle.dumps(result.to_qutip(keep_dims=True)))
    solved = qutip.mesolve(**arguments, e_ops=[qutip.basis([3, 2], [1, 1]).proj()])
    assert solved.expect[0] == pytest.approx(result.trajectory["p_3"].to_pylist(), abs=1e-8)


def test_a_lowering_operator_is_told_how_to_be_a_coupling():
    with pytest.raises(st.InputError, match=r"not Hermitian.*A \+ A.dag\(\)"):
        st.Bath(coupling=qutip.sigmam())


@pytest.mark.parametrize("form", [np.asarray, qutip.Qobj, np.ndarray.tolist])
def test_single_precision_is_hermitian_enough(form):
    turn = qutip.rand_unitary(3, seed=0).full().astype("complex64")
    operator, pure = (turn @ np.diag(d).astype("complex64") @ turn.conj().T for d in ([0, 1, 2.5], [0, 0, 1]))
    assert np.abs(operator - operator.conj().T).max() > 1e-9
    problem = qubit(form(operator), [{"coupling": on([3])}], target=form(pure))
    assert np.linalg.eigvalsh(problem.controls["u"].operator) == pytest.approx([0, 1, 2.5], abs=1e-6)
    assert np.linalg.eigvalsh(problem.target)[0] > -1e-9


def test_a_weak_one_way_coupling_is_not_taken_for_rounding():
    with pytest.raises(st.InputError, match="not Hermitian"):
        qubit(1e8 * Z + qutip.sigmam())


def test_an_imaginary_part_is_never_dropped():
    environment = GymEnvironment()
    environment.reset()
    for give in (
        lambda: st.Protocol(["lambda"], [0, 0.5, 1], np.array([1 + 1j, 2j])),
        lambda: st.Protocol(["lambda"], np.array([0, 1 + 1j]), [1]),
        lambda: st.load_problem("classical", lambda_f=np.complex128(1 + 1j)),
        lambda: read_values("beta", np.array([1 + 1j])),
        lambda: environment.step(np.array([1j])),
    ):
        with pytest.raises(st.InputError):
            give()
    assert st.Protocol(["lambda"], [0, 1], np.array([2 + 0j])).values.tolist() == [[2.0]]


@pytest.mark.parametrize("zero", [0, 0.0, "0"])
@pytest.mark.parametrize("name", ["stiffening_trap", "dot_work"])
def test_a_hamiltonian_of_zero_is_as_good_as_none_for_every_kind(name, zero):
    problem = st.load_problem(DATA / "problems" / f"{name}.toml")
    assert st.Problem(**problem.to_data() | {"hamiltonian": zero}) == problem
