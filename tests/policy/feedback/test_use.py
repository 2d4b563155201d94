"""Asking for feedback, and what a user can do with the answer."""

import json
import subprocess
import sys

import numpy as np
import pytest
from safetensors.numpy import load

import shortcut_train as st
from benchmarks import watched_trap
from shortcut_train.examples import demon, trap
from shortcut_train.options import Trial
from shortcut_train.trial.defaults import resolve_options
from shortcut_train.trial.threads import one_thread
from shortcut_train.trial.training import Training, run_trial
from tests import commands
from tests.policy.feedback.tasks import watched
from tests.reporting.report_runs import draw

pytestmark = pytest.mark.xdist_group("feedback")
SHORT = {"recipe": "feedback", "episodes": 4096}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return st.train(demon.__file__, **SHORT, out=tmp_path_factory.mktemp("demon"))


def test_a_stored_policy_needs_no_simulator_and_no_torch(result):
    code = "import sys, shortcut_train as st; print(st.load_run(sys.argv[1]).results[0].policy([0, 1], 2.5).tolist())"
    run = result.path.parent.parent
    (run / "problem.py").write_text("raise SystemExit('stored code ran')")
    done = subprocess.run(
        [sys.executable, "-c", f"{code}; assert 'torch' not in sys.modules", run], capture_output=True
    )
    assert done.returncode == 0 and json.loads(done.stdout) == result.policy([[0], [1]], t=2.5).tolist()


def test_evaluate_gives_the_rows_number_from_the_policy_or_its_file(result):
    for policy in (result.policy, result.path / "policy.safetensors"):
        assert st.evaluate(demon.problem, policy, episodes=2048).objective == result.objective
    for problem, cause in (
        (demon.problem.with_parameters(steps=5), "20 steps"),
        (watched(demon.problem, bounds=(-1, 1)), "bounds or max_slew"),
        (watched(demon.problem, lambda seen, rng: np.hstack([seen, seen])), "shape"),
        ("classical", "observe"),
    ):
        with pytest.raises((st.InputError, st.RunError), match=cause):
            st.evaluate(problem, result.policy)
    with pytest.raises(st.InputError, match="cannot be read"):
        st.evaluate(demon.problem, result.path / "none.safetensors")


def test_the_report_draws_the_policys_own_rule_and_says_what_the_protocol_is(result):
    run = st.load_run(result.path.parent.parent)
    assert "not the controller" in (run.path / "report.html").read_text()
    assert {"rule.pdf", "episodes.png"} <= {file.name for file in (run.path / "figures").iterdir()}
    lines = draw("rule", run).figure.axes[0].lines
    assert len(lines) == 5
    for line in lines:
        t = int(line.get_gid().split()[1]) / 4
        assert line.get_ydata() == pytest.approx(result.policy(line.get_xdata(), t)[:, 0])
    seen, applied, _ = (panel.lines[0].get_ydata() for panel in draw("episodes", run).figure.axes)
    assert applied[:-1] == pytest.approx([result.policy(seen[j], j / 4)[0, 0] for j in range(20)])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([0], 0.1), "no step begins then"),
        (([0], 5), "from 0 to 4.75"),
        (([0], "now"), "no step begins then"),
        (([[0, 1]], 0), r"shape \(episodes, 1\)"),
        (([np.nan], 0), "NaN"),
        (([1j], 0), "real numbers"),
        (([0, 1, 0], 0, [0, 0]), "2 rows"),
    ],
)
def test_a_policy_refuses_what_it_cannot_answer(result, arguments, cause):
    with pytest.raises(st.InputError, match=cause):
        result.policy(*arguments)


def test_under_a_slew_limit_the_policy_needs_the_controls_before():
    policy = st.train(watched(watched_trap.problem, max_slew=2), **SHORT).policy
    assert np.abs(policy([-1e3, 1e3], 0)).max() <= 0.5
    assert policy([1], 2.5, previous=[-2])[0, 0] == pytest.approx(-1.5)
    with pytest.raises(st.InputError, match="previous"):
        policy([0], 2.5)


def test_other_recipes_never_look():
    blind = st.train(watched(demon.problem, lambda seen, rng: 1 / 0), episodes=1024)
    assert blind.status == "reached" and blind.policy is None


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (trap.problem, {}, r"method observe\(state, rng\)"),
        ("classical", {}, "Write it as a simulator"),
        (demon.problem, {"episodes": 0}, "only learning"),
    ],
)
def test_feedback_is_refused_with_the_fix(problem, options, cause):
    with pytest.raises(st.InputError, match=cause):
        st.train(problem, recipe="feedback", **options)


@pytest.mark.parametrize(
    ("change", "cause"),
    [(lambda seen, rng: seen * np.nan, "NaN"), (lambda seen, rng: seen.T, "shape"), (lambda *_: 1 / 0, "ZeroDivision")],
)
def test_a_fault_in_observe_fails_the_trial_and_is_named(change, cause):
    failed = st.train(watched(demon.problem, change), **SHORT)
    assert failed.status == "failed" and cause in failed.message and ".py, line" in failed.message


@pytest.mark.parametrize("updates", [2, 6])
def test_a_checkpoint_goes_on_to_the_same_numbers(updates):
    problem = watched(watched_trap.problem, finish=lambda state: state[0][:, None] - 2)
    options, trial = resolve_options(problem, **SHORT), Trial("one", 0, {})
    with one_thread():
        training = Training(problem, options, trial)
        while training.learning.learner.updates < updates:
            training.learn(seconds=1e-4)
    checkpoint = training.snapshot().checkpoint
    assert 0 < load(checkpoint)["updates"][0] < 8
    resumed, whole = run_trial(problem, options, trial, checkpoint), run_trial(problem, options, trial)
    assert commands.numbers(resumed.row()) == commands.numbers(whole.row())
    np.testing.assert_equal(resumed.weights, whole.weights)


@pytest.mark.long
def test_two_actors_give_the_same_numbers(result):
    shared = st.train(demon.__file__, **SHORT, actors=2, local=True)
    assert commands.numbers(shared.row()) == commands.numbers(result.row())
    np.testing.assert_equal(shared.weights, result.weights)
