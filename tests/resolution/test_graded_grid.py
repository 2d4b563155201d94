"""A particle in a potential with narrow features."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtri

import shortcut_train as st
from tests.langevin.problems import control
from tests.resolution.fokker_planck import Grid, graded_edges

SLOW = pytest.mark.slow


def particle(potential, **changes):
    keys = {"kind": "particle", "beta": 1, "duration": 1, "steps": 2, "target": "free", "minimize": "work"}
    keys |= {"potential": potential, "domain": [-8, 8], "controls": {"c": control(0, 1, -1, 2)}}
    return st.Problem(**keys | changes)


def scored_at(problem, *values):
    return st.evaluate(problem, st.Protocol.on_equal_steps(problem, np.array(values)[:, None]))


@pytest.mark.parametrize(
    ("length", "time", "energy", "wall"), [(1, 1, 1, 8), (3e-8, 2e-4, 4e-21, 8), pytest.param(1, 1, 1, 300, marks=SLOW)]
)
def test_a_narrow_binding_site_has_its_weight_in_any_units_and_domain(length, time, energy, wall):
    problem = particle(
        "kT * ((x / L - c)^2 / 2 - 8 * exp(-((x / L - 1.1) / 0.004)^2 / 2))",
        parameters={"kT": energy, "L": length},
        beta=1 / energy,
        duration=1e-6 * time,
        baths=[{"rate": length**2 / (energy * time)}],
        domain=[-wall * length, wall * length],
    )
    scored = scored_at(problem, 0.5, 0.5)
    assert scored.work / energy == pytest.approx(-0.2797, abs=2e-4) and not (scored.doubts or scored.disagreement)


@SLOW
@pytest.mark.parametrize(
    ("feature", "function", "width"),
    [
        ("10 * exp(-(x / 0.01)^2)", lambda x: 10 * np.exp(-((x / 0.01) ** 2)), 0.01),
        ("2 * tanh(x / 0.001)", lambda x: 2 * np.tanh(x / 0.001), 0.001),
    ],
)
def test_the_optimum_across_a_thin_barrier_or_a_steep_step_costs_what_it_says(feature, function, width):
    """This is the remedy that sampled equations advise."""
    problem = particle(f"(x - c)^2 / 2 + {feature}", duration=2, steps=5, controls={"c": control(-2, 2, -5, 5)})
    result = st.train(problem, episodes=0)
    grid = Grid(graded_edges(-8, 8, [(0, width)], 100))

    def work(values):
        return grid.work_and_heat(lambda c, x: (x - c) ** 2 / 2 + function(x), [-2, *values, 2], 0.4)[0]

    assert result.status == "reached" and result.objective == pytest.approx(work(result.protocol["c"]), abs=3e-3)
    nearby = result.protocol["c"] + 0.1 * np.vstack([np.eye(5), -np.eye(5)])
    assert min(map(work, nearby)) > work(result.protocol["c"])


@SLOW
def test_a_narrow_start_and_a_narrow_window_are_integrated():
    problem = particle(
        "(x - c)^2 / 2",
        initial_state="exp(-((x - 1.234) / 1e-3)^2 / 2)",
        quantities={"window": {"final": "abs(x - 0.777) < 1e-4"}},
        minimize="1e4 * window + entropy_production",
    )
    scored = scored_at(problem, 0, 0)
    mean, variance = 1.234 / np.e, 1 - (1 - 1e-6) / np.e**2
    density = np.exp(-((0.777 - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    produced = np.log(variance / 1e-6) / 2 - (mean**2 + variance - 1.234**2 - 1e-6) / 2
    assert scored.window == pytest.approx(2e-4 * density, rel=3e-3)
    assert scored.entropy_production == pytest.approx(produced, rel=1e-3) and not scored.disagreement


@SLOW
def test_the_current_through_a_thin_barrier_at_the_seam_of_a_ring_is_the_exact_one():
    def potential(x):
        return 7 * np.exp((np.cos(2 * np.pi * x) - 1) / 2e-5) - 3 * x

    problem = particle(
        "7 * exp((cos(2 * pi * x) - 1) / 2e-5) + 0 * c",
        domain=[0, 1],
        boundary="periodic",
        baths=[{"force": 3}],
        minimize="displacement + work_variance",
    )
    x = np.union1d(np.linspace(0, 2, 4001), (np.arange(3)[:, None] + np.linspace(-0.005, 0.005, 2001)).clip(0, 2))
    resistances = np.append(0, np.cumsum(np.diff(x) * np.exp(potential((x[1:] + x[:-1]) / 2))))
    ahead = np.interp(x + 1, x, resistances) - resistances
    velocity = (1 - np.exp(-3)) / np.trapezoid((np.exp(-potential(x)) * ahead)[x <= 1], x[x <= 1])
    scored = scored_at(problem, 0, 0)
    assert scored.displacement == pytest.approx(velocity, rel=3e-3) and not (scored.doubts or scored.disagreement)
    assert scored.entropy_production == pytest.approx(3 * velocity, rel=3e-3)


@SLOW
def test_a_narrow_tweezer_that_moves_is_followed_and_its_figures_have_equal_cells():
    problem = particle("x^2 / 2 - 6 * exp(-((x - c) / 0.02)^2)", duration=1e-12)
    scored = scored_at(problem, 0.3, 0.6)

    def mean(function):
        return quad(lambda x: function(x) * np.exp(well(x, 0) - x**2 / 2), -8, 8, points=[-0.1, 0, 0.1, 0.9, 1, 1.1])[0]

    def well(x, c):
        return 6 * np.exp(-(((x - c) / 0.02) ** 2))

    assert scored.work == pytest.approx(mean(lambda x: well(x, 0) - well(x, 1)) / mean(lambda x: 1), rel=1e-3)
    x, density = (scored.trajectory[name][0] for name in ("x", "density"))
    assert np.diff(x) == pytest.approx(x[1] - x[0]) and density.sum() * (x[1] - x[0]) == pytest.approx(1)
    assert not scored.doubts


@SLOW
@pytest.mark.parametrize(
    ("feature", "words"),
    [("-22 * exp(-((x - 1.1) / 1e-8)^2)", "no grid can resolve"), ("-9 * exp(-((x - c) / 1e-4)^2)", "moves too far")],
)
def test_what_no_grid_can_afford_is_named(feature, words):
    problem = particle(f"(x - c)^2 / 2 + {feature}", duration=1e-15)
    assert words in " ".join(scored_at(problem, 0.3, 0.6).doubts)


@SLOW
def test_a_tiny_probability_that_a_condition_bounds_is_resolved():
    problem = particle(
        "x^2 / 2 - c * x",
        domain=[-16, 7],
        controls={"c": control(0, 0, -30, 30)},
        quantities={"effort": {"integral": "c^2"}},
        minimize="effort",
        conditions=[{"observable": "x > 0", "at_most": 1e-9}],
    )
    gains = np.diff(np.exp(np.linspace(-1, 0, 3)))  # of the final mean, by each step's control
    result = st.train(problem, episodes=0)
    assert result.objective == pytest.approx(ndtri(1e-9) ** 2 / (2 * gains @ gains), rel=2e-3)


@SLOW
def test_the_replay_confirms_a_kick_of_thousands_of_kT():
    problem = particle(
        "x^2 / 2 + 0 * c - x * exp(-((t - 0.37) / 1e-4)^2) / (1e-4 * sqrt(pi))",
        shape="linear",
        quantities={"end": {"final": "x"}},
        minimize="end",
    )
    scored = scored_at(problem, 0, 0, 0)
    assert scored.objective == pytest.approx(np.exp(-0.63), rel=1e-3) and not (scored.doubts or scored.disagreement)
