"""One set of defaults, on costs of each kind that a simulator may have."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import ndtr

import shortcut_train as st
from benchmarks.tasks import TASKS
from tests.references import FIVE_SEEDS
from tests.systems import Drift, simulated


def problem(simulator, steps=20, **control):
    control = {"initial": 0, "final": 0, "bounds": (-10, 10)} | control
    return st.SimulatorProblem(simulator=simulator, duration=1, steps=steps, controls={"u": st.Control(**control)})


class Follow:
    """u should follow a goal that is seen through noise."""

    def __init__(self, goal):
        self.goal = goal

    def reset(self, controls, rng):
        return None

    def step(self, state, controls, t, dt, rng):
        seen = self.goal[round(t / dt)] + 0.5 * rng.standard_normal(len(controls))
        return None, (controls[:, 0] - seen) ** 2 * dt


@pytest.mark.parametrize("seed", FIVE_SEEDS)
@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_a_switch_and_a_kick_in_the_middle_are_found_in_any_unit(seed, unit):
    class Scaled(Follow):
        def step(self, state, controls, t, dt, rng):
            return super().step(state, controls / unit, t, dt, rng)

    goal = np.where(np.arange(40) < 15, -1.0, 2.0)
    goal[28] = 6
    result = st.train(problem(Scaled(goal), 40, bounds=(-10 * unit, 10 * unit)), seed=seed)
    assert result.protocol["u"] / unit == pytest.approx(goal, abs=0.3)


@pytest.mark.parametrize("seed", FIVE_SEEDS)
def test_the_protocol_sits_on_a_bound_exactly_where_that_is_best(seed):
    goal = 3 * np.sin(np.linspace(0, 9, 20))
    found = st.train(problem(Follow(goal), bounds=(-2, 2)), seed=seed).protocol["u"]
    assert found == pytest.approx(np.clip(goal, -2, 2), abs=0.1)
    assert np.abs(found[np.abs(goal) > 2.5]) == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("seed", FIVE_SEEDS)
def test_a_slew_limit_is_kept_and_used_to_the_full(seed):
    limited = problem(Drift(), max_slew=9)
    result = st.train(limited, seed=seed)
    assert result.status == "reached" and not st.evaluate(limited, result.protocol, episodes=100).violations
    edge = 0.45 * np.arange(1, 6)
    assert result.protocol["u"] == pytest.approx([*edge, *[2.65] * 10, *edge[::-1]], abs=0.1)


@pytest.mark.parametrize("seed", FIVE_SEEDS)
def test_a_rare_costly_failure_is_weighed_against_a_smooth_cost(seed):
    class Risky(Drift):
        def finish(self, state, controls, rng):
            return 50.0 * (state < 1), None

    def mean_cost(u):
        return np.mean(u**2) + 50 * ndtr((1 - np.mean(u)) / 0.3)

    best = minimize_scalar(mean_cost, bounds=(1, 3)).fun
    found = st.train(problem(Risky(), initial=1, final=1), seed=seed).protocol["u"]
    assert mean_cost(found) == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize("seed", FIVE_SEEDS)
def test_nearly_parallel_residuals_are_both_met(seed):
    class TwoSpeeds(Drift):
        """The second position moves 5 % more slowly at the start, and 5 % faster at the end."""

        def reset(self, controls, rng):
            return np.zeros((len(controls), 2))

        def step(self, state, controls, t, dt, rng):
            move = controls * dt + 0.1 * np.sqrt(dt) * rng.standard_normal(controls.shape)
            return state + move * [1, 1 + 0.1 * (t + dt / 2 - 0.5)], controls[:, 0] ** 2 * dt

        def finish(self, state, controls, rng):
            return np.zeros(len(state)), state - [2, 2.02]

    result, times = st.train(problem(TwoSpeeds()), seed=seed), (np.arange(20) - 9.5) / 20
    assert result.status == "reached"
    assert result.protocol["u"] == pytest.approx(2 + 0.2 * times / np.mean(times**2), abs=0.05)


def test_a_flat_cost_leaves_only_arrival():
    class Free(Drift):
        def step(self, *arguments):
            state, cost = super().step(*arguments)
            return state, 0 * cost

    result = st.train(simulated(Free()))
    assert result.status == "reached" and result.message is None


@pytest.mark.parametrize("seed", FIVE_SEEDS)
def test_the_inertial_trap_beats_the_published_work_at_the_default_budget(seed):
    task = TASKS["inertial_trap, short"]
    assert 2.9338 < task.score(st.train(task.problem(), seed=seed).protocol).cost <= task.at_most


@pytest.mark.long
def test_the_inertial_trap_is_within_two_percent_of_its_optimum_after_a_million_episodes():
    task = TASKS["inertial_trap"]
    result = st.train(task.problem(), episodes=task.episodes)
    assert task.score(result.protocol).cost <= task.at_most and result.message is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "episodes", "column", "on_a_straight_ramp"),
    [
        ("fast_erasure", 102_400, "objective", 0.5),
        pytest.param("ising_reversal", 5120, "objective", 2900, marks=pytest.mark.long),
        pytest.param("active_particle", 400_000, "distance", 1.0, marks=pytest.mark.long),
    ],
)
def test_a_short_run_of_a_long_task_goes_nine_tenths_of_the_way_and_says_that_it_is_short(
    name, episodes, column, on_a_straight_ramp
):
    result = st.train(TASKS[name].problem(), episodes=episodes)
    assert getattr(result, column) < on_a_straight_ramp / 10
    assert "still improving" in result.message or "too coarse" in result.message
