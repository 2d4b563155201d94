"""The best cycle is found under generous bounds, and what is said of it is true."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import shortcut_train as st
from shortcut_train.physics.systems.catalogue import model_of
from tests.invariance.random_problems import Statement, random_problem
from tests.physics.problem.test_models import changed
from tests.references import PROBLEMS

SLOW, LONG = pytest.mark.slow, pytest.mark.long
SEEDS = [pytest.param({"seed": seed}, marks=LONG, id=f"seed{seed}") for seed in range(5)]


def switching(price, steps, cold=2.0, duration=2.0):
    """The best objective of a two-level engine that changes its bath at every step, from the closed form."""

    def loss(x):
        gaps = np.array([x[0], x[0] / cold * (1 + (cold - 1) * x[1])])
        current = np.diff(expit(-gaps * [1, cold]))[0] * -np.tanh(duration / steps / 2) * steps / (2 * duration)
        return -current * (gaps[0] - gaps[1] - price * (cold * gaps[1] - gaps[0])) / (cold - 1) ** 2

    return -minimize(loss, [2.4, 0.5 / (1 + price)], method="Nelder-Mead", tol=1e-14).fun * (cold - 1) ** 2


@pytest.mark.parametrize("options", [pytest.param({"episodes": 0, "steps": 2}, id="two steps"), *SEEDS])
@pytest.mark.parametrize(("price", "top"), [(3, 1000), (30, 50)])
def test_an_engine_is_found_within_bounds_that_mean_none(price, top, options):
    problem = changed("wide_bounds", maximize=f"power - {price} * entropy_rate", controls__e__bounds=[0, top])
    result = st.train(problem, **options)
    assert result.objective == pytest.approx(switching(price, result.problem.steps), rel=1e-5)
    assert (round(switching(3, 20), 6), round(switching(30, 20), 6)) == (0.001830, 0.000223)


@pytest.mark.parametrize("options", [pytest.param({"episodes": 0, "seed": 1}, marks=SLOW, id="direct"), *SEEDS])
def test_four_levels_run_as_two_engines(options):
    result = st.train(PROBLEMS / "four_levels_wide.toml", **options)
    assert result.objective == pytest.approx(2 * switching(0, 20), rel=1e-6) == 0.018561406


def test_the_thermal_scale_is_found_wherever_it_lies_within_the_bounds():
    problem = changed("wide_bounds", hamiltonian=[0, -7e4], controls__e__bounds=[-1e9, 1e9])
    assert pytest.approx(np.array([[7e4 - 10, 7e4 + 10], [0, 1]]), abs=0.5) == model_of(problem).ranges.search_bounds.T
    leads = changed("wide_bounds", baths__0__force=500, baths__1__force=500)
    assert model_of(leads).ranges.search_bounds[:, 0] == pytest.approx([490, 510], abs=0.5)


@SLOW
def test_an_optimum_beyond_the_thermal_scale_is_found_too():
    """The most heat is made by the largest quench."""
    result = st.train(changed("wide_bounds", maximize="-power", steps=2), episodes=0)
    assert result.protocol["e"].max() == 1000 and result.objective > 100


@pytest.mark.parametrize("options", [pytest.param({"episodes": 0, "steps": 4}, marks=SLOW, id="four steps"), *SEEDS])
def test_a_brownian_engine_switches_at_every_step(options):
    from tests.physics.control.test_cycles import trap_power

    result = st.train(PROBLEMS / "brownian_switching.toml", **options)
    steps = result.problem.steps
    best = minimize(lambda k: -trap_power([k[0], 2, k[1], 1] * (steps // 2), 4), [4, 3], bounds=[(0.2, 5)] * 2)
    assert result.objective == pytest.approx(-best.fun, rel=1e-3) and "switches at every step" in result.message
    assert steps != 20 or round(result.objective, 4) == 0.1458


@pytest.mark.parametrize("options", [pytest.param({"episodes": 0, "steps": 2}, id="two steps"), *SEEDS])
def test_a_small_power_is_a_real_one(options):
    result = st.train(changed("engine", baths__1__beta=1.001), **options)
    assert result.power / switching(0, result.problem.steps, cold=1.001, duration=4) == pytest.approx(1, rel=1e-4)
    assert "standing still" not in (result.message or "")


@pytest.mark.parametrize("options", [pytest.param({"episodes": 0}, marks=LONG, id="direct"), *SEEDS])
def test_an_engine_that_its_steps_barely_allow_is_found_within_wide_bounds(options):
    """Nearly every start on these four steps ends at standing still. The optimum lies within the narrow bounds too."""
    narrow, wide = (random_problem("lindblad", True, 3, Statement(wider=wider))[0] for wider in (1, 10))
    assert st.train(wide, **options).objective >= 0.999 * st.train(narrow, episodes=0).objective > 4e-4


def test_an_engine_that_needs_more_steps_says_so_and_how_much_they_gain():
    result = st.train(changed("engine", steps=1), episodes=0)
    assert abs(result.power) < 1e-9 and "except on twice the steps" in result.message
    assert result.finer_gain == pytest.approx(switching(0, 2, duration=4), rel=1e-5)


def test_standing_still_is_named_under_a_side_condition_too():
    problem = changed("engine", baths__1__beta=1, steps=1, conditions=[{"quantity": "entropy_rate", "at_most": 1e-3}])
    assert "standing still" in st.train(problem, episodes=0).message


def test_a_steady_state_that_is_best_is_delivered_as_an_answer():
    baths = [{"links": [[0, 1]]}, {"links": [[0, 1]], "beta": 2, "force": 1}]
    result = st.train(changed("wide_bounds", baths=baths, controls__c=None, maximize="power", steps=3), episodes=0)
    best = minimize(lambda e: (expit(-2 * (e[0] - 1)) - expit(-e[0])) / 2, [2.5], tol=1e-12)
    assert result.power == pytest.approx(-best.fun) and result.protocol["e"] == pytest.approx([best.x[0]] * 3, rel=1e-4)
    assert result.message.startswith("The optimum is a steady state, at e = 2.757")


@pytest.mark.parametrize("options", [pytest.param({"episodes": 0}, marks=SLOW, id="direct"), *SEEDS])
def test_a_staircase_that_outruns_max_slew_has_a_negative_finer_gain(options):
    result = st.train(PROBLEMS / "slew_staircase.toml", **options)
    assert (result.objective, result.objective + result.finer_gain) == pytest.approx((0.00165, 0.00086), abs=2e-5)
    assert "outrun max_slew" in result.message and "--shape linear" in result.message


@SLOW
def test_the_finer_gain_of_a_staircase_does_not_depend_on_where_its_cycle_begins():
    problem = st.load_problem(PROBLEMS / "slew_staircase.toml")
    best = st.train(problem, episodes=0).protocol
    finer = st.train(problem, episodes=0, steps=40)
    for shift in range(0, 20, 4):
        start = st.Protocol(tuple(problem.controls), best.times, np.roll(best.values, shift, axis=0))
        result = st.train(problem, episodes=0, start=start, starts=1)
        assert result.objective + result.finer_gain == pytest.approx(finer.objective, rel=1e-5)


def test_a_staircase_between_two_ends_does_so_too():
    result, finer = (st.train(PROBLEMS / "slow_source.toml", episodes=0, steps=steps) for steps in (4, 8))
    assert result.finer_gain == pytest.approx(result.objective - finer.objective) and result.finer_gain < 0
    assert "outrun max_slew" in result.message
