"""An honest end: what the result says of a budget or a scoring that was too small."""

import csv
import json

import numpy as np
import pytest

import shortcut_train as st
from benchmarks.tasks import TASKS
from tests.systems import Drift, simulated


class Errs(Drift):
    """It costs 1 with the given chance, whatever the protocol."""

    def __init__(self, chance):
        self.chance = chance

    def step(self, state, controls, t, dt, rng):
        return state, 0 * state

    def finish(self, state, controls, rng):
        return (rng.random(len(state)) < self.chance).astype(float), None


def test_a_policy_that_was_still_improving_says_so_and_a_start_carries_on():
    task = TASKS["inertial_trap, short"]
    short = st.train(task.problem(), episodes=8192)
    assert short.status == "reached"
    assert "last quarter lowered the cost" in short.message and "--episodes 32768" in short.message
    further = st.train(task.problem(), episodes=16_384, start=short)
    assert task.score(further.protocol).cost < task.score(short.protocol).cost - 0.05


def test_a_budget_of_a_few_updates_is_never_taken_for_settled():
    assert "With under 25 updates" in st.train(simulated(Errs(0.5)), episodes=4096).message


def test_a_settled_policy_has_no_message():
    assert st.train(simulated(Drift())).message is None


def test_a_start_that_learning_made_worse_is_pointed_out():
    class Cliff(Errs):
        def step(self, state, controls, t, dt, rng):
            return state, np.maximum(10 * controls[:, 0], -controls[:, 0]) + 0.5

    problem = simulated(Cliff(0))
    best = st.Protocol.on_equal_steps(problem, np.zeros((5, 1)))
    assert "The start costs" in st.train(problem, episodes=1024, start=best).message


def test_so_is_a_ramp_that_learning_made_worse():
    class Notch(Errs):
        """Exploration never sees how narrow the optimum about the straight ramp is."""

        def step(self, state, controls, t, dt, rng):
            on_the_ramp = np.abs(controls[:, 0] - ramp[round(t / dt)]) < 1e-9
            return state, (controls[:, 0] - 0.7) ** 2 - 10 * on_the_ramp

    problem = simulated(Notch(0))
    ramp = np.linspace(*problem.control_ends[:, 0], 7)[1:-1]
    assert "Learning made it worse" in st.train(problem, episodes=4096).message


@pytest.mark.parametrize(
    ("chance", "said"),
    [(0.0, "all 20,000 episodes cost exactly 0"), (3e-4, "of 20,000 episodes that did not cost 0"), (0.05, None)],
)
def test_a_handful_of_errors_is_too_coarse_a_score(chance, said):
    result = st.train(simulated(Errs(chance), steps=2))
    assert result.status == "reached"
    assert result.message is None if said is None else said in result.message and "--episodes 1000000" in result.message


def test_an_arrival_that_the_scoring_cannot_confirm_says_so():
    result = st.train(simulated(Drift()), tolerance=1e-3)
    assert result.status == "reached" and "too coarse to confirm the tolerance of 0.001" in result.message


def test_each_component_of_the_residual_is_kept_with_its_error(tmp_path, monkeypatch):
    class Two(Drift):
        def finish(self, state, controls, rng):
            return 0 * state, np.column_stack([state - 2, 0 * state + 0.25])

    monkeypatch.setattr("shortcut_train.reporting.page.write_report", lambda *_: [])
    result = st.train(simulated(Two()), out=tmp_path)
    assert result.residual == pytest.approx([0, 0.25], abs=0.015)
    assert result.residual_error == pytest.approx([0.3 / np.sqrt(20_000), 0], rel=0.05)
    assert result.distance == pytest.approx(np.linalg.norm(result.residual))
    assert st.load_run(tmp_path).table["residual"].to_pylist() == [result.residual]
    with (tmp_path / "results.csv").open() as file:
        assert json.loads(next(csv.DictReader(file))["residual_error"]) == result.residual_error
