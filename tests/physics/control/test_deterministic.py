import numpy as np
import pytest

import shortcut_train as st
from tests import systems
from tests.references import PROBLEMS


class Glide(systems.Drift):
    """No noise, and no answer outside the bounds. Time is cheaper early on."""

    def step(self, state, controls, t, dt, rng):
        assert np.all(np.abs(controls) <= 10)
        return state + controls[:, 0] * dt, (1 + t) * controls[:, 0] ** 2 * dt


class Far(Glide):
    def finish(self, state, controls, rng):
        return np.zeros(len(state)), state - 9.5


class NoisyAtTheOptimum(Glide):
    def finish(self, state, controls, rng):
        return 1e-6 * rng.normal(size=len(state)) * (np.abs(state - 2) < 1e-3), state - 2


class OwnGenerator(Glide):
    def finish(self, state, controls, rng):
        return np.zeros(len(state)), state + 1e-6 * np.random.default_rng(1).normal(size=len(state))


@pytest.mark.parametrize("episodes", [0, pytest.param(None, marks=pytest.mark.slow)])
def test_the_spread_of_the_work_meets_its_reference(episodes):
    result = st.train(PROBLEMS / "work_spread.py", episodes=episodes)
    assert (result.status, result.objective_error, result.message) == ("reached", 0, None)
    assert result.objective == pytest.approx(0.982032955, abs=1e-8) and result.finer_gain > 0


def test_a_deterministic_simulator_arrives_exactly(tmp_path):
    result = st.train(systems.simulated(Glide(), deterministic=True), episodes=0, out=tmp_path)
    weights = 1 + np.arange(5) / 5
    assert result.status == "reached" and result.distance < 1e-9
    assert result.protocol["u"] == pytest.approx(2 / weights / np.mean(1 / weights), rel=1e-4)
    assert st.load_run(tmp_path).options.tolerance == 1e-6 and st.load_run(tmp_path).problem.deterministic


def test_one_that_works_on_its_own_steps_alone_is_refined_on_those():
    class Strict(Glide):
        def step(self, state, controls, t, dt, rng):
            assert dt == pytest.approx(1 / 41)
            return super().step(state, controls, t, dt, rng)

    result = st.train(systems.simulated(Strict(), steps=41, deterministic=True), episodes=0)
    assert result.status == "reached" and result.finer_gain is None


def test_it_is_never_run_outside_its_bounds():
    result = st.train(systems.simulated(Far(), deterministic=True), episodes=0)
    assert result.status == "reached" and result.protocol["u"][:2] == pytest.approx(10)


@pytest.mark.parametrize("simulator", [systems.Drift(), OwnGenerator()])
def test_a_false_claim_is_refused_before_anything_is_written(simulator, tmp_path):
    problem = systems.simulated(simulator, deterministic=True)
    with pytest.raises(st.InputError, match=r"deterministic=True.*residual differs"):
        st.train(problem, out=tmp_path / "run")
    with pytest.raises(st.InputError, match="deterministic=True"):
        st.evaluate(problem, st.Protocol(("u",), [0, 1], [2]))
    assert not (tmp_path / "run").exists()


def test_noise_that_shows_only_at_the_answer_fails_the_trial():
    result = st.train(systems.simulated(NoisyAtTheOptimum(), deterministic=True), episodes=0)
    assert result.status == "failed" and "cost differs" in result.message


def test_a_noisy_simulator_is_not_refined_and_no_simulator_takes_ramps():
    problem = systems.simulated(systems.Drift())
    with pytest.raises(st.InputError, match="only a deterministic simulator"):
        st.train(problem, episodes=0)
    with pytest.raises(st.InputError, match="holds its controls"):
        st.train(problem, shape="linear")
    with pytest.raises(st.InputError, match="holds its controls"):
        st.evaluate(problem, st.Protocol(("u",), [0, 1], [2], ends=[3]))
