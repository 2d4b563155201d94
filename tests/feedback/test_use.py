"""What a user can do with a stationary rule."""

import subprocess
import sys

import numpy as np
import pytest
from safetensors.numpy import load_file
from scipy.special import expit, logit

import shortcut_train as st
from benchmarks.noisy_demon import OPTIMUM, power_of
from shortcut_train.options import Trial
from shortcut_train.physics.control.feedback.runs import Run, Span
from shortcut_train.physics.control.feedback.settling import drift_in
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.trial.defaults import resolve_options
from shortcut_train.trial.threads import one_thread
from shortcut_train.trial.training import Training
from tests import commands
from tests.common.measured import fixed_rule
from tests.feedback.problems import FOLDER, harmonic_particle, molecules, noisy_qubit, problem

pytestmark = pytest.mark.xdist_group("stationary")
SHORT = {"episodes": 1920, "batch": 64}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return st.train(FOLDER / "noisy_demon.toml", **SHORT, out=tmp_path_factory.mktemp("engine"))


def test_the_reported_power_is_the_rules_own_and_below_its_bound(result):
    exact = power_of(lambda full: result.policy(full, 0))
    assert result.status == "reached" and 0.9 * OPTIMUM < exact < OPTIMUM
    assert result.objective == result.power == pytest.approx(exact, abs=3 * result.objective_error)
    assert result.power < result.information and result.entropy_rate > 0 and result.heat_measurement == 0
    assert {"rule.png", "episodes.png"} <= {file.name for file in (result.path.parents[1] / "figures").iterdir()}


def test_the_manuals_port_of_the_rule_is_the_policy(result):
    page = (FOLDER.parents[3] / "docs" / "feedback.md").read_text(encoding="utf-8")
    port = page.partition("the_policy -->\n```python\n")[2].partition("```")[0]
    seen = np.array([[0.1], [0.5], [0.8]])
    names = load_file(result.path / "policy.safetensors") | {"np": np, "observation": seen, "j": 0, "previous": 0}
    exec(port, names)
    assert names["u"] == pytest.approx(result.policy(seen, 0))


def test_the_controller_runs_bayes_rule_and_the_master_equation(result):
    controller = result.controller()
    for _ in range(2):
        controller.reset()
        full = 0.5
        for reading in (0.3, 1.9, -0.4, 1.0):
            full = expit(logit(full) + reading - 0.5)
            (level,) = controller.step([reading])
            assert level == pytest.approx(result.policy([full], 0).item(), abs=1e-6)
            full += (expit(-level) - full) * -np.expm1(-0.1)
    for readings, words in (
        ([1, 2], "give a column"),
        ([np.nan], "NaN"),
        ([[1], [2]], "reset"),
        ([1e300], "too large"),
    ):
        with pytest.raises(st.InputError, match=words):
            controller.step(readings)
    with pytest.warns(UserWarning, match="Check its units"):
        assert np.isfinite(controller.step([15])).all()


@pytest.mark.slow
def test_the_controller_comes_from_the_run_folder_without_torch(result):
    code = f"""
import sys, shortcut_train as st
print(st.load_run({str(result.path.parents[1])!r}).results[0].controller().step([1.5])[0], "torch" in sys.modules)
"""
    level, has_torch = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split()
    assert float(level) == result.controller().step([1.5])[0] and has_torch == "False"


def test_on_a_worse_detector_the_filter_keeps_its_own_model(result):
    worse = result.problem.with_parameters(blur=2)
    scored = st.evaluate(worse, result.path / "policy.safetensors", episodes=1000)
    with_the_right_filter = power_of(lambda full: result.policy(full, 0), blur=2)
    assert scored.disagreement is None
    assert scored.power < with_the_right_filter - 5 * scored.objective_error


@pytest.mark.slow
def test_a_qubit_whose_level_is_read_is_the_classical_dot(result):
    scored = st.evaluate(noisy_qubit(), result.controller(), episodes=500)
    assert scored.power == pytest.approx(power_of(lambda full: result.policy(full, 0)), abs=3 * scored.objective_error)
    assert scored.heat_measurement == pytest.approx(0, abs=1e-12) and scored.disagreement is None


@pytest.mark.slow
def test_a_harmonic_particle_has_the_filter_and_the_heat_of_the_linear_equation():
    def along_one_record(bead):
        filter_ = system_of(bead).method.find_estimator()
        state, held = filter_.initial(1), np.zeros((1, 1))
        rows = []
        for reading in (0.3, 1.9, -0.4, 1.0, 2.5):
            state = filter_.updated(state, np.array([[reading]]), held, 0)
            held = 0.8 * filter_.features(state, held)[:, :1]
            state, totals = filter_.advanced(state, held, 0, None, all_books=True)
            rows.append([held.item(), *(totals[name].item() for name in ("heat", "spread", "entropy_production"))])
        return np.array(rows)

    assert along_one_record(harmonic_particle()) == pytest.approx(along_one_record(problem("cooled_bead")), rel=0.01)


@pytest.mark.slow
def test_learning_resumes_exactly():
    demon = problem("noisy_demon", conditions=[{"quantity": "information", "at_most": 0.3}])
    options = resolve_options(demon, episodes=192, batch=32)

    def after(updates, checkpoint=None):
        with one_thread():
            training = Training(demon, options, Trial("demon", 3, {}), checkpoint)
            for _ in range(updates):
                training.learning.update(None)
        return training

    whole, resumed = after(6), after(3, after(3).snapshot().checkpoint)
    np.testing.assert_equal(resumed.learning.learner.checkpoint(), whole.learning.learner.checkpoint())


@pytest.mark.slow
def test_actors_change_no_number():
    alone, shared = (
        st.train(problem("noisy_demon"), episodes=2048, batch=512, actors=actors, cpus=2) for actors in (0, 2)
    )
    assert commands.numbers(shared.row()) == commands.numbers(alone.row())


UNCONFINED = {"initial_state": {"x": {"mean": 0, "spread": 1}}, "controls": {"u": {"bounds": [-2, 2]}}}


def test_a_state_that_runs_away_is_an_error_that_says_so():
    barrier = problem("cooled_bead", potential="-5 * x^2 - u * x", **UNCONFINED)
    with pytest.raises(st.RunError, match="The state runs away"):
        st.evaluate(barrier, fixed_rule(barrier), episodes=100)


def test_chains_that_drift_are_told_from_those_that_have_settled():
    slope = problem("cooled_bead", potential="-(3 + u) * x", **UNCONFINED)
    findings = []
    for each in (slope, problem("cooled_bead", potential="(x - centre / 9)^2")):
        environment = system_of(each).environment()
        run = Run(fixed_rule(each), (0,), 64, Span(32, 32))
        findings.append(drift_in(run.run(environment), run.span, environment))
    assert "spread of what the rule sees" in findings[0] and findings[1] is None


@pytest.mark.long
def test_a_state_that_drifts_is_not_called_stationary():
    slope = problem("cooled_bead", potential="-(3 + u) * x", **UNCONFINED, duration=0.01)
    scored = st.evaluate(slope, fixed_rule(slope), episodes=100)
    assert any("does not become stationary" in doubt for doubt in scored.doubts)


def test_readings_that_are_drowned_in_noise_are_remarked_on():
    blind = problem("demon", measurements=[{"observable": [0, 1], "noise": 300}], steps=4)
    assert any("tell next to nothing" in doubt for doubt in st.evaluate(blind, fixed_rule(blind), episodes=100).doubts)


def test_a_users_own_names_win_over_the_books_of_measuring():
    names = ("information", "heat_measurement", "entropy_flow")
    plain = problem("demon", steps=4)
    named = problem("demon", steps=4, quantities={name: {"integral": 3} for name in names})
    usual, scored = (st.evaluate(each, fixed_rule(each), episodes=100) for each in (plain, named))
    assert [scored.quantities[name] for name in names] == pytest.approx([3 * named.duration] * 3)
    assert scored.information_ == pytest.approx(usual.information) and scored.heat_measurement_ == 0
    assert scored.entropy_production == pytest.approx(usual.entropy_production) and scored.disagreement is None


@pytest.mark.long
@pytest.mark.parametrize(("most", "is_reached"), [(4, True), (24, False)])
def test_a_range_that_cuts_a_network_off_is_remarked_on(most, is_reached):
    box = molecules(most)
    doubts = st.evaluate(box, fixed_rule(box), episodes=100).doubts
    assert any(f"reaches the end {most} of its range" in doubt for doubt in doubts) == is_reached
