"""The columns, the table and the figures that compare a result with the ramp and the geodesic."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import shortcut_train as st
from shortcut_train.cli.main import app
from shortcut_train.cli.output import print_results
from shortcut_train.options import Trial
from shortcut_train.physics.control.geometry import slow_driving
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.trial import comparing
from shortcut_train.trial.comparing import shared_geodesic
from tests.geometry.problems import (
    bead_with_a_mass,
    level,
    oscillator,
    three_states,
    trap,
    turning_qubit,
)
from tests.networks.problems import spins
from tests.references import PROBLEMS

pytestmark = pytest.mark.filterwarnings("ignore:parameters.* is used by no formula")


def test_a_result_is_compared_with_the_ramp(tmp_path, capsys):
    problem = st.Problem(**level(), steps=4)
    result = st.train(problem, episodes=0, out=tmp_path / "run")
    ramp = st.Protocol(("e",), np.linspace(0, 1, 5), -1 + 5 * (np.arange(4)[:, None] + 0.5) / 4)
    change = np.log((1 + np.e) / (1 + np.exp(-4)))
    assert result.ramp_objective == pytest.approx(st.evaluate(problem, ramp).work, rel=1e-12)
    assert (result.free_energy_change, result.excess_work) == pytest.approx((change, result.work - change))
    assert (result.ramp_reached, result.thermodynamic_length, result.geodesic_protocol) == (True, None, None)
    print_results(st.load_run(tmp_path / "run"), as_json=False)
    saved = result.ramp_objective - result.work
    words = f"{saved:.4g} ({100 * saved / (result.ramp_objective - change):.3g} %)"
    assert words in capsys.readouterr().out
    assert words in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_no_saving_is_claimed_against_a_ramp_that_misses(tmp_path, capsys):
    result = st.train("classical", episodes=0, out=tmp_path / "run")
    assert (result.ramp_reached, result.ramp_distance > 0.01) == (False, True)
    print_results(st.load_run(tmp_path / "run"), as_json=False)
    assert "ramp misses" in capsys.readouterr().out


@pytest.mark.slow
def test_a_users_own_name_wins(tmp_path):
    keys = level() | {"steps": 2, "quantities": {"excess_work": {"integral": 7}, "ramp_reached": {"integral": 5}}}
    st.train(st.Problem(**keys), episodes=0, out=tmp_path / "run")
    run = st.load_run(tmp_path / "run")
    assert (run.results[0].excess_work, run.results[0].ramp_reached) == pytest.approx((7, 5))
    assert run.table.select(["excess_work", "ramp_reached"]).to_pylist()[0] == pytest.approx(
        {"excess_work": 7, "ramp_reached": 5}
    )


def test_a_free_duration_is_that_of_the_ramp_and_the_geodesic_too():
    keys = level() | {"steps": 4, "duration_bounds": [0.1, 30], "minimize": "work + 0.05 * duration"}
    result = st.train(st.Problem(**keys), episodes=0, geodesic=True)
    assert result.geodesic_protocol.duration == pytest.approx(result.protocol.duration)
    assert result.ramp_objective == pytest.approx(
        result.ramp_excess_work + result.free_energy_change + 0.05 * result.duration
    )
    assert result.objective < result.geodesic_objective < result.ramp_objective


def test_optimised_parameters_have_a_ramp_and_no_geodesic():
    problem = st.Problem(**level() | {"steps": 2, "duration": 1, "optimize": {"tau": [1, 2]}})
    result = st.train(problem, episodes=0, starts=1)
    assert result.ramp_objective > result.objective
    with pytest.raises(st.InputError, match=r"Remove \[optimize\]"):
        st.train(problem, geodesic=True)


def test_a_cycle_has_neither():
    assert st.train(PROBLEMS / "engine.toml", episodes=0, starts=1, steps=2).ramp_objective is None
    with pytest.raises(st.InputError, match="a cycle has none"):
        st.train(PROBLEMS / "engine.toml", geodesic=True)


@pytest.mark.slow
def test_without_refinement_the_answer_is_no_worse_than_the_geodesic():
    result = st.train(
        st.Problem(**level() | {"duration": 300}, shape="linear"), episodes=64, refine=False, geodesic=True
    )
    assert (result.start, result.objective) == ("geodesic", pytest.approx(result.geodesic_objective))


def a_ring_of_spins():
    return spins(
        5, hamiltonian="-h * sum(s[i] for i in range(N)) - 0.2 * sum(s[i] * s[i + 1] for i in range(N)) - 0.1 * s[0]"
    )


@pytest.mark.parametrize(
    "keys",
    [
        pytest.param(three_states(), id="markov", marks=pytest.mark.slow),
        pytest.param(a_ring_of_spins(), id="network", marks=pytest.mark.long),
        pytest.param(turning_qubit(), id="qubit", marks=pytest.mark.long),
        pytest.param(trap("particle", centre=(0, 1), stiffness=(1, 3)), id="particle", marks=pytest.mark.long),
        pytest.param(bead_with_a_mass(), id="langevin", marks=pytest.mark.long),
        pytest.param(oscillator(), id="oscillator", marks=pytest.mark.long),
    ],
)
def test_slow_driving_wastes_the_square_of_the_length_over_the_duration(keys):
    duration = 1000
    problem = st.Problem(**keys | {"duration": duration, "steps": 80, "shape": "linear"})
    result = st.train(problem, episodes=0, starts=2, geodesic=True)
    assert result.status == "reached"
    wanted = pytest.approx(result.thermodynamic_length**2 / duration, rel=0.01)
    assert (result.geodesic_excess_work, result.excess_work) == (wanted, wanted)
    assert result.objective <= result.geodesic_objective + 1e-3 * result.excess_work * (keys["kind"] == "particle")


@pytest.mark.long
def test_a_sweep_of_the_duration_finds_the_geodesic_once_and_draws_it(tmp_path):
    folder = tmp_path / "run"
    table = st.sweep(
        st.Problem(**three_states(), steps=4), vary={"duration": [1, 10]}, episodes=0, geodesic=True, out=folder
    )
    shared = st.load_run(folder).options.shared_geodesic
    assert table["thermodynamic_length"].to_pylist() == [shared.length] * 2
    assert {"excess-work", "plane", "protocols"} <= {file.stem for file in (folder / "figures").glob("*.png")}


@pytest.mark.slow
def test_the_report_draws_the_three_protocols(tmp_path):
    st.train(st.Problem(**three_states(), steps=4), episodes=0, starts=2, geodesic=True, out=tmp_path / "run")
    assert {"excess-work", "plane"} <= {file.stem for file in (tmp_path / "run" / "figures").glob("*.png")}
    assert st.load_run(tmp_path / "run").results[0].geodesic_protocol.values.shape == (4, 2)


def test_a_shared_geodesic_serves_only_the_problems_that_have_it(monkeypatch):
    problem = st.Problem(**level() | {"duration": 1})
    shared = shared_geodesic(problem, [Trial("", 0, {"duration": value}) for value in (1, 2)])
    assert shared_geodesic(problem, [Trial("", 0, {"tau": value}) for value in (1, 2)]) is None
    assert comparing.slow_driving(system_of(problem.with_parameters(tau=4)), shared).length == pytest.approx(
        2 * shared.length
    )
    monkeypatch.setattr(slow_driving, "geodesic_of", None)
    found = comparing.slow_driving(system_of(problem.with_parameters(duration=5)), shared)
    assert (found.length, found.protocol.duration) == (shared.length, 5)


def test_the_command_writes_the_geodesic(tmp_path):
    file = tmp_path / "geodesic.csv"
    arguments = ["theory", "classical", "--geodesic", "--shape", "linear", "--out", str(file), "--json"]
    printed = json.loads(CliRunner().invoke(app, arguments).stdout)
    assert printed["thermodynamic_length"] == st.theory("classical", geodesic=True).thermodynamic_length
    assert st.evaluate("classical", file).work < 0
    assert "exists already" in str(CliRunner().invoke(app, arguments).exception)


@pytest.mark.long
def test_a_slow_hairpin_does_not_gain_from_the_integrators_error():
    result = st.train(st.load_problem(PROBLEMS / "hairpin.toml", duration=32), episodes=0, starts=2, geodesic=True)
    assert result.status == "reached"
    assert result.thermodynamic_length**2 / 32 * 0.9 < result.work <= result.geodesic_objective
