"""The variances of linear Langevin equations, and what a further built-in variance takes."""

import numpy as np
import pytest

import shortcut_train as st
from shortcut_train.physics.control.goals import of_models, tallies
from tests.common.sampling import assert_within_errors
from tests.fluctuations.problems import BETA, FORCED, MODELS, ON_A_GRID, held, problem_of, random_protocol, trap
from tests.references import PROBLEMS

SLOW = pytest.mark.slow


@pytest.mark.parametrize("shape", ["constant", "linear"])
@pytest.mark.parametrize("coordinate", [{}, {"mass": 0.3}, {"mass": 1e-7}], ids=["overdamped", "inertial", "stiff"])
def test_the_work_of_dragging_a_trap_has_the_variance_2kt_times_its_mean(coordinate, shape):
    problem = problem_of(trap(**coordinate), potential="2 * (x - u)^2", shape=shape, minimize="work_variance")
    scored = st.evaluate(problem, random_protocol(problem))
    assert scored.disagreement is None
    assert scored.objective == pytest.approx(2 * scored.work / BETA, rel=1e-6)


@SLOW
def test_the_fluctuations_of_an_engine_are_those_of_the_same_particle_on_a_grid():
    linear = st.load_problem(PROBLEMS / "calm_engine.toml")
    keys = linear.to_data() | {"kind": "particle", "domain": [-16, 16]}
    coordinate = keys.pop("coordinates")["x"]
    particle = st.Problem(baths=[{"beta": coordinate["beta"]}], **keys)
    protocol = held(linear, 2, 1.8, 1.5, 1.2, 1, 0.5, 0.6, 0.8, 1, 1.4)
    exact, on_a_grid = (st.evaluate(problem, protocol) for problem in (linear, particle))
    assert exact.disagreement is None
    assert exact.quantities["power_variance"] == pytest.approx(on_a_grid.quantities["power_variance"], rel=2e-3)


@SLOW
@pytest.mark.xdist_group("compiled")
def test_samples_confirm_the_variance_with_a_mass_and_a_force_that_has_a_curl():
    exact, sampled = (
        problem_of(FORCED["rotated trap"], minimize="work_variance", sampled=sampled) for sampled in (False, True)
    )
    protocol = random_protocol(exact)
    scored = st.evaluate(sampled, protocol, episodes=100_000)
    assert scored.objective_error < 0.02 * scored.objective
    assert_within_errors(scored.objective, scored.objective_error, st.evaluate(exact, protocol).objective)


@pytest.fixture
def with_heat_variance(monkeypatch):
    """As if tallies.py had one more line. `AS_RATE` takes its entry from there on import."""
    variance = tallies.EnergyVariance("heat_rate_variance", tallies.Tally(released=-1.0))
    monkeypatch.setitem(tallies.ENERGY_VARIANCES, "heat_variance", variance)
    monkeypatch.setitem(of_models.AS_RATE, "heat_variance", variance.in_a_cycle)


@pytest.mark.usefixtures("with_heat_variance")
@pytest.mark.parametrize("name", [pytest.param(name, marks=[SLOW] * (name in ON_A_GRID)) for name in MODELS])
def test_one_line_gives_every_kind_and_its_replay_a_further_variance(name):
    problem = problem_of(MODELS[name], minimize="heat_variance")
    scored = st.evaluate(problem, random_protocol(problem))
    assert scored.disagreement is None
    assert scored.objective == 0 if name == "closed" else scored.objective > 0.01


@pytest.mark.usefixtures("with_heat_variance")
def test_that_variance_is_right_for_a_trap_at_rest():
    """The heat is the change of the energy, whose correlation decays at twice the trap's rate."""
    controls = {"u": {"initial": 1, "final": 1, "bounds": [0.5, 2]}}
    problem = problem_of(trap(), controls=controls, minimize="heat_variance")
    expected = -np.expm1(-2 * problem.duration) / BETA**2
    assert st.evaluate(problem, held(problem, 1, 1, 1)).objective == pytest.approx(expected, rel=1e-10)


@pytest.mark.slow
def test_an_engine_with_a_light_mass_has_a_variance_that_the_replay_confirms():
    problem = st.Problem(
        kind="langevin",
        beta=1,
        duration=1,
        steps=2,
        target="periodic",
        minimize="power_variance",
        potential="k * x^2 / 2",
        coordinates={"x": {"beta": "b", "mass": 1e-5}},
        controls={"k": {"bounds": [0.5, 4]}, "b": {"bounds": [0.2, 1]}},
    )
    scored = st.evaluate(problem, st.Protocol.on_equal_steps(problem, np.array([[1.3, 0.25], [1, 1]])))
    assert scored.disagreement is None
    assert scored.objective == pytest.approx(0.2035341, rel=1e-6)
