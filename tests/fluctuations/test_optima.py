"""With the defaults, the problems with fluctuations and mobilities reach their reference values."""

import pytest

import shortcut_train as st
from tests.common.sampling import assert_within_errors
from tests.fluctuations.problems import stiffened
from tests.references import FURTHER_SEEDS, PROBLEMS

NEAR_WALL = 2.873363  # SLSQP, extrapolated from two grids
JARZYNSKI = 0.209494  # from the closed Gaussian recursion
OPTIMA = {
    "near_wall": pytest.approx(NEAR_WALL, rel=2e-3),
    "jarzynski": pytest.approx(JARZYNSKI, rel=2e-3),
    "quiet_pump": pytest.approx(0.0091981, rel=5e-3),  # the best known
    "calm_engine": pytest.approx(0.1300659, rel=1e-5),  # from the closed Gaussian recursion
}


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.slow), *FURTHER_SEEDS])
@pytest.mark.parametrize("name", OPTIMA)
def test_the_defaults_reach_the_reference(name, seed):
    result = st.train(PROBLEMS / f"{name}.toml", seed=seed)
    assert result.status == "reached"
    assert result.objective == OPTIMA[name]


@pytest.mark.slow
def test_jarzynskis_problem_has_the_same_optimum_as_a_linear_langevin_equation():
    keys = st.load_problem(PROBLEMS / "jarzynski.toml").to_data() | {"kind": "langevin", "coordinates": {"x": {}}}
    del keys["domain"]
    result = st.train(st.Problem(**keys))
    assert result.status == "reached"
    assert result.objective == pytest.approx(JARZYNSKI, rel=1e-5)


@pytest.mark.slow
def test_a_search_finds_its_way_out_of_protocols_whose_mean_diverges():
    problem = stiffened("langevin", -0.9, duration=0.6, steps=6)
    result = st.train(problem)
    assert result.status == "reached"
    assert result.objective == pytest.approx(5.4757044, rel=1e-6)  # by differential evolution on the recursion


@pytest.mark.slow
def test_a_search_goes_on_beside_protocols_whose_mean_diverges():
    controls = {"k": {"initial": 1, "final": 0.4, "bounds": [0.01, 50]}}
    result = st.train(stiffened("langevin", 2, duration=2, steps=10, controls=controls), episodes=0)
    assert result.status == "reached"
    assert result.objective == pytest.approx(3.936391, rel=1e-6)  # by Nelder and Mead's method on the recursion


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_the_sampled_bead_is_learned_to_its_optimum(seed):
    result = st.train(PROBLEMS / "near_wall_sampled.toml", seed=seed, episodes=10**6)
    on_a_grid = st.evaluate(PROBLEMS / "near_wall.toml", result.protocol).objective
    assert result.status == "reached"
    assert on_a_grid == pytest.approx(NEAR_WALL, rel=0.01)
    assert_within_errors(result.objective, result.objective_error, on_a_grid)
