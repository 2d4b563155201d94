"""Starts that have narrow or far wells, starts that cannot be known, and starts that a problem states."""

import numpy as np
import pytest
from scipy import stats

import shortcut_train as st
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.physics.systems.langevin.sampled.start import Pool
from shortcut_train.physics.systems.langevin.start import gibbs
from tests.langevin.problems import control, langevin, mixed, oscillator, wavy

SLOW = pytest.mark.slow
pytestmark = pytest.mark.xdist_group("compiled")
PLANE = {"x": {}, "y": {}}


def start_of(problem, count=20_000):
    """It compiles nothing, unless the start must relax."""
    start = system_of(problem).environment().members[0].start
    return start.sample(count, np.random.default_rng(0), Pool((0,), count))


def assert_share(chosen, share, effective=1.0):
    assert np.mean(chosen) == pytest.approx(share, abs=3.5 * np.sqrt(share * (1 - share) / (effective * len(chosen))))


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_narrow_well_on_a_line_has_its_weight(unit):
    potential = "(x / L)^2 / 2 - 18 * exp(-((x / L - 3.0305) / 0.002)^2) + 0 * k"
    (x,) = start_of(langevin(potential, {"x": {"friction": unit**-2}}, parameters={"L": unit})) / unit
    assert_share(np.abs(x - 3.03) < 0.05, 0.9956)


@SLOW
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_so_has_a_binding_site_in_a_plane(unit):
    potential = "((x / L - 2)^2 + (y / L)^2) / 8 - 12 * exp(-((x / L + 2)^2 + (y / L)^2) / 0.02) + 0 * k"
    coordinates = {name: {"friction": unit**-2} for name in "xy"}
    assert_share(start_of(langevin(potential, coordinates, parameters={"L": unit}))[0] < 0, 0.861)


@SLOW
@pytest.mark.parametrize("dimensions", [2, 3, 6])
def test_so_has_a_far_well(dimensions):
    names = [f"x{number}" for number in range(dimensions)]
    near, far = (" + ".join(f"({name} - {centre})^2" for name in names) for centre in (0, 20))
    problem = langevin(f"min(({near}) / 2, ({far}) / 2 - 3) + 0 * k", {name: {} for name in names})
    assert_share(start_of(problem, 4096)[0] > 10, 1 / (1 + np.exp(-3)))


@SLOW
def test_so_has_a_narrow_well_among_five_coordinates():
    names = [f"x{number}" for number in range(5)]
    broad = " + ".join(f"{name}^2" for name in names)
    narrow = " + ".join(f"({name} - 1.5)^2" for name in names)
    potential = f"-log(exp(-({broad}) / 2) + 2e15 * exp(-({narrow}) / 2e-6)) + 0 * k"
    states = start_of(langevin(potential, {name: {} for name in names}, duration=1e-9), 4096)
    inside = np.abs(states - 1.5).max(axis=0) < 0.01
    assert_share(inside, 2 / 3)
    assert states[:, inside].std(axis=1) == pytest.approx(1e-3, rel=0.07)


@SLOW
def test_an_annealed_start_that_does_not_stay_as_it_is_is_doubted(monkeypatch):
    problem = langevin("k * (a^2 + b^2 + c^2 + d^2)^2", {name: {} for name in "abcd"})
    assert not st.evaluate(problem, wavy(problem)).doubts
    annealed = gibbs.annealed
    monkeypatch.setattr(gibbs, "annealed", lambda *arguments: 1.3 * annealed(*arguments))
    problem = st.Problem(**problem.to_data())  # without the pools that were drawn
    assert "does not stay as it is" in st.evaluate(problem, wavy(problem)).doubts[0]


TWO_WELLS = "20 * (x^2 - 1)^2 + 20 * (y^2 - 1)^2 + 10 * (x - y)^2 - c * x"


def two_wells(beta, initial, final, **keys):
    controls = {"c": control(initial, final, -5, 5)}
    return langevin(TWO_WELLS, {"x": {}, "y": {"beta": beta}}, controls=controls, duration=0.1, steps=2, **keys)


@SLOW
@pytest.mark.parametrize(("beta", "initial", "final", "work"), [(0.9, 0, 1, 0), (1.001, 1, -1, 1.514)])
def test_wells_at_two_temperatures_that_do_not_mix_are_not_reached(beta, initial, final, work):
    result = st.train(two_wells(beta, initial, final), episodes=4096)
    assert result.status == "not_reached" and "as initial_state" in result.message
    assert result.objective == pytest.approx(work, abs=3.5 * result.objective_error)


@SLOW
def test_the_advised_initial_state_cures_that():
    density = f"exp(-({TWO_WELLS.replace('c * x', 'x')}))"
    result = st.train(two_wells(1.001, 1, -1, initial_state=density), episodes=4096)
    assert result.status == "reached" and result.objective == pytest.approx(1.514, abs=3.5 * result.objective_error)


@SLOW
def test_a_well_that_only_a_force_makes_is_found():
    coordinates = {"x": {"force": "-60 * x * (x - 1) * (x - 2.1) + 0.1 * y"}, "y": {"beta": 2}}
    problem = langevin("k * y^2 / 2", coordinates)
    assert "The start has not settled" in st.evaluate(problem, wavy(problem), episodes=2).doubts[0]


# A start that is stated

OFF_CENTRE = {"x": {"mean": "x0", "spread": 0.1}}


def relaxing(**keys):
    keys = {"parameters": {"x0": 2}, "quantities": {"square": {"final": "x^2"}}, "minimize": "square"} | keys
    return langevin(controls={"k": control(0, 1)}, **keys)


def held_at_1(problem):
    return st.evaluate(problem, st.Protocol.on_equal_steps(problem, np.ones((5, 1))))


@pytest.mark.parametrize("start", [OFF_CENTRE, "3 * exp(-(x - x0)^2 / 0.02)"])
def test_a_gaussian_start_of_linear_equations_is_solved_exactly_and_needs_no_steady_state(start):
    problem = relaxing(initial_state=start)
    scored = held_at_1(problem.with_parameters(x0=3))
    variance = 1 - 0.99 / np.e**2
    assert scored.objective == pytest.approx(9 / np.e**2 + variance, abs=1e-12) and scored.replay_error < 1e-9
    assert scored.work == pytest.approx(9.01 / 2)
    assert scored.entropy_production == pytest.approx(np.log(variance / 0.01) / 2 - scored.heat)
    assert st.Problem(**problem.to_data()) == problem


@SLOW
def test_the_least_work_from_a_stated_start_has_its_bound_and_is_stored(tmp_path):
    keys = {"initial_state": OFF_CENTRE, "parameters": {"x0": 2}, "controls": {"c": control(0, 0, -10, 10)}}
    result = st.train(langevin("(x - c)^2 / 2", steps=40, **keys), episodes=0, out=tmp_path / "run")
    # The mean is let go at a constant speed, and gives up the share τ/(2 + τ) of its energy.
    assert result.objective == pytest.approx(-2 / 3, rel=1e-3)
    assert result.lower_bound == pytest.approx(-2 - (0.01 - 1 - np.log(0.01)) / 2)
    assert st.load_run(tmp_path / "run").results[0].problem.initial_state == OFF_CENTRE


@SLOW
def test_sampled_and_exact_equations_agree_on_a_stated_start_with_a_velocity():
    start = {"x": {"mean": 1, "spread": 0.2}, "y": {"spread": 2}, "x_dot": {"mean": -1, "spread": 0.5}}
    exact = st.evaluate(problem := mixed(initial_state=start), wavy(problem))
    sampled = st.evaluate(mixed(initial_state=start, sampled=True), wavy(problem))
    assert sampled.objective == pytest.approx(exact.objective, abs=3.5 * sampled.objective_error)
    assert (exact.trajectory["x_dot_mean"][0], exact.trajectory["x_dot_spread"][0]) == pytest.approx((-1, 0.5))


@pytest.mark.parametrize(("friction", "end"), [(0, 2 - 1 / 2), (1, 2 * (1 - 1 / np.e) - 1 / np.e)])
def test_a_thrown_particle_that_nothing_confines_keeps_its_velocity(friction, end):
    start = {"x": {"spread": 0.1}, "x_dot": {"mean": 2, "spread": 0.1}}
    keys = {"initial_state": start, "quantities": {"end": {"final": "x"}}, "minimize": "end"}
    scored = held_at_1(langevin("k * x", {"x": {"mass": 1, "friction": friction}}, **keys))
    assert scored.objective == pytest.approx(end) and not scored.disagreement


def test_a_narrow_box_may_be_a_factor_of_a_density():
    x, y = start_of(langevin("k * (x^2 + y^2)", PLANE, initial_state="(4.99 < x < 5.01) * exp(-(y - 100)^2) / 3"))
    assert (x.min(), x.max(), y.mean(), y.var()) == pytest.approx((4.99, 5.01, 100, 0.5), abs=0.02)


@SLOW
def test_a_mixture_in_four_dimensions_has_its_weights():
    density = "exp(-(x^2 + y^2 + z^2 + w^2) / 2) + 1e4 * exp(-((x - 8)^2 + (y - 8)^2 + z^2 + w^2) / 2e-2)"
    states = start_of(langevin("k * x", {name: {} for name in "xyzw"}, initial_state=density), 4096)
    assert_share(states[0] > 5, 0.5)


def test_a_density_that_reaches_round_an_angle_is_refused_unless_it_is_periodic():
    def on_a_ring(density):
        return langevin("k * cos(x)", {"x": {"period": "2 * pi"}}, initial_state=density)

    for density in ("exp(-(x - 4)^2 / 0.02)", "2 < x < 4"):
        with pytest.raises(st.InputError, match="lies partly beyond x"):
            on_a_ring(density)
    assert np.cos(start_of(on_a_ring("exp(100 * cos(x - 4))"))).mean() == pytest.approx(0.995 * np.cos(4), abs=0.003)
    assert start_of(on_a_ring("x > 0")).min() >= 0


def test_any_other_density_is_sampled():
    problem = langevin(coordinates={"x": {"mass": 4}}, initial_state="(1000 < x < 1000.001)")
    x, momentum = start_of(problem)
    assert stats.kstest((x - 1000) * 1000, "uniform").pvalue > 0.001 and momentum.std() == pytest.approx(2, rel=0.03)
    assert "its initial_state is not Gaussian" in system_of(problem).method.sentence


@SLOW
def test_so_is_a_disc_that_lies_on_no_axis():
    x, y = start_of(langevin("k * (x^2 + y^2)", PLANE, initial_state="(x - 5)^2 + (y + 7)^2 < 0.01"))
    assert stats.kstest(100 * ((x - 5) ** 2 + (y + 7) ** 2), "uniform").pvalue > 0.001


def test_a_coherent_state_of_the_oscillator_spirals_in():
    start = {"q": {"mean": 2, "spread": 0.7071}, "p": {"spread": 0.7071}}
    problem = oscillator(initial_state=start, target="free", minimize="work", controls={"w": control(1, 1, 0.5, 3)})
    scored = st.evaluate(problem, st.Protocol.on_equal_steps(problem, np.ones((3, 1))))
    assert scored.trajectory["q_mean"][-1] == pytest.approx(2 * np.exp(-0.3 * 1.5) * np.cos(1.5))
    assert scored.heat == pytest.approx((1 - np.exp(-0.6 * 1.5)) * (0.5 / np.tanh(0.75) - 2.5))
    assert not scored.disagreement


@pytest.mark.parametrize(
    ("make", "start", "words"),
    [
        (langevin, {"x": {"mean": 1}}, "initial_state.x.spread"),
        (langevin, {"x": {"spread": 0}}, "initial_state.x.spread.*above 0"),
        (langevin, {"x": 1}, "initial_state.x is 1. Give a table"),
        (langevin, {"x": {"spread": 1}, "x_dot": {"spread": 1}}, "initial_state.x_dot is no variable"),
        (langevin, {"x": {"spread": "k"}}, "has the control 'k'"),
        (mixed, {"x": {"spread": 1}}, "has nothing for y"),
        (langevin, [0.5, 0.5], "Give a table"),
        (langevin, "exp(x^2)", "is no density of x"),
        (langevin, "-exp(-x^2)", "is below 0"),
        (langevin, "x * exp(-x^2)", "is below 0"),
        (langevin, "exp(-z^2)", "unknown name 'z'"),
        (mixed, "exp(-x^2)", "is no density of y"),
        (oscillator, "exp(-q^2)", "Give a table"),
        (oscillator, {"q": {"spread": 0.1}, "p": {"spread": 1}}, "no state has less than"),
    ],
)
def test_a_start_that_means_nothing_is_refused(make, start, words):
    with pytest.raises(st.InputError, match=words):
        make(initial_state=start)
