"""Sampled Langevin equations, against exact answers."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
from scipy import signal, stats

import shortcut_train as st
from benchmarks.tasks import GALLERY
from shortcut_train.physics.systems.catalogue import system_of
from tests.commands import numbers, run
from tests.langevin.problems import control, langevin, mixed, wavy
from tests.references import FIVE_SEEDS, OBJECTIVE_OPTIMA, PROBLEMS
from tests.reporting.report_runs import draw, drawn

SLOW, LONG = pytest.mark.slow, pytest.mark.long
pytestmark = pytest.mark.xdist_group("compiled")


def assert_within_error(sampled, exact):
    assert sampled.objective == pytest.approx(exact, abs=3.5 * sampled.objective_error)


@pytest.mark.parametrize("shape", ["constant", pytest.param("linear", marks=SLOW)])
def test_forced_sampling_agrees_with_the_moments(shape):
    exact = st.evaluate(problem := mixed(shape=shape), wavy(problem))
    sampled = st.evaluate(mixed(shape=shape, sampled=True), wavy(problem), episodes=100_000)
    assert_within_error(sampled, exact.objective)
    assert sampled.objective_error < 0.03 and sampled.grid_error < 2 * sampled.objective_error and not sampled.doubts
    assert sampled.readings == pytest.approx(sampled.readings | exact.readings, abs=0.02)
    assert sampled.trajectory["work"][[0, -1]] == pytest.approx([0, sampled.work], abs=0.03)
    for name in ("x_mean", "x_dot_spread", "y_spread"):
        assert sampled.trajectory[name] == pytest.approx(exact.trajectory[name], abs=0.03)


def as_particle(problem, **more):
    keys = ("beta", "duration", "steps", "target", "minimize", "potential", "controls")
    return st.Problem(kind="particle", **{key: problem.to_data()[key] for key in keys}, **more)


@SLOW
def test_the_variance_of_the_work_and_a_driven_ring_agree_with_the_grid():
    ring = {"x": {"period": 2, "force": 3, "friction": 0.5}}
    problem = langevin("k * sin(pi * x)", ring, minimize="work + 0.1 * work_variance - displacement")
    grid = as_particle(problem, domain=[-1, 1], boundary="periodic", baths=[{"force": 3, "rate": 2}])
    sampled, exact = (st.evaluate(one, wavy(problem), episodes=50_000) for one in (problem, grid))
    assert_within_error(sampled, exact.objective)
    assert sampled.quantities == pytest.approx(exact.quantities, rel=0.03) and not sampled.doubts


def start_of(problem, episodes=8192):
    environment = system_of(problem).environment()
    return environment.reset(episodes, np.random.default_rng(0)).starts[0]


def test_the_start_fills_both_wells_of_a_high_barrier_by_their_weights():
    x = start_of(langevin("20 * (x^2 - 1)^2 + k * x / 2"), 100_000)[0]
    line = np.linspace(-2, 2, 4001)
    weights = np.exp(-20 * (line**2 - 1) ** 2 - line / 2)
    assert np.mean(x > 0) == pytest.approx(weights[line > 0].sum() / weights.sum(), abs=0.005)


@SLOW
def test_so_does_that_of_coupled_coordinates_whose_wells_lie_along_no_axis():
    x, y = start_of(langevin("15 * (x^2 - 1)^2 + k * x / 2 + 50 * (y - x)^2", {"x": {}, "y": {}}))
    line = np.linspace(-2, 2, 4001)
    weights = np.exp(-15 * (line**2 - 1) ** 2 - line / 2)
    assert np.mean(x > 0) == pytest.approx(weights[line > 0].sum() / weights.sum(), abs=0.03)
    assert np.var(y - x) == pytest.approx(0.01, rel=0.06)


SWIMMER = {"x": {"force": "3 * cos(a)"}, "a": {"period": "2 * pi"}}


@SLOW
def test_a_start_that_is_no_gibbs_state_is_relaxed_to():
    x = start_of(langevin(coordinates=SWIMMER))[0]
    assert np.var(x) == pytest.approx(1 + 9 / 4, rel=0.05)


@SLOW
def test_a_start_that_does_not_settle_is_doubted_or_refused():
    frozen = langevin("20 * (x^2 - 1)^2 + k * x", SWIMMER)
    assert "The start has not settled" in st.evaluate(frozen, wavy(frozen), episodes=2).doubts[0]
    free = langevin("k * (x - y)^4", {"x": {}, "y": {}})
    with pytest.raises(st.InputError, match="the spread of x, y grows without end"):
        st.evaluate(free, wavy(free))


@SLOW
def test_a_coarse_time_step_is_halved_and_named_and_a_blow_up_is_an_error():
    def held(value, **keys):
        problem = langevin("k * x^2 / 2", controls={"k": control(1, 3, -1000, 100)}, **keys)
        return st.evaluate(problem, st.Protocol.on_equal_steps(problem, np.full((5, 1), value)))

    coarse = held(9.0, sampled=True, time_step=0.2)
    assert_within_error(coarse, held(9.0).objective)
    assert "The time step of 0.2, which learning uses, is too long" in coarse.doubts[0]
    with pytest.raises(st.RunError, match="A trajectory blows up: x"):
        held(-100.0, sampled=True)


@pytest.mark.parametrize("seed", [pytest.param(0, marks=SLOW), *FIVE_SEEDS[1:]])
def test_the_double_well_is_learned_to_its_optimum(seed):
    result = st.train(PROBLEMS / "sampled_double_well.toml", seed=seed)
    exact = st.evaluate(PROBLEMS / "double_well.toml", result.protocol).objective
    assert result.status == "reached" and exact == pytest.approx(OBJECTIVE_OPTIMA["sampled_double_well"], rel=5e-3)
    assert_within_error(result, exact)


def in_units(length, time, energy, widening=1, **keys):
    stiffness = energy / length**2
    return langevin(
        coordinates={"x": {"friction": stiffness * time}},
        controls={"k": control(stiffness, 3 * stiffness, 0, 10 * widening * stiffness)},
        beta=1 / energy,
        duration=time,
        **keys,
    )


@SLOW
@pytest.mark.parametrize("units", [(1, 1, 1), (3e-8, 2e-4, 4e-21), (1, 1, 1, 1e4)], ids=["plain", "SI", "wide"])
def test_inequalities_bind_or_not_as_in_the_exact_solution_in_any_units(units):
    conditions = [{"observable": "x^2", "at_most": 0.4 * units[0] ** 2}, {"quantity": "heat", "at_most": units[2]}]
    exact = in_units(*units, conditions=conditions)
    best, result = st.train(exact, episodes=0), st.train(in_units(*units, conditions=conditions, sampled=True))
    assert result.status == "reached" and result.condition_binds == best.condition_binds == [True, False]
    scored = st.evaluate(exact, result.protocol)
    assert scored.condition_values[0] <= 1.015 * best.condition_values[0]
    assert scored.objective == pytest.approx(best.objective, rel=0.015, abs=0)


@pytest.mark.parametrize("low", [pytest.param(-100, marks=SLOW), pytest.param(-1000, marks=LONG)])
def test_bounds_that_admit_an_unstable_trap_are_no_worse(low):
    keys = {"controls": {"k": control(1, 5, low, -low)}, "steps": 20}
    best, result = st.train(langevin(**keys), episodes=0), st.train(langevin(**keys, sampled=True))
    assert st.evaluate(langevin(**keys), result.protocol).objective == pytest.approx(best.objective, rel=0.01)


@SLOW
def test_an_ensemble_with_ramps_and_a_free_duration_is_learned():
    keys = {"parameters": {"g": 1}, "uncertain": {"g": [0.5, 2]}, "duration_bounds": [0.1, 10], "shape": "linear"}
    keys |= {"coordinates": {"x": {"friction": "g"}}, "minimize": "work + 0.05 * duration"}
    best, result = st.train(langevin(**keys), episodes=0), st.train(langevin(**keys, sampled=True))
    exact = st.evaluate(langevin(**keys), result.protocol)
    assert exact.objective == pytest.approx(best.objective, rel=5e-3) and result.members.num_rows == 2
    assert_within_error(result, exact.objective)


@pytest.mark.parametrize("episodes", [pytest.param(51_200, marks=SLOW), pytest.param(None, marks=LONG)])
def test_feedback_on_a_watched_trap_gains_work(episodes):
    result = st.train(PROBLEMS / "watched_trap.toml", recipe="feedback", episodes=episodes)
    assert result.objective == pytest.approx(OBJECTIVE_OPTIMA["watched_trap"], rel=0.15 if episodes else 0.01)
    again = st.evaluate(PROBLEMS / "watched_trap.toml", result.policy, seed=1)
    assert again.objective == pytest.approx(
        result.objective, abs=4 * np.hypot(again.objective_error, result.objective_error)
    )


def test_feedback_needs_measurements():
    with pytest.raises(st.InputError, match=r"Add \[\[measurements\]\]"):
        st.train(langevin(), recipe="feedback")


@LONG
def test_the_benchmark_tasks_hold_when_their_python_simulators_score_them():
    def scored(name, simulator):
        protocol = st.train(PROBLEMS / f"{name}.toml", episodes=5 * 10**6).protocol
        return st.evaluate(GALLERY / simulator, protocol, seed=1, episodes=400_000)

    assert scored("fast_erasure", "fast_erasure.py").objective <= 0.0011
    swimmer = scored("active_particle", "swimmer.py")
    assert swimmer.objective <= -3.0 and swimmer.distance <= 0.025


@SLOW
def test_a_result_says_how_far_the_noise_of_a_condition_may_have_moved_it():
    keys = {"controls": {"c": control(0, 2, -10, 10)}, "wait": 1, "conditions": [{"observable": "x", "at_least": 1.8}]}
    exact = st.train(langevin("(x - c)^2 / 2", **keys), episodes=0)
    sampled = st.train(langevin("(x - c)^2 / 2", sampled=True, **keys))
    blur = float(re.search(r"sampling error, so the optimum may differ .* about ([\d.]+)\. ", sampled.message)[1])
    assert abs(sampled.objective - exact.objective) < 3 * blur < 0.15 * exact.objective


@SLOW
def test_actors_and_resuming_change_no_number_and_the_report_has_the_trajectories(tmp_path):
    problem, keys = PROBLEMS / "sampled_double_well.toml", {"episodes": 8192, "seed": 1}
    options = ["--episodes", 8192, "--seeds", 2, "--actors", 2, "--local", "--json", "--out", tmp_path]
    done = run("sweep", problem, "--vary", "height=4", *options)
    rows = json.loads(done.stdout)
    assert "sampled by a compiled integrator, since the potential is not quadratic" in done.stderr.splitlines()[0]
    assert rows[1]["objective"] == st.train(problem, **keys).objective

    (tmp_path / "trials" / rows[1]["trial"] / "result.json").unlink()
    again = json.loads(run("resume", tmp_path, "--local", "--json").stdout)
    assert list(map(numbers, again)) == list(map(numbers, rows))
    for figure, gid, count in (("trajectories", "trajectory", 6), ("work", "histogram", 1), ("uncertainty", "seed", 2)):
        assert len(drawn(draw(figure, st.load_run(tmp_path)).figure.axes[0], gid)) == count
        assert (tmp_path / "figures" / f"{figure}.png").exists()


@SLOW
def test_only_a_sampled_model_loads_the_compiler():
    code = f"""
import sys, shortcut_train as st
st.train("classical", episodes=0)
assert "sympy" not in sys.modules
st.train({str(PROBLEMS / "inertial_shortcut.toml")!r}, episodes=0)
st.load_problem({str(PROBLEMS / "fast_erasure.toml")!r})
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@SLOW
def test_a_model_is_compiled_once_for_all_values_of_its_parameters():
    from shortcut_train.physics.systems.langevin.sampled.compiled import compiled

    def work(**changes):
        problem = st.load_problem(PROBLEMS / "sampled_double_well.toml", **changes)
        return st.evaluate(problem, wavy(problem), episodes=100).work, compiled.cache_info().misses

    (first, count), (second, later) = work(), work(height=2, beta=3, duration=1, steps=7, lambda_f=0.5)
    assert first != second and count == later


@SLOW
def test_the_noise_is_normal_and_uncorrelated():
    from shortcut_train.physics.systems.langevin.sampled.normal import standard_normal

    noise = standard_normal([1, 2], (999, 1001)).ravel()
    assert stats.kstest(noise, "norm").pvalue > 0.01 and np.mean(np.abs(noise) > 3.5) == pytest.approx(
        4.65e-4, rel=0.15
    )
    for power in (1, 2):
        centred = noise**power - np.mean(noise**power)
        assert np.abs(signal.correlate(centred, centred)[len(noise) :]).max() < 6e-3 * (centred @ centred)
