"""Thin barriers, walls, formulas that are hard to differentiate, and sizes beyond the limits."""

import re

import numpy as np
import pytest

import shortcut_train as st
from shortcut_train.physics.problem.functions import FUNCTIONS
from shortcut_train.physics.systems.catalogue import model_of, system_of
from tests.langevin.problems import control, langevin, wavy
from tests.resolution.fokker_planck import Grid, graded_edges

SLOW, LONG = pytest.mark.slow, pytest.mark.long
pytestmark = pytest.mark.xdist_group("compiled")


def at_rest(potential, observable, coordinate=None, episodes=20_000):
    keys = {"quantities": {"m": {"final": observable}}, "minimize": "m", "controls": {"k": control(1, 1, 0.5, 2)}}
    problem = langevin(potential, {"r": coordinate or {}}, **keys)
    return st.evaluate(problem, st.Protocol.on_equal_steps(problem, np.ones((5, 1))), episodes=episodes)


@SLOW
@pytest.mark.parametrize("coordinate", [{}, {"mass": 0.3}], ids=["overdamped", "inertial"])
@pytest.mark.parametrize(
    ("potential", "observable", "mean"),
    [("k * r^2 / 2 - 2 * log(r)", "r^2", 3), ("4 * (r^-12 - r^-6) + 2 * k * (r - 1.5)^2", "abs(r)", 1.5293)],
    ids=["logarithm", "Lennard-Jones"],
)
def test_a_state_at_rest_beside_a_wall_stays_so_and_takes_no_heat(potential, observable, mean, coordinate):
    scored = at_rest(potential, observable, coordinate, episodes=10_000)
    assert scored.objective == pytest.approx(mean, abs=3.5 * scored.objective_error)
    assert scored.objective_error < 0.01 * mean and abs(scored.heat) < 0.04 and not scored.doubts


def dragged(feature, **keys):
    return langevin(f"(x - c)^2 / 2 + {feature}", duration=2, controls={"c": control(-2, 2, -5, 5)}, **keys)


@SLOW
@pytest.mark.parametrize("feature", ["10 * exp(-(x / 0.01)^2)", "2 * tanh(x / 0.001)"])
def test_a_feature_that_moves_would_step_over_is_named_and_is_not_reached(feature):
    result = st.train(dragged(feature), episodes=4096)
    assert result.status == "not_reached" and 'Use kind = "particle"' in result.message
    assert abs(float(re.search(r"potential has a feature of width \S+ near x = (\S+),", result.message)[1])) < 0.03


@SLOW
def test_so_is_one_that_only_the_wait_leads_to():
    keys = {"controls": {"c": control(0, 20, 0, 20)}, "quantities": {"end": {"final": "x"}}, "minimize": "end"}
    problem = langevin("(x - c)^2 / 2 + 99 * exp(-((x - 15) / 0.001)^2)", duration=0.01, wait=5, **keys)
    assert "near x = 15" in st.evaluate(problem, wavy(problem), episodes=100).doubts[0]


def test_a_lone_corner_asks_for_no_short_moves_but_a_thin_ridge_of_corners_does():
    def time_step(feature):
        return system_of(dragged(feature)).environment().first_feature.time_step

    assert time_step("-5 * abs(x + 2)") > 0.01
    assert time_step("max(0, 50 - 1e4 * abs(x + 2))") < 1e-5


@SLOW
def test_so_is_a_thin_force():
    problem = langevin(coordinates={"x": {"force": "1e7 * x * exp(-(x / 0.001)^2)"}})
    assert "coordinates.x.force has a feature" in st.evaluate(problem, wavy(problem), episodes=100).doubts[0]


@pytest.mark.parametrize("width", [pytest.param(0.05, marks=SLOW), pytest.param(0.01, marks=LONG)])
def test_a_thin_barrier_is_resolved_by_itself_or_with_the_advised_time_step(width):
    problem = dragged(f"10 * exp(-(x / {width})^2)")
    protocol = st.Protocol.on_equal_steps(problem, np.linspace(-1, 1, 5)[:, None])
    scored = st.evaluate(problem, protocol, episodes=2000)
    if width < 0.05:
        advised = float(re.search(r"time_step = (\S+) ", scored.doubts[0])[1])
        scored = st.evaluate(problem.with_keys({("time_step",): advised}), protocol, episodes=2000)
    grid = Grid(graded_edges(-9, 9, [(0, width)], 100))
    work, _ = grid.work_and_heat(
        lambda c, x: (x - c) ** 2 / 2 + 10 * np.exp(-((x / width) ** 2)), [-2, *protocol["c"], 2], 0.4
    )
    assert scored.objective == pytest.approx(work, abs=3 * scored.objective_error)
    assert not any("far off" in doubt for doubt in scored.doubts)


@SLOW
def test_trajectories_that_a_wall_has_jumped_over_are_noticed():
    problem = langevin("x^2 / 2 + exp(20 * (x - c))", controls={"c": control(3, 0, -1, 4)})
    scored = st.evaluate(problem, st.Protocol.on_equal_steps(problem, np.zeros((5, 1))), episodes=200)
    assert "may be far off" in scored.doubts[0]


def forces_at(potential, x, **keys):
    model = model_of(langevin(f"k * x^2 + {potential}", **keys))
    forces = model.symbols.functions(*model.force_symbols)(
        np.array([x], dtype=float), model.points.initial, model.problem.scope
    )
    return forces[0] + 2 * np.array(x)


@pytest.mark.parametrize(
    ("potential", "x", "force"),
    [
        ("(max(x, 1) - 1)^n", [0, 3], [0, -4]),
        ("1 / (1 + exp(-200 * x))", [-10, 0, 10], [0, -50, 0]),
        ("1 / cosh(1000 * x)^2", [-5, 5], [0, 0]),
        ("sqrt(max(x, 0))", [-1, 4], [0, -0.25]),
        ("(x / 1e-9)^40 * 1e-9", [0, 1e-9], [0, -40]),
    ],
)
def test_a_force_is_finite_wherever_it_is_in_exact_arithmetic(potential, x, force):
    parameters = {"n": 2} if "^n" in potential else {}
    assert forces_at(potential, x, parameters=parameters, duration=1e-12) == pytest.approx(force, abs=1e-9)


CALLS = {
    name: f"{name}(0.4 + sin(x) / 4{'' if arity == 'one' else ', 0.3' if name != 'mod' else ', 5'})"
    for name, (_, arity) in FUNCTIONS.items()
    if name != "lgamma"  # which equations of motion refuse
}


@SLOW
def test_the_compiled_force_of_every_function_is_its_derivative():
    """Without noise and in one short move, the displacement is the force."""
    potential = " + ".join(f"{number + 1} * {call}" for number, call in enumerate(CALLS.values()))
    start = {"x": {"mean": 0.8, "spread": 1e-12}}
    keys = {"beta": 1e30, "duration": 1e-8, "initial_state": start, "quantities": {"end": {"final": "x"}}}
    problem = langevin(f"{potential} + 2^x + 0 * k", minimize="end", time_step=1e-8, **keys)
    energy = model_of(problem).energy.formula
    slope = np.diff(energy({"x": 0.8 + np.array([-1e-6, 1e-6]), "k": 1}))[0] / 2e-6
    assert (st.evaluate(problem, wavy(problem), episodes=4).objective - 0.8) / 1e-8 == pytest.approx(-slope, rel=1e-4)


@SLOW
@pytest.mark.parametrize("wall", ["(max(x, 1) - 1)^{}", "(10 * x)^20 + 200 * (x - 0.01)^{}"])
def test_an_exponent_may_be_a_parameter_and_a_factor_may_be_huge(wall):
    keys = {"duration": 0.01, "controls": {"k": control(1, 3, 0.5, 4)}}
    by_name = langevin(f"k * x^2 + {wall.format('n')}", parameters={"n": 2}, **keys)
    by_number = langevin(f"k * x^2 + {wall.format(2)}", **keys)
    first, second = (st.evaluate(problem, wavy(problem), episodes=2000) for problem in (by_name, by_number))
    assert first.objective == pytest.approx(second.objective, abs=0.1 * second.objective_error)


def nested(function, depth=18, further=""):
    return f"{function}(" * depth + "x" + f"{further})" * depth


@SLOW
@pytest.mark.parametrize(
    "term",
    [
        f"max({', '.join(f'(x-{centre})^2' for centre in range(150))}) / 1e3",
        *(nested(name, 36) for name in ("tanh", "sin", "atan", "erf", "abs")),
        nested("min", 36, ", 1 - x"),
        nested("mod", 36, ", 1e9").replace("x", "x + 5e8") + " / 1e9",
    ],
    ids=lambda term: term[:4],
)
def test_loading_makes_no_expression_that_grows_exponentially(term):
    """With 2ⁿ terms, or as many questions about each, loading would not end."""
    (force,) = model_of(langevin(f"k * x^2 + {term}")).force_symbols
    assert force.count_ops() < 20_000


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"time_step": 1e-12}, "time_step makes an episode take 1e\\+12 moves.*the limit is 10,000,000"),
        ({"wait": 1e9, "quantities": {"end": {"final": "x"}}}, "wait makes an episode take.*Shorten the wait"),
        ({"duration": 1e6}, "duration is too long to be sampled.*limited to 65,536 moves"),
        ({"potential": "k * x^4 + " + "(0 < " * 18 + "x" + " < 1)" * 18}, "potential has over 20,000 terms"),
    ],
)
def test_a_size_beyond_a_limit_is_refused_on_loading(keys, words):
    with pytest.raises(st.InputError, match=words):
        langevin(**{"potential": "k * x^4"} | keys)


def test_a_stored_problem_beyond_a_limit_still_opens_and_is_refused_when_it_is_run():
    problem = st.Problem.rebuilt(langevin("k * x^4").to_data() | {"time_step": 1e-12})
    with pytest.raises(st.InputError, match="the limit is 10,000,000"):
        st.evaluate(problem, wavy(problem))


@SLOW
def test_a_figure_that_is_no_number_is_an_error_and_no_result():
    problem = langevin("k * x^4", quantities={"root": {"integral": 1, "observable": "sqrt(x + 1.2)"}}, minimize="root")
    with pytest.raises((st.RunError, st.InputError), match=r"root.*(no|not a) finite number"):
        st.evaluate(problem, wavy(problem))


@SLOW
def test_a_long_step_takes_its_moves_in_runs_and_still_shares_its_noise_with_the_halved_one():
    problem = langevin(steps=1, sampled=True, time_step=2e-5)
    scored = st.evaluate(problem, wavy(problem), episodes=8000)
    exact = st.evaluate(langevin(steps=1), wavy(problem))
    assert scored.objective == pytest.approx(exact.objective, abs=3.5 * scored.objective_error)
    assert scored.grid_error < 1e-5


# Conditions that the episodes cannot show


def rarely(observable, at_most):
    conditions = [{"observable": observable, "at_most": at_most}]
    return langevin("(x - c)^2 / 2", duration=2, controls={"c": control(0, 2, -5, 5)}, conditions=conditions)


@SLOW
@pytest.mark.parametrize(
    ("observable", "at_most"), [("x > 5.2", 1e-7), ("1e6 * (x > 6)", 0.1), ("max(x - 6, 0)", 1e-9)]
)
def test_a_bound_on_an_event_that_no_episode_had_is_not_reached(observable, at_most):
    result = st.train(rarely(observable, at_most), episodes=4096)
    assert result.status == "not_reached" and "The episodes cannot show whether conditions[0] is met" in result.message


@SLOW
def test_a_bound_far_above_such_an_event_is_met():
    result = st.train(rarely("x > 5.2", 0.01), episodes=4096)
    assert result.status == "reached" and "cannot show" not in (result.message or "")


@LONG
def test_a_condition_on_a_rule_binds_and_the_rule_is_within_two_percent_of_the_riccati_optimum():
    quantities = {"lift": {"integral": "v"}, "last": {"final": "y"}, "trap": {"integral": "-v", "observable": "y"}}
    problem = langevin(
        "y^2 / 2 + 0.8 * y",
        {"y": {"force": "-v"}},
        duration=4,
        steps=20,
        minimize=None,
        maximize="lift + last + 0.8",
        controls={"v": control(0, 0, -30, 30)},
        quantities=quantities,
        measurements=[{"observable": "y"}],
        conditions=[{"quantity": "trap", "at_most": 0}],
    )
    result = st.train(problem, recipe="feedback", episodes=819_200)
    assert result.condition_binds == [True]
    assert result.objective == pytest.approx(2.4312, rel=0.02)  # as for other rules that are learned
