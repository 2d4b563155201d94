"""Runs that the tests of the report share. A test that changes one works on a copy."""

from importlib.resources import files

import pytest

import shortcut_train as st
from shortcut_train.reporting.page import write_report
from tests.reporting.report_runs import NAMES, awkward_problem, make_run


@pytest.fixture(scope="session")
def sweep_run(tmp_path_factory):
    """Two targets that are reached and one that cannot be, with three seeds each."""
    problem = st.load_problem("classical", steps=5)
    return make_run(tmp_path_factory.mktemp("sweep"), problem, {"lambda_f": [1.0, 0.5, 1.8]}, seeds=3)


@pytest.fixture(scope="session")
def qubit_run(tmp_path_factory):
    return make_run(tmp_path_factory.mktemp("qubit"), st.load_problem("coherent", steps=5))


@pytest.fixture(scope="session")
def grid_run(tmp_path_factory):
    vary = {"duration": [0.5, 2], "lambda_f": [0.4, 0.8, 1.2]}
    return make_run(tmp_path_factory.mktemp("grid"), st.load_problem("classical", steps=4), vary, episodes=0)


@pytest.fixture(scope="session")
def simulator_run(tmp_path_factory):
    problem = st.load_problem(files("shortcut_train") / "examples" / "trap.py", steps=4)
    return make_run(tmp_path_factory.mktemp("simulator"), problem, {"duration": [1, 2]})


@pytest.fixture(scope="session")
def awkward_run(tmp_path_factory):
    vary = {f"{NAMES[3]}_f": [1, 2], f"{NAMES[1]}_f": [1, 2]}
    return make_run(tmp_path_factory.mktemp("awkward"), awkward_problem(), vary, episodes=0)


@pytest.fixture(scope="session")
def sweep_report(sweep_run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    assert write_report([sweep_run], folder) == []
    return folder


@pytest.fixture(scope="session")
def awkward_report(awkward_run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    assert write_report([awkward_run], folder) == []
    return folder
