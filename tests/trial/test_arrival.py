"""`reached` is said only of what was asked for, and the advice for a miss is true."""

import json

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import shortcut_train as st
from tests import commands, systems
from tests.physics.problem.test_models import changed
from tests.references import PROBLEMS

SLOW, LONG = pytest.mark.slow, pytest.mark.long
# A direct solve in CI, and the default options on five seeds in the long tests.
LONG_RUNS = [pytest.param({"seed": seed}, marks=LONG, id=f"seed{seed}") for seed in range(5)]
RUNS = pytest.mark.parametrize("options", [pytest.param({"episodes": 0}, marks=SLOW, id="direct"), *LONG_RUNS])


def level(conditions, top=4.0, **more):
    controls = {"e": systems.control([0, 1], 0, 0, (-top, top))}
    keys = {"baths": [{"links": [[0, 1]]}], "minimize": "work", "steps": 3, "conditions": conditions}
    return systems.problem("markov", controls=controls, **keys | more)


@RUNS
def test_a_variance_in_square_metres_is_met(options):
    result = st.train(PROBLEMS / "variance_in_metres.toml", **options)
    assert result.status == "reached" and result.objective * result.beta == pytest.approx(0.813, abs=1e-3)
    assert result.condition_targets == [1.08e-15] and result.condition_values[0] / 1.08e-15 == pytest.approx(1)
    assert result.trajectory["variance"][-1].as_py() / 1.08e-15 == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("options", LONG_RUNS)
@pytest.mark.parametrize(
    ("file", "nearest", "cure"),
    [
        ("impossible_squeeze", 0.0388**2, "arrives with wider bounds"),
        ("impossible_shift", 1e-7 * -np.expm1(-0.238), "times the duration"),
        ("small_error", 1.91e-4, "arrives with wider bounds"),
    ],
)
def test_a_condition_that_cannot_be_met_is_not_reached_however_small_it_is(file, nearest, cure, options):
    result = st.train(PROBLEMS / f"{file}.toml", **options)
    (asked,), (delivered,) = result.condition_targets, result.condition_values
    assert (
        result.status == "not_reached" and delivered / nearest == pytest.approx(1, rel=0.01) and cure in result.message
    )
    assert result.distance / abs(delivered - asked) == pytest.approx(1) and result.distance < 1e-3


@pytest.mark.parametrize("unit", [1e-21, 1.0, 1e9])
def test_each_condition_is_judged_on_its_own_scale(unit):
    def solve(population, duration):
        return st.train(
            level([{"observable": [0, unit], "equals": population * unit}], 30, duration=duration), episodes=0
        )

    met, missed = solve(1e-8, 20), solve(1e-8, 15)
    assert met.status == "reached" and met.condition_values[0] / unit / 1e-8 == pytest.approx(1, rel=1e-3)
    assert missed.status == "not_reached" and missed.distance / unit == pytest.approx(np.exp(-15) / 2 - 1e-8, rel=1e-3)
    assert f"asks for {1e-8 * unit:.9g} and gets" in missed.message and "2 times the duration." in missed.message


def test_a_particles_small_probability_is_judged_against_itself():
    problem = st.load_problem(PROBLEMS / "small_error.toml")
    scored = st.evaluate(problem, st.Protocol(["f"], [0, 1], [7]))
    assert scored.distance < 1e-3 < 1 < min(scored.misses) and scored.sites <= 1024 and scored.disagreement is None


def test_an_extreme_that_is_only_approached_is_reached_with_what_was_delivered():
    result = st.train(level([{"observable": [0, 1], "equals": 0}], 30, duration=15), episodes=0)
    assert result.status == "reached" and "asks for 0, and the protocol delivers" in result.message


@SLOW
def test_the_command_shows_what_was_asked_and_what_was_delivered(tmp_path):
    (tmp_path / "level.py").write_text(
        "import shortcut_train as st\n"
        f"problem = st.Problem(**{level([{'observable': [0, 1], 'equals': 0.125}]).to_data()})"
    )
    titles, row = commands.run("train", "level.py", "--episodes", 0, "--out", "run", cwd=tmp_path).stdout.split("\n")[
        :2
    ]
    shown = dict(zip(titles.split(), row.split(), strict=True))
    nearest = 1 / (1 + np.exp(4)) * (1 - np.exp(-1)) + np.exp(-1) / 2
    assert (shown["status"], shown["asked"], shown["delivered"]) == ("not_reached", "0.125", f"{nearest:.7g}")
    assert f"{nearest:.7g}" in (tmp_path / "run/report.html").read_text()
    assert json.loads(next(tmp_path.glob("run/trials/*/result.json")).read_text())["condition_targets"] == [0.125]


@pytest.mark.parametrize("options", [pytest.param({"episodes": 0, "steps": 2}, id="direct"), *LONG_RUNS])
def test_populations_below_the_tolerance_are_named_with_what_was_delivered(options):
    result = st.train(PROBLEMS / "tiny_population.toml", **options)
    assert result.status == "reached" and "populations below the tolerance: it asks for 1e-09" in result.message
    assert f"delivers {result.trajectory['p_1'][-1].as_py():.3g}" in result.message


@pytest.mark.parametrize("options", [pytest.param({"episodes": 0, "steps": 4}, marks=SLOW, id="direct"), *LONG_RUNS])
def test_a_target_that_is_only_within_the_tolerance_is_reached_at_the_least_cost(options):
    result = st.train(PROBLEMS / "tiny_population.toml", **options)
    kept = np.exp(-15 / result.problem.steps)

    def erase(levels):
        population, work = 0.5, 0.0
        for level in levels:
            after = expit(-level) + (population - expit(-level)) * kept
            population, work = after, work + level * (population - after)
        return work, np.log(0.495e-6 / population)

    near = {"type": "ineq", "fun": lambda levels: erase(levels)[1]}
    best = minimize(
        lambda levels: erase(levels)[0], np.linspace(5, 17, result.problem.steps), constraints=near, tol=1e-10
    )
    assert result.objective == pytest.approx(best.fun, rel=0.005)


@pytest.mark.parametrize("options", [pytest.param({"episodes": 0, "steps": 2}, marks=SLOW, id="direct"), *LONG_RUNS])
def test_too_short_a_time_is_told_from_too_few_controls(options):
    result = st.train(PROBLEMS / "too_short.toml", **options)
    assert result.status == "not_reached" and "it arrives with 2 times the duration" in result.message
    assert "another control" not in result.message


def test_a_slew_limit_and_too_few_steps_are_found_as_causes():
    result = st.train(changed("slow_source", controls__lambda__max_slew=1, baths__0__rate="1 + 0 * lambda"), episodes=0)
    assert result.status == "not_reached" and "no max_slew" in result.message and "wider" not in result.message
    assert "or with 4 steps" in st.train("coherent", steps=1, episodes=0).message


class Lagging:
    """A position in metres that follows the control, and must end at 3 nm."""

    def reset(self, controls, rng):
        return np.zeros(len(controls))

    def step(self, x, controls, t, dt, rng):
        return x + 1e-10 * controls[:, 0] * dt, 1e-21 * controls[:, 0] ** 2 * dt

    def finish(self, x, controls, rng):
        return np.zeros(len(x)), x - 3e-9


@pytest.mark.parametrize("deterministic", [True, False])
def test_a_simulators_residual_in_small_units_is_not_taken_for_met(deterministic):
    result = st.train(systems.simulated(Lagging(), deterministic=deterministic), episodes=0 if deterministic else 5120)
    assert result.status == "not_reached" and result.distance / 2e-9 == pytest.approx(1, rel=0.2)
    assert "of order 1" in result.message and "wider" not in result.message
