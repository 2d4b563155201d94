"""A simulator's own parameters can be set, swept and stored."""

import json
import threading

import cloudpickle
import numpy as np
import pytest

import shortcut_train as st
from shortcut_train.examples import trap
from tests.systems import Drift, simulated


class Chain(Drift):
    def __init__(self, beads, stiffness=1.0):
        self.positions, self.stiffness, self.lock = np.zeros(beads), stiffness, threading.Lock()


def test_the_friction_of_the_example_sets_the_least_work_and_survives_a_resume(tmp_path, monkeypatch):
    monkeypatch.setattr("shortcut_train.reporting.page.write_report", lambda *_: [])
    result = st.train(st.load_problem(trap.__file__, friction=0.25), episodes=25_600, steps=20, out=tmp_path)
    assert result.objective == pytest.approx(25 / (1 / 0.25 + 2), abs=3 * result.objective_error + 0.02)
    assert json.loads((tmp_path / "run.json").read_text())["problem"]["parameters"] == {"friction": 0.25}
    (result.path / "result.json").unlink()
    assert st.resume(tmp_path, progress=False)["objective"].to_pylist() == [result.objective]


def test_a_count_stays_an_int_and_formulas_follow_their_parameters():
    problem = simulated(Chain, parameters={"beads": 3, "stiffness": "1 / beads"}, steps="2 * beads")
    changed = st.load_problem(problem, beads=4.0)
    assert (len(changed.instance.positions), changed.instance.stiffness, changed.steps) == (4, 0.25, 8)
    assert len(problem.instance.positions) == 3 and problem.parameters["beads"] == 3
    assert len(cloudpickle.loads(cloudpickle.dumps(changed)).instance.positions) == 4


def test_a_function_may_make_the_simulator():
    problem = simulated(lambda beta: Chain(1, beta), parameters={"beta": 2})
    assert st.load_problem(problem, beta=2.5).instance.stiffness == 2.5


@pytest.mark.parametrize(
    ("simulator", "parameters", "cause"),
    [
        (Chain, {"beads": 1, "stifness": 2}, r"parameters do not suit Chain\(\): .*'stifness'"),
        (Chain, {"stiffness": 2}, "missing a required argument: 'beads'"),
        (Chain(1), {"beads": 2}, "is an instance. With `parameters`, give the class Chain"),
        (Chain, {"beads": True}, "parameters.beads is true. Give a number"),
        (Chain, {"u": 1}, "parameters.u has a name with two meanings"),
        (Chain, {"beads": -1}, r"cannot be made with beads=-1: .*test_simulator_parameters.py, line 17: ValueError"),
        (lambda beads: None, {"beads": 1}, "gives a NoneType, with no method reset"),
    ],
)
def test_parameters_that_cannot_work_are_refused_before_a_run(simulator, parameters, cause):
    with pytest.raises(st.InputError, match=cause):
        st.train(simulated(simulator, parameters=parameters))
