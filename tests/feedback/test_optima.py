"""Learned rules against optima that are known by other means."""

import numpy as np
import pytest

import shortcut_train as st
from benchmarks.noisy_demon import power_of
from tests.common.measured import fixed_rule
from tests.feedback import references
from tests.feedback.problems import (
    DOUBLE_DOT_LINKS,
    FOLDER,
    OPTIMA,
    THERMAL_ENERGY,
    best_power_of_an_exact_sensor,
    double_dot,
    emptied_dot,
    erased_dot,
    harmonic_particle,
    molecules,
    noisy_qubit,
    problem,
    quartic_bead,
    simulated_dot,
)


def assert_optimal(result, optimum, rounding=0.0):
    assert result.status == "reached"
    assert result.objective == pytest.approx(optimum, rel=0.015, abs=0)
    assert abs(result.objective) <= abs(optimum) + 3 * result.objective_error + rounding


@pytest.mark.long
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", OPTIMA)
def test_the_defaults_find_the_optimum(name, seed):
    assert_optimal(st.train(FOLDER / f"{name}.toml", seed=seed), *OPTIMA[name])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "episodes"), [("demon", 51_200), ("measurement_engine", 10_240)])
def test_a_part_of_the_budget_finds_the_optimum(name, episodes):
    assert_optimal(st.train(FOLDER / f"{name}.toml", episodes=episodes), *OPTIMA[name])


@pytest.mark.slow
def test_a_stationary_simulator_gains_nothing_from_the_end_of_a_chain():
    assert_optimal(st.train(simulated_dot()), -best_power_of_an_exact_sensor(0.5))


@pytest.mark.long
@pytest.mark.parametrize(("build", "twin"), [(noisy_qubit, "noisy_demon"), (harmonic_particle, "cooled_bead")])
def test_another_kind_with_the_same_physics_has_the_same_optimum(build, twin):
    assert_optimal(st.train(build()), *OPTIMA[twin])


@pytest.mark.long
def test_other_units_and_far_wider_bounds_give_the_same_optimum():
    energy, time = 1e-21, 1e-6
    demon = problem(
        "noisy_demon",
        beta=1 / energy,
        duration=0.1 * time,
        baths=[{"links": [[0, 1]], "rate": 1 / time}],
        controls={"level": {"operator": [0, 1], "bounds": [-600 * energy, 900 * energy]}},
    )
    assert_optimal(st.train(demon), OPTIMA["noisy_demon"][0] * energy / time)


@pytest.mark.long
def test_memory_helps_a_nonlinear_bead_whose_readings_are_noisy():
    state, readings = (st.train(quartic_bead(feedback), episodes=10_240) for feedback in ("state", "readings"))
    assert state.objective > readings.objective + 10 * np.hypot(state.objective_error, readings.objective_error)


@pytest.mark.long
@pytest.mark.parametrize("sense", ["at_most", "equals"])
def test_a_condition_binds(sense):
    """The optimum is from dynamic programming on the conditional probability."""
    result = st.train(emptied_dot(blur=1, **{sense: 0.25}))
    assert result.status == "reached" and result.full == pytest.approx(0.25, abs=0.002)
    assert result.power == pytest.approx(0.1438, rel=0.005)


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.slow), pytest.param(1, marks=pytest.mark.long)])
def test_a_condition_is_met_where_only_rare_readings_show_its_slope(seed):
    result = st.train(emptied_dot(blur=0, at_most=0.2), seed=seed, episodes=15_360)
    power, occupation = references.power_and_occupation(result.policy([0, 1], 0).ravel())
    assert result.status == "reached" and occupation == pytest.approx(0.2, abs=0.001)
    assert power == pytest.approx(references.power_of_an_exact_sensor(0.2), rel=0.003)


@pytest.mark.long
@pytest.mark.parametrize("widest", [10, 72])
def test_a_level_comes_back_from_where_its_rates_saturate(widest):
    """The condition takes nine tenths of the power, and the first steps towards it overshoot."""
    result = st.train(double_dot(widest))
    optimum = THERMAL_ENERGY * references.power_of_a_pump(DOUBLE_DOT_LINKS, 150, 2e-4)
    assert result.status == "reached" and result.power / optimum == pytest.approx(1, abs=0.02)


@pytest.mark.long
def test_a_condition_with_room_costs_nothing():
    assert_optimal(st.train(emptied_dot(blur=1, at_most=0.8)), *OPTIMA["noisy_demon"])


@pytest.mark.long
def test_a_condition_that_no_rule_can_meet_is_named():
    result = st.train(emptied_dot(blur=1, at_most=1e-4))
    assert result.status == "not_reached" and "conditions[0] is not met" in result.message


@pytest.mark.long
def test_a_bead_is_confined_for_the_least_loss_of_power():
    result = st.train(problem("cooled_bead", maximize="power", conditions=[{"quantity": "spread", "at_most": 2}]))
    assert result.status == "reached" and result.spread == pytest.approx(2, rel=0.01)
    assert result.power == pytest.approx(references.power_of_a_confined_bead(2), rel=0.01)


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.slow), pytest.param(1, marks=pytest.mark.long)])
def test_a_bit_is_erased_for_the_least_work(seed):
    """The work is a small difference of terms near k_B T, so it is compared within its error bar."""
    result = st.train(erased_dot(), seed=seed, episodes=409_600)
    assert result.status == "reached"
    assert result.work == pytest.approx(references.work_of_erasing(0.05, 10, 4), abs=3 * result.objective_error)


@pytest.mark.long
def test_a_rule_on_some_means_over_a_large_network_finds_the_optimum():
    assert_optimal(st.train(molecules(40).with_parameters(blur=0)), references.power_from_molecules(40))


@pytest.mark.long
def test_an_engine_that_is_read_five_hundred_times_in_its_relaxation_time_is_stationary():
    result = st.train(problem("noisy_demon", duration=0.002, parameters={"blur": 0}))
    assert_optimal(result, best_power_of_an_exact_sensor(0.002), rounding=1e-7)


@pytest.mark.long
def test_the_error_bar_covers_the_truth_as_often_as_it_claims():
    demon = problem("noisy_demon")
    rule = fixed_rule(demon, size=-0.3)
    truth = power_of(lambda full: rule(full, 0))
    scores = [st.evaluate(demon, rule, seed=seed, episodes=300) for seed in range(100)]
    misses = np.array([abs(scored.objective - truth) / scored.objective_error for scored in scores])
    assert 56 <= np.sum(misses < 1) <= 80 and np.sum(misses < 2) >= 90
    assert not any(scored.disagreement for scored in scores)


@pytest.mark.long
def test_a_sweep_draws_the_power_below_its_bound(tmp_path):
    table = st.sweep(FOLDER / "noisy_demon.toml", vary={"blur": [0.25, 1, 3]}, episodes=7680, out=tmp_path, cpus=1)
    power, information = (table[name].to_numpy() for name in ("power", "information"))
    assert np.all(np.diff(power) < 0) and np.all(power > 0) and np.all(power < information)
    assert (tmp_path / "figures" / "information.png").exists()
