"""A result that hangs on an approximation of the problem's own says so, whatever its kind. Any other does not."""

import numpy as np
import pytest

import shortcut_train as st
from tests.common.cells import for_each_kind
from tests.common.features import DETUNED_SPEED, with_uncertain_detuning
from tests.common.kinds import KINDS
from tests.common.units import PLAIN

pytestmark = pytest.mark.slow

UNRESOLVED_TIME = "The steps do not resolve"
TOO_FEW_POINTS = "are too few for this protocol"
WITH_FORMULAS = [kind for kind in KINDS if kind.has_formulas]


def doubts_about(problem):
    """The protocol overshoots and waits, so its work hangs on how quickly the system relaxes."""
    times = np.linspace(0, problem.duration, problem.steps + 1)
    values = np.full((problem.steps, len(problem.controls)), 3.0)
    ends = values if problem.shape == "linear" else None
    protocol = st.Protocol(tuple(problem.controls), times, values, ends)
    return " ".join(st.evaluate(problem, protocol).doubts)


def with_a_carrier(kind, **changes):
    """It has a trough at the middle of each step, which is where steps hold the time."""
    steps = kind.keys(PLAIN, "1")["steps"]
    return kind.make(**kind.keys(PLAIN, f"(1 + 0.9 * cos(2 * pi * {steps} * t / tau))") | changes)


def with_three_points(kind, sd):
    """The speed has a peak of width 1 at the middle point, which carries two thirds of the weight."""
    normal = {"mean": 0, "sd": sd, "points": 3}
    return kind.make(**with_uncertain_detuning(kind.keys(PLAIN, DETUNED_SPEED), normal))


@for_each_kind(WITH_FORMULAS)
def test_a_carrier_that_the_steps_do_not_resolve_is_doubted(kind):
    assert UNRESOLVED_TIME in doubts_about(with_a_carrier(kind))


@for_each_kind(WITH_FORMULAS)
def test_a_carrier_along_ramps_is_not_doubted(kind):
    assert UNRESOLVED_TIME not in doubts_about(with_a_carrier(kind, shape="linear"))


def only_during(kind, pulse):
    """A speed for which the bath acts only during a pulse. A mass feels one of friction, and not one of mobility."""
    has_a_mass = "mass" in str(kind.keys(PLAIN, "1").get("coordinates"))
    return f"(1 / (0.01 + {pulse}))" if has_a_mass else f"(0.01 + {pulse})"


def overshooting(kind, speed):
    problem = kind.make(**kind.keys(PLAIN, speed) | {"shape": "linear"})
    values = np.tile(problem.control_ends[1] + np.diff(problem.control_ends, axis=0), (problem.steps, 1))
    times = np.linspace(0, problem.duration, problem.steps + 1)
    return st.evaluate(problem, st.Protocol(tuple(problem.controls), times, values, values))


@for_each_kind(WITH_FORMULAS)
def test_a_short_pulse_within_a_ramp_is_felt_as_one_that_is_ten_times_as_long(kind):
    short, longer, none = (
        overshooting(kind, only_during(kind, f"{area} * exp(-((t / tau - 0.437) / {width})^2) / {width}"))
        for area, width in ((0.4, 1e-5), (0.4, 1e-4), (0, 0.5))
    )
    effect = abs(longer.objective - none.objective)
    assert effect > 5 * longer.objective_error + 1e-3 * abs(none.objective)
    assert abs(short.objective - longer.objective) < 0.01 * effect + 4 * longer.objective_error
    assert not (short.disagreement or "far off" in " ".join(short.doubts))


@for_each_kind(WITH_FORMULAS)
def test_a_short_pulse_that_the_steps_miss_is_doubted(kind):
    assert UNRESOLVED_TIME in doubts_about(
        kind.make(**kind.keys(PLAIN, only_during(kind, "7e3 * (0.437 < t / tau < 0.4371)")))
    )


@for_each_kind(WITH_FORMULAS)
def test_a_slow_drift_is_not_doubted(kind):
    assert UNRESOLVED_TIME not in doubts_about(kind.make(**kind.keys(PLAIN, "(1 + 0.01 * t / tau)")))


@for_each_kind(KINDS)
def test_too_few_points_of_a_normal_distribution_are_doubted(kind):
    assert TOO_FEW_POINTS in doubts_about(with_three_points(kind, sd=3))


@for_each_kind(KINDS)
def test_enough_points_of_a_normal_distribution_are_not_doubted(kind):
    assert TOO_FEW_POINTS not in doubts_about(with_three_points(kind, sd=0.1))


@for_each_kind([kind for kind in WITH_FORMULAS if kind.sampled])
def test_a_learned_result_tells_of_a_carrier_that_the_steps_do_not_resolve(kind):
    assert UNRESOLVED_TIME in (st.train(with_a_carrier(kind)).message or "")


@for_each_kind([kind for kind in KINDS if kind.sampled])
def test_a_learned_result_tells_of_too_few_points(kind):
    assert TOO_FEW_POINTS in (st.train(with_three_points(kind, sd=3)).message or "")
