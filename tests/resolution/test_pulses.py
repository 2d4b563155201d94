"""Short pulses, switches and carriers in t, and narrow resonances that a ramp passes."""

import re

import numpy as np
import pytest
from scipy.integrate import quad

import shortcut_train as st
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.trial.pulses import doubts_about_moving_pulses
from tests.langevin.problems import control, langevin

SLOW = pytest.mark.slow
GAUSSIAN = "pi * exp(-(t - centre)^2 / (2 * sigma^2)) / (sigma * sqrt(2 * pi))"
SQUARE = "pi / (2 * sigma) * (centre - sigma < t < centre + sigma)"


def pulsed(shape_of_pulse, duration=10_000, centre=4010, sigma=10, levels=2, **keys):
    """The pulse's area is π u. Any further levels are idle."""
    drive = np.zeros((levels, levels))
    drive[0, 1] = drive[1, 0] = 0.5
    keys = {"shape": "linear", "controls": {"u": control(0.3, 0.3, 0, 2)}, "maximize": "up"} | keys
    return st.Problem(
        kind="lindblad",
        duration=duration,
        initial_state=np.eye(levels)[0],
        target="free",
        parameters={"centre": centre, "sigma": sigma},
        quantities={"up": {"final": np.eye(levels)[1]}},
        terms=[{"operator": drive, "coefficient": f"u * {shape_of_pulse}"}],
        **keys,
    )


def held(problem, value):
    return st.Protocol.on_equal_steps(problem, np.full((problem.steps + (problem.shape == "linear"), 1), value))


@pytest.mark.parametrize(
    "times", [(10_000, 4000, 10), (1000, 400, 5), pytest.param((2e-6, 0.77e-6, 1e-12), marks=SLOW)]
)
@pytest.mark.parametrize("pulse", [GAUSSIAN, SQUARE])
def test_a_short_pi_pulse_within_one_ramp_flips_the_qubit(pulse, times):
    problem = pulsed(pulse, *times, steps=1)
    scored = st.evaluate(problem, held(problem, 1.0))
    assert scored.objective == pytest.approx(1, abs=1e-8) and scored.replay_error < 1e-6 and not scored.doubts
    assert scored.trajectory["t"].tolist() == [0, problem.duration] and len(scored.trajectory["p_1"]) == 2


@pytest.mark.parametrize("pulse", [GAUSSIAN, SQUARE])
def test_constant_steps_that_miss_a_pulse_say_so(pulse):
    problem = pulsed(pulse, centre=5010, sigma=1, shape="constant")
    (doubt,) = st.evaluate(problem, held(problem, 1.0)).doubts
    assert "The steps do not resolve" in doubt and re.search("the objective is (1|0.99[0-9]*), and not 0", doubt)


@SLOW
@pytest.mark.parametrize(("pulse", "levels"), [(GAUSSIAN, 2), (SQUARE, 2), (SQUARE, 5)])
def test_the_advised_ramps_are_learned_and_refined_on_the_pulse(pulse, levels):
    result = st.train(pulsed(pulse, levels=levels, steps=3), episodes=4096)
    assert result.status == "reached" and result.objective == pytest.approx(1, abs=1e-8)
    assert result.rl_objective > 0.9  # the first protocol gives 0.21


@SLOW
def test_each_member_of_an_ensemble_has_its_own_pulse():
    problem = pulsed(GAUSSIAN, sigma=1, steps=2, uncertain={"centre": [1234.0, 7777.0]})
    assert st.train(problem, episodes=0).objective == pytest.approx(1, abs=1e-8)


@SLOW
def test_a_pulse_that_a_control_places_is_followed():
    problem = pulsed(GAUSSIAN.replace("centre", "centre * u"), steps=2)
    assert st.evaluate(problem, held(problem, 0.5)).objective == pytest.approx(0.5, abs=1e-8)


@SLOW
@pytest.mark.parametrize("pulse", ["(2 < t < 2.001) * 1e3", "exp(-((t - 2) / 1e-3)^2) * 1e3 / sqrt(pi)"])
def test_the_search_follows_a_pulse_at_a_fixed_time_as_it_changes_the_duration(pulse):
    """The pulse moves the mean to u, which then decays. Waiting pays until it is down to 1/2."""
    problem = langevin(
        f"x^2 / 2 - x * u * {pulse}",
        controls={"u": control(1, 1, 0.999, 1.001)},
        duration=5,
        duration_bounds=[2.1, 20],
        shape="linear",
        steps=3,
        quantities={"end": {"final": "x"}},
        minimize="end + duration / 2",
    )
    result = st.train(problem, episodes=0)
    assert result.protocol.duration == pytest.approx(2 + np.log(2 * 0.999), abs=1e-3)
    assert result.status == "reached" and "cannot follow" not in (result.message or "")


def test_a_search_says_that_it_cannot_follow_a_pulse_that_a_control_moves():
    def doubts(pulse):
        problem = pulsed(pulse, steps=2)
        return " ".join(doubts_about_moving_pulses(system_of(problem), held(problem, 0.5)))

    assert "the search cannot follow it" in doubts(SQUARE.replace("centre", "centre * u"))
    assert not doubts(SQUARE) + doubts("sin(centre * sigma * u * t / 1e5)")


@SLOW
def test_the_search_finds_a_narrow_resonance_of_a_rate():
    problem = st.Problem(
        kind="markov",
        beta=1,
        duration=1,
        steps=2,
        initial_state=[0, 1],
        target="free",
        minimize="full",
        quantities={"full": {"final": [0, 1]}},
        controls={"e": {"operator": [0, 1], "initial": 1, "final": 1, "bounds": [0, 5]}},
        baths=[{"links": [[0, 1]], "rate": "0.01 + 30 * exp(-((e - 3.777) / 1e-4)^2)"}],
    )
    # One step at the resonance equilibrates, and the weak background can then take off less than a hundredth.
    assert 0.99 < st.train(problem, episodes=0).objective * (1 + np.exp(3.777)) <= 1


@SLOW
def test_a_particle_is_optimised_through_a_pulse():
    """It can move only while the pulse lasts, which is as if all the time were spent there."""
    keys = {"kind": "particle", "beta": 1, "domain": [-6, 8], "potential": "(x - c)^2 / 2", "target": "free"}
    keys |= {"duration": 1, "shape": "linear", "steps": 2, "minimize": "work", "controls": {"c": control(0, 2, -5, 5)}}
    problem = st.Problem(**keys, baths=[{"rate": "1e4 * (0.3 < t < 0.3001)"}])
    moved = 1 - np.exp(-1)
    least = min(
        middle**2 / 2 * (1 - (1 - moved) ** 2) + (2 - moved * middle) ** 2 / 2 for middle in np.arange(0, 3, 1e-3)
    )
    assert st.train(problem, episodes=1024).objective == pytest.approx(least, rel=1e-3)


@SLOW
def test_a_switch_within_a_ramp_of_a_cycle_is_like_one_between_two():
    def power(steps):
        problem = st.Problem(
            kind="markov",
            beta=1,
            duration=2,
            steps=steps,
            shape="linear",
            maximize="power",
            controls={"e": {"operator": [0, 1], "bounds": [0, 5]}},
            baths=[{"links": [[0, 1]], "rate": "t < 0.5"}, {"links": [[0, 1]], "rate": "t > 0.5", "beta": 3}],
        )
        knots = np.interp(np.arange(steps) / steps, [0, 0.5, 1], [3, 1, 3])
        return st.evaluate(problem, st.Protocol.on_equal_steps(problem, knots[:, None]))

    within, between = power(2), power(4)
    assert within.power == pytest.approx(between.power, abs=1e-9) and within.replay_error < 1e-6


@pytest.mark.parametrize("where", ["e", "energy"])
def test_a_narrow_resonance_that_a_ramp_passes_is_felt(where):
    def full(rate, first, last, duration):
        problem = st.Problem(
            kind="markov",
            beta=1,
            duration=duration,
            initial_state=[0, 1],
            target="free",
            minimize="full",
            quantities={"full": {"final": [0, 1]}},
            controls={"e": {"operator": [0, 1], "initial": first, "final": last, "bounds": [0, 5]}},
            baths=[{"links": [[0, 1]], "rate": rate}],
        )
        return st.evaluate(problem, st.Protocol(("e",), [0, duration], [first], [last])).objective

    passing = full(f"1e4 * exp(-(({where} - 1.7) / 1e-4)^2)", 1, 3, 2)
    assert passing == pytest.approx(full(1, 1.7, 1.7, np.sqrt(np.pi)), abs=1e-4) and passing < 0.5


def shaken(frequency, **keys):
    keys |= {"duration": 2, "steps": 20, "shape": "linear", "controls": {"c": control(0, 2, -5, 5)}}
    return langevin(f"(x - c - 2 * sin({frequency} * pi * t))^2 / 2", **keys)


@SLOW
def test_sampled_equations_follow_a_carrier_whose_zeros_meet_their_moves():
    problem = shaken(80, sampled=True)
    protocol = st.Protocol.on_equal_steps(problem, np.linspace(0, 2, 21)[:, None])
    scored = st.evaluate(problem, protocol)
    # The shaking is too fast to be followed, so it adds its mean square of 2 to the power.
    dragging = quad(lambda t: 1 - np.exp(-t), 0, 2)[0]
    assert scored.objective == pytest.approx(dragging + 4, abs=3 * scored.objective_error + 0.02) and not scored.doubts


@SLOW
def test_a_carrier_that_is_too_fast_to_follow_is_named():
    problem = shaken(1e6).with_parameters(shape="constant")
    result = st.train(problem, episodes=0)
    assert result.status == "not_reached" and "potential oscillates or switches too often" in result.message


def test_smooth_formulas_of_the_time_get_no_cuts():
    assert not len(system_of(shaken(2)).discretisation.integrator.cuts)
    assert len(system_of(shaken(80)).discretisation.integrator.cuts)
