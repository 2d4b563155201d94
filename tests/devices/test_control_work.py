"""With local baths, the controls' own work is shown wherever it is not the whole work."""

import json
import math

import numpy as np
import pytest
import qutip

import shortcut_train as st
from shortcut_train.cli.output import print_results
from tests import systems

LOWER = [[0, 0], [1, 0]]
AT_REST = st.Protocol(["u"], [0, 20], [0])


def qubit(**keys):
    """In the frame that rotates with it, unless it is given a Hamiltonian."""
    stated = {
        "controls": {"u": systems.control("X/2", 0, 0, (-1, 1))},
        "baths": [{"jump": LOWER, "gap": 30, "rate": 0.1}],
        "initial_state": [1, 0],
    }
    return systems.problem(**stated | keys, beta=0.15, duration=20, steps=2, target="free", minimize="work")


def engine(**keys):
    """Two qubits with a local bath each."""
    hot = {"name": "hot", "jump": np.kron(LOWER, np.eye(2)), "gap": 2, "rate": 0.2}
    cold = {"name": "cold", "jump": np.kron(np.eye(2), LOWER), "gap": 1.3, "rate": 0.2, "beta": 3}
    stated = {
        "hamiltonian": "1 ZI + 0.65 IZ",
        "controls": {"g": {"operator": "0.5 XX + 0.5 YY", "bounds": [0.29, 0.3]}},
        "maximize": "power",
    }
    return systems.problem(**stated | keys, baths=[hot, cold], steps=2)


def test_a_qubit_that_nothing_drives_gets_no_work_from_the_controls():
    scored = st.evaluate(qubit(), AT_REST)
    decayed = (1 - math.exp(-2)) / (1 + math.exp(-0.15 * 30))
    assert (scored.work, scored.control_work) == pytest.approx((30 * decayed, 0), abs=1e-9)
    assert "depends on the frame" in scored.doubts[0] and scored.replay_error < 1e-8


def test_nothing_is_added_where_a_jump_takes_its_gap_from_the_hamiltonian():
    scored = st.evaluate(qubit(hamiltonian="15 Z"), AT_REST)
    assert (scored.quantities, scored.doubts) == ({}, ())


def test_an_ensemble_has_the_mean_if_the_two_works_differ_for_any_member():
    keys = {"parameters": {"w": 15}, "uncertain": {"w": [15, 0]}, "terms": [{"operator": "Z", "coefficient": "w"}]}
    scored = st.evaluate(qubit(**keys), AT_REST)
    assert scored.members["control_work"] == pytest.approx([0, 0], abs=1e-9)
    assert scored.work > 12 and scored.control_work == pytest.approx(0, abs=1e-9)


def test_the_control_power_of_a_cycle_is_what_its_jumps_deliver_in_qutip():
    exchange = (qutip.tensor(qutip.sigmax(), qutip.sigmax()) + qutip.tensor(qutip.sigmay(), qutip.sigmay())) / 2
    hot, cold, hot_z, cold_z = (
        qutip.expand_operator(operator, [2, 2], site)
        for operator in (qutip.sigmam(), qutip.sigmaz())
        for site in (0, 1)
    )
    jumps = [
        math.sqrt(0.2 / (1 + math.exp(-sign * exponent))) * (lower if sign > 0 else lower.dag())
        for lower, exponent in ((hot, 2), (cold, 3.9))
        for sign in (1, -1)
    ]
    first, second = (
        (qutip.liouvillian(hot_z + 0.65 * cold_z + g * exchange, jumps) * time).expm()
        for g, time in ((0.1, 0.3), (2, 0.7))
    )
    start = qutip.propagator_steadystate(second @ first)
    delivered = 1.9 * (qutip.expect(exchange, start) - qutip.expect(exchange, first(start)))

    protocol = st.Protocol(["g"], [0, 0.3, 1], [0.1, 2])
    scored = st.evaluate(engine(maximize="2 * control_power"), protocol)
    assert abs(delivered) > 1e-5 and scored.objective == pytest.approx(2 * delivered.real, rel=1e-7)
    assert st.evaluate(engine(), protocol).control_power == pytest.approx(delivered.real, rel=1e-7)
    assert scored.replay_error < 1e-8


@pytest.mark.parametrize(
    "own",
    [
        {"parameters": {"control_power": 0.09}},
        {"quantities": {"control_power": {"integral": "g^2"}}},
    ],
)
def test_a_users_own_control_power_wins(own):
    scored = st.evaluate(engine(**own, maximize="power - control_power"), st.Protocol(["g"], [0, 1], [0.3]))
    assert scored.objective == pytest.approx(scored.power - 0.09) and scored.replay_error < 1e-8
    assert scored.control_power_ == pytest.approx(0, abs=1e-12) and "`control_power_`" in scored.doubts[0]


@pytest.mark.parametrize(
    "keys",
    [
        {"kind": "markov", "baths": [{"links": [[0, 1]]}, {"links": [[0, 1]], "force": 1}]},
        {"kind": "particle", "potential": "u * cos(x)", "domain": [0, "2 * pi"], "boundary": "periodic", "sites": 64},
    ],
)
def test_under_a_force_constant_controls_deliver_no_power_of_their_own(keys):
    control = {"bounds": [0, 2]} | ({"operator": [0, 1]} if keys["kind"] == "markov" else {})
    problem = systems.problem(**{"baths": [{"force": 1}]} | keys, controls={"u": control}, maximize="control_power")
    scored = st.evaluate(problem, st.Protocol(["u"], [0, 1], [1]))
    assert scored.power < -0.01 and scored.control_power == pytest.approx(0, abs=1e-9) and not scored.disagreement


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "whole", "own"), [(engine, "power", "control_power"), (qubit, "work", "control_work")]
)
def test_a_run_shows_both_and_keeps_them(problem, whole, own, tmp_path, capsys):
    result = st.train(problem(), episodes=0, out=tmp_path / "run")
    run = st.load_run(tmp_path / "run")
    assert getattr(run.results[0], own) == getattr(result, own) != pytest.approx(getattr(result, whole), rel=0.1)
    assert own in (run.path / "results.csv").read_text().splitlines()[0].split(",")
    assert f">{own}<" in st.report(run.path).read_text()
    print_results(run, as_json=False)
    assert {whole, own} <= set(capsys.readouterr().out.splitlines()[0].split())
    print_results(run, as_json=True, single=True)
    assert f"`{own}`" in json.loads(capsys.readouterr().out)["message"]


@pytest.mark.slow
def test_a_stored_run_keeps_a_users_own_control_power(tmp_path):
    st.train(engine(quantities={"control_power": {"integral": "g^2"}}), episodes=0, out=tmp_path / "run")
    (row,) = st.load_run(tmp_path / "run").table.to_pylist()
    assert (row["control_power"], row["control_power_"]) == pytest.approx((0.09, 0), abs=1e-8)
