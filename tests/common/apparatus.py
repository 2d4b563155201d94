"""What restricts the protocols, or judges them by the worst member. Each is a column of a table in docs/kinds.md.

They leave the score of a given protocol as the other features have it, so they join only the checks of a search.
"""

import numpy as np
import pytest

import shortcut_train as st
from tests.common.features import DETUNED_SPEED, Feature, merged, with_uncertain_detuning

STEPS = 5


def for_each_control(keys, **further):
    return keys | {"steps": STEPS, "controls": {name: control | further for name, control in keys["controls"].items()}}


def knots_of(protocol):
    """(steps + 1, controls)."""
    return np.vstack([protocol.values, protocol.ends[-1]])


def add_bandwidth(kind, keys, units):
    return for_each_control(keys, bandwidth="1 / tau")


def assert_two_sines(result):
    shares = np.linspace(0, 1, STEPS + 1)[:, None]
    sines = np.sin(np.pi * shares * [1, 2])
    swing = knots_of(result.protocol) - (1 + shares)
    assert swing == pytest.approx(sines @ np.linalg.lstsq(sines, swing)[0], abs=1e-12)
    assert np.abs(swing).max() > 0.01


def add_response_time(kind, keys, units):
    return for_each_control(keys, response_time="3 * tau")


def assert_the_command_reaches_a_bound(result):
    knots = knots_of(result.protocol)
    lead = 3 * STEPS * np.diff(knots, axis=0)
    command = np.vstack([knots[:-1] + lead, knots[1:] + lead])
    lowest, highest = np.transpose([control.bounds for control in result.problem.controls.values()])
    assert np.all(knots[[0, -1]].T == [1, 2])
    # Learning delivers a mean of protocols, which stays a little inside the limits.
    assert -1e-9 < np.minimum(command - lowest, highest - command).min() < (0.05 if result.objective_error else 1e-5)


def add_form(kind, keys, units):
    keys = for_each_control(keys, form="size * (first + rise * t / duration)")
    reach = 3 * units.wider
    optimised = {"first": [1 - reach, 1 + reach], "rise": [1 - reach, 1 + reach]}
    return merged(keys, {"parameters": {"first": 1.0, "rise": 1.0}, "optimize": optimised})


def assert_the_best_line(result):
    line = result.first + result.rise * np.linspace(0, 1, STEPS + 1)
    assert knots_of(result.protocol)[:, 0] == pytest.approx(line, abs=1e-12)
    assert abs(result.first - 1) + abs(result.rise - 1) > 0.05


def add_optimised(kind, keys, units):
    """It moves the speed one way and then back, so its best value is within the bounds whichever way helps."""
    return merged(keys, {"parameters": {"knob": 0.2}, "optimize": {"knob": [-3 * units.wider, 3 * units.wider]}})


def assert_no_other_value_is_better(result):
    assert abs(result.knob - 0.2) > 0.1
    for change in (-0.5, 0.5):
        knob = np.clip(result.knob + change, -3, 3)
        assert st.evaluate(result.problem.with_parameters(knob=knob), result.protocol).objective > (
            st.evaluate(result.problem, result.protocol).objective
        )


def add_worst_case(kind, keys, units):
    return with_uncertain_detuning(keys, [0.0, 0.8, 1.5]) | {"robust": "worst"}


def assert_the_worst_member_counts(result):
    objectives = result.members["objective"].to_numpy()
    assert result.objective == pytest.approx(objectives.max(), rel=1e-12)
    assert np.ptp(objectives) > 0.001 * abs(result.objective)


BANDWIDTH = Feature(
    name="bandwidth", column="`bandwidth`", add=add_bandwidth, assert_it_acted=assert_two_sines, words="bandwidth"
)
RESPONSE_TIME = Feature(
    name="response-time",
    column="`response_time`",
    add=add_response_time,
    assert_it_acted=assert_the_command_reaches_a_bound,
    words="response_time",
)
FORM = Feature(name="form", column="`form`", add=add_form, assert_it_acted=assert_the_best_line, words="form")
OPTIMISED = Feature(
    name="optimised",
    column="`[optimize]` in the physics",
    add=add_optimised,
    assert_it_acted=assert_no_other_value_is_better,
    words="optimize",
    speed="(1 + knob / (1 + knob^2) * sin(pi * t / duration)^2)",
)
WORST_CASE = Feature(
    name="worst-case",
    column="the worst case",
    add=add_worst_case,
    assert_it_acted=assert_the_worst_member_counts,
    words="robust",
    speed=DETUNED_SPEED,
)
RESTRICTIONS = [BANDWIDTH, RESPONSE_TIME, FORM]
APPARATUS = [*RESTRICTIONS, OPTIMISED, WORST_CASE]
