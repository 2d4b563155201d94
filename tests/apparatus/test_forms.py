"""A form itself beside the ramps that stand for it, and optimised parameters in integrands."""

import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import shortcut_train as st
from tests.apparatus.trap import trap

SLOW = pytest.mark.slow
SQUARE = "A * (0.5 < t < 1)"


def qubit(form, guess, bounds, **changes):
    keys = {
        "kind": "lindblad",
        "duration": 2,
        "initial_state": [1, 0],
        "target": "free",
        "maximize": "p",
        "quantities": {"p": {"final": [0, 1]}},
        "controls": {"drive": {"operator": "X/2", "bounds": [-50, 50], "form": form}},
        "parameters": guess,
        "optimize": bounds,
    }
    return st.Problem(**keys | changes)


def trained(problem):
    return st.train(problem, episodes=0, starts=1)


def flipped(drive, splitting, duration):
    """The probability of the other state, under H = `splitting` Z + `drive`(t) X/2."""

    def rate(time, ket):
        return -1j * np.array([[splitting, drive(time) / 2], [drive(time) / 2, -splitting]]) @ ket

    return abs(solve_ivp(rate, (0, duration), [1 + 0j, 0], rtol=1e-10, atol=1e-12, method="DOP853").y[1, -1]) ** 2


def figure_of_the_form(message):
    return float(re.search(r"itself, the objective is (\S+), and not", message)[1])


def knots_on(problem, formula):
    times = np.linspace(0, problem.duration, problem.steps + 1)
    knots = formula(times)[:, None]
    return st.Protocol(("drive",), times, knots[:-1], knots[1:])


def test_a_parameter_that_only_an_integrand_has_is_optimised():
    keys = {"parameters": {"knob": 1}, "optimize": {"knob": [0, 5]}, "minimize": "work + price"}
    result = trained(trap({}, steps=2, quantities={"price": {"integral": "(knob - 2)^2"}}, **keys))
    assert result.status == "reached"
    assert result.knob == pytest.approx(2, abs=1e-5)


@SLOW
def test_the_least_height_of_a_pulse_is_found_as_an_integral():
    quantities = {"p": {"final": [0, 1]}, "height": {"integral": "A / duration"}}
    goals = {"maximize": None, "minimize": "height", "conditions": [{"quantity": "p", "at_least": 0.5}]}
    result = trained(qubit("A * t", {"A": 1}, {"A": [0, 2]}, quantities=quantities, **goals))
    assert result.status == "reached"
    assert [result.A, result.height] == pytest.approx([np.pi / 4] * 2, rel=1e-6)


@SLOW
def test_the_figure_of_a_carrier_itself_is_given():
    """These parameters give the ramps a probability of 1."""
    height, frequency = 0.6377534978, 20.000636257
    problem = qubit("A * cos(w * t)", {"A": height, "w": frequency}, {}, duration=10, hamiltonian="10 Z")

    def drive(time):
        return height * np.cos(frequency * time)

    scored = st.evaluate(problem, knots_on(problem, drive))
    assert scored.p == pytest.approx(1, abs=1e-8)
    assert figure_of_the_form(scored.doubts[0]) == pytest.approx(flipped(drive, 10, 10), abs=1e-6)


def test_a_condition_that_only_the_ramps_meet_is_mentioned():
    goals = {"conditions": [{"quantity": "p", "at_least": 0.23}], "steps": 4}
    problem = qubit("0.375 * t^2", {}, {}, **goals)
    (doubt,) = st.evaluate(problem, knots_on(problem, lambda times: 0.375 * times**2)).doubts
    assert float(re.search(r"conditions\[0\] gets (\S+)\. ", doubt)[1]) == pytest.approx(np.sin(0.5) ** 2, abs=1e-7)


@pytest.mark.parametrize(
    ("form", "guess", "bounds", "steps"),
    [
        ("A * sin(16 * pi * t)", {"A": 0}, {"A": [-1, 1]}, 512),
        ("cos(w * t)", {"w": 1}, {"w": [0, 150]}, 512),
        ("cos(w * t)", {"w": 1}, {"w": [0, 2]}, 32),
        ("A * cos(w * t) + B", {"A": 1, "B": 0, "w": 1}, {"A": [0, 1], "B": [0, 1], "w": [0, 150]}, 500),
        (SQUARE, {"A": 0}, {"A": [0, 9]}, 128),
    ],
)
def test_the_steps_serve_all_that_a_search_may_try(form, guess, bounds, steps):
    assert qubit(form, guess, bounds).steps == steps


def test_a_form_that_the_knots_miss_is_not_reached():
    result = trained(trap({"form": "5 * t + exp(-((t - 0.4) / 0.01)^2)"}, steps=4))
    assert result.status == "not_reached"
    assert "miss it by up to 20 %" in result.message


@SLOW
@pytest.mark.parametrize("form", ["A * sin(4 * pi * t)", "A * (0.3 < t < 0.4)"])
def test_a_form_that_vanishes_at_every_knot_is_not_reached(form):
    result = trained(qubit(form, {"A": 0}, {"A": [-1, 1]}, steps=8))
    assert result.status == "not_reached"
    assert "The steps do not resolve the form of drive" in result.message


@SLOW
def test_steps_that_are_too_few_for_other_parameters_are_mentioned():
    result = trained(qubit("A * cos(w * t)", {"A": 1, "w": 0.1}, {"A": [0, 2], "w": [0, 99]}, steps=16))
    assert result.status == "reached"
    assert "a better optimum may have been overlooked" in result.message


@SLOW
def test_a_jump_is_named_and_scored():
    result = trained(qubit(SQUARE, {"A": 3}, {"A": [0, 10]}))
    assert result.status == "reached"
    assert "The form of drive jumps, first at t = 0.5," in result.message
    assert figure_of_the_form(result.message) == pytest.approx(np.sin(result.A / 4) ** 2, abs=1e-5)


def test_a_protocol_that_jumps_with_its_form_raises_no_doubt():
    protocol = st.Protocol(("drive",), [0, 0.5, 1, 2], [0, 3, 0])
    scored = st.evaluate(qubit("A * (0.5 <= t <= 1)", {"A": 3}, {}), protocol)
    assert scored.p == pytest.approx(np.sin(0.75) ** 2, rel=1e-9)
    assert not scored.doubts


@SLOW
def test_the_vanishing_tails_of_a_narrow_pulse_are_replayed():
    width = 0.025
    result = trained(qubit(f"A * exp(-(t - 1)^2 / (2 * {width}^2))", {"A": 20}, {"A": [0, 30]}))
    assert result.status == "reached"
    assert result.p == pytest.approx(np.sin(30 * width * np.sqrt(2 * np.pi) / 2) ** 2, rel=1e-6)
