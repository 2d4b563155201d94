"""The optima under a bandwidth, a lag, a form and the worst case, against references that share no solver with them."""

import csv
import tomllib

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

import shortcut_train as st
from shortcut_train.physics.problem.optimised import searched
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.refinement.differences import by_few_variables
from tests.apparatus.trap import TRAVEL, WIDE, knots_of, least_work, sines, trap, work_of
from tests.common.traps import STIFFNESS, MeanInTrap
from tests.references import DATA, PROBLEMS
from tests.refinement.test_equal_gaps import A, B, pair
from tests.refinement.watched import counted_solves

with (DATA / "reference" / "apparatus_optima.csv").open() as file:
    OPTIMA = {row["file"]: (float(row["objective"]), float(row["share"])) for row in csv.DictReader(file)}
SLOW = pytest.mark.slow
LONG = pytest.mark.long


def solved(problem, **options):
    result = st.train(problem, **{"episodes": 0} | options)
    assert result.status == "reached", result.message
    return result


def file_with(name, **for_each_control):
    keys = tomllib.loads((PROBLEMS / f"{name}.toml").read_text(encoding="utf-8"))
    controls = {name: control | for_each_control for name, control in keys["controls"].items()}
    return st.Problem(**keys | {"controls": controls, "shape": "linear"})


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=LONG), pytest.param(2, marks=LONG)])
@pytest.mark.parametrize(
    "name",
    [
        pytest.param("band_limited_trap", marks=SLOW),
        pytest.param("lagging_trap", marks=SLOW),
        pytest.param("worst_flip", marks=LONG),
        pytest.param("drag_pulse", marks=SLOW),
    ],
)
def test_the_defaults_meet_the_reference(name, seed):
    optimum, share = OPTIMA[f"{name}.toml"]
    result = st.train(PROBLEMS / "apparatus" / f"{name}.toml", seed=seed)
    assert result.status == "reached", result.message
    assert result.objective == pytest.approx(optimum, rel=share)


@pytest.mark.parametrize(
    ("control", "sine_count"),
    [
        ({"bandwidth": 2, "bounds": (0, 5)}, 4),
        ({"response_time": 0.5, "bounds": (0, 6)}, None),
        pytest.param({"bandwidth": 3, "response_time": 0.2, "bounds": (-1, 7)}, 6, marks=SLOW),
        pytest.param({"bandwidth": 3, "max_slew": 5.001}, 6, marks=SLOW),
        pytest.param({"response_time": 0.1, "max_slew": 6}, None, marks=SLOW),
        pytest.param({"response_time": 100, "bounds": (-1000, 1000)}, None, marks=SLOW),
    ],
)
def test_limits_alone_and_together_give_the_optimum_of_the_quadratic_programme(control, sine_count):
    limits = {key: value for key, value in control.items() if key != "bandwidth"}
    result = solved(trap(control, steps=12))
    assert result.work == pytest.approx(least_work(12, sine_count=sine_count, **limits), rel=1e-8)


def test_a_band_limited_protocol_has_no_other_sine():
    swing = knots_of(solved(trap({"bandwidth": 2.2}, steps=16)).protocol) - np.linspace(0, TRAVEL, 17)
    amplitudes = np.abs(swing @ sines(16, 15)) / 8
    assert swing[0] == swing[-1] == 0
    assert amplitudes[3] > 0.1
    assert amplitudes[4:].max() < 1e-14


@SLOW
@pytest.mark.parametrize(
    ("key", "values"), [("bandwidth", [0.5, 1, 2, 4, 5.5]), ("response_time", [0.5, 0.3, 0.1, 0.03, 1e-3])]
)
def test_a_quicker_apparatus_is_never_worse_and_tends_to_the_best_ramps_without_jumps(key, values):
    works = [solved(trap({key: value, "bounds": (-1, 6)}, steps=12)).work for value in values]
    assert np.all(np.diff(works) < 1e-9)
    assert works[0] > works[-1] + 0.5
    assert works[-1] == pytest.approx(least_work(12, bounds=(-1, 6)), rel=1e-9)


def test_finer_gain_is_that_of_twice_the_knots_at_the_same_limits():
    limits = {"response_time": 0.2, "bounds": (-2, 8)}
    gain = least_work(8, **limits) - least_work(16, **limits)
    assert solved(trap(limits, steps=8)).finer_gain == pytest.approx(gain, rel=1e-5)


@SLOW
@pytest.mark.parametrize(
    ("control", "limits", "shortest"),
    [
        ({"response_time": 0.5, "bounds": (0, 6)}, {"response_time": 0.5, "bounds": (0, 6)}, 0.98),
        ({"bandwidth": 2}, {"sine_count": 2}, 0.5),  # the shortest duration allows two sines
    ],
)
def test_a_free_duration_is_optimised_with_the_limits(control, limits, shortest):
    def cost(duration):
        return least_work(12, duration=duration, **limits) + 3 * duration

    best = minimize_scalar(cost, bounds=(shortest, 10), method="bounded", options={"xatol": 1e-9})
    result = solved(trap(control, steps=12, duration_bounds=[0.5, 10], minimize="work + 3 * duration"))
    assert result.objective == pytest.approx(best.fun, rel=1e-8)


@SLOW
@pytest.mark.parametrize("control", [{"bandwidth": 2}, {"response_time": 0.2}])
def test_the_coherent_qubit_arrives_exactly_after_as_few_starts_as_with_plain_ramps(control, monkeypatch):
    solves = counted_solves(monkeypatch)
    plain = solved(file_with("coherent"))
    plain_solves = len(solves)
    result = solved(file_with("coherent", **control))
    assert result.distance < 1e-10
    assert plain.objective < result.objective < 1.15 * plain.objective
    assert len(solves) - plain_solves <= plain_solves


def fourier_amplitudes(protocol, name):
    return np.abs(np.fft.rfft(protocol[name])) / len(protocol.values)


@pytest.mark.parametrize(
    ("name", "harmonics", "least"),
    [pytest.param("engine", 1, 0.003, marks=SLOW), pytest.param("refrigerator", 3, 3e-4, marks=LONG)],
)
def test_a_band_limited_cycle_works_and_has_no_higher_harmonic(name, harmonics, least):
    duration = st.load_problem(PROBLEMS / f"{name}.toml").duration
    result = solved(file_with(name, bandwidth=(harmonics + 0.5) / duration))
    assert result.objective > least
    for control in result.protocol.controls:
        amplitudes = fourier_amplitudes(result.protocol, control)
        assert amplitudes[1 : harmonics + 1].max() > 0.01
        assert amplitudes[harmonics + 1 :].max() < 1e-13


@SLOW
def test_equal_gaps_are_found_whichever_control_has_the_lower_bandwidth():
    def left(first, second):
        result = solved(
            pair(controls={"a": dict(A) | {"bandwidth": first}, "b": dict(B) | {"bandwidth": second}}), starts=2
        )
        assert result.start == "equal-gaps"
        return result.objective

    assert left(1.5, 0.5) == pytest.approx(left(0.5, 1.5), rel=1e-8)


# Forms and optimised parameters

LINE = {"parameters": {"first": 0, "slope": 5}, "optimize": {"first": [-9, 9], "slope": [-9, 9]}}


def test_a_line_between_two_jumps_is_the_optimum_of_schmiedl_and_seifert():
    result = solved(trap({"form": "first + slope * t"}, steps=4, **LINE))
    assert result.work == pytest.approx(25 / 3, rel=1e-9)
    assert [result.first, result.slope] == pytest.approx([5 / 3, 5 / 3], rel=1e-3)


@LONG
def test_the_first_guess_of_the_drag_pulse_leads_to_the_best_known():
    result = solved(PROBLEMS / "apparatus" / "drag_pulse.toml", starts=1)
    assert result.objective == pytest.approx(OPTIMA["drag_pulse.toml"][0], rel=1e-5)
    assert [result.height, result.drag, result.detuning] == pytest.approx([0.352, 0.255, 0.209], abs=5e-4)


@pytest.mark.parametrize("first", [1.0, 0.0], ids=["inside", "on-a-bound"])
def test_differences_of_whole_protocols_agree_with_the_derivatives_of_the_steps(first):
    control = {"form": "first + slope * sin(t / duration)", "bounds": (0, 9)}
    conditions = [{"observable": "x", "equals": 2}, {"quantity": "work_variance", "at_most": 9}]
    problem = trap(control, steps=4, duration_bounds=[0.5, 2], conditions=conditions, **LINE)
    program = system_of(searched(problem.with_parameters(first=first))).program()
    variables = program.space.variables(program.landscape.units)
    x = variables.of(program.space.straight)
    found = by_few_variables(program, variables, x)
    expected = program.derivatives(variables.values(x))
    for name in ("gradient", "jacobian", "excess_jacobian"):
        slopes = variables.at(x).jacobian(np.atleast_2d(getattr(expected, name)))
        assert np.abs(slopes).min() > 1e-3
        assert np.atleast_2d(getattr(found, name)) == pytest.approx(slopes, rel=1e-5)


@SLOW
def test_a_form_stays_within_the_bounds_of_its_command():
    """The command is highest at the end, where it is 5 + T × the last slope."""
    control = {"form": "5 * t + swing * sin(2 * pi * t)", "response_time": 0.2, "bounds": (0, 6.2)}
    result = solved(trap(control, steps=8, parameters={"swing": 0}, optimize={"swing": [-90, 90]}))
    swing = 1 / (8 * np.sin(np.pi / 4))
    assert result.swing == pytest.approx(swing, rel=1e-6)
    shares = np.linspace(0, 1, 9)
    assert result.work == pytest.approx(work_of(5 * shares + swing * np.sin(2 * np.pi * shares)), rel=1e-7)


@pytest.mark.parametrize(
    ("control", "changes"),
    [
        ({}, {}),
        pytest.param({}, {"steps": 1}, marks=SLOW),
        pytest.param({"max_slew": 4.9}, {}, marks=SLOW),
        pytest.param({"max_slew": 6}, {"duration_bounds": [0.1, 10], "minimize": "work + 3 * duration"}, marks=SLOW),
    ],
)
def test_a_parameter_is_optimised_beside_piecewise_constant_controls(control, changes):
    friction = {"coordinates": {"x": {"friction": "1 + (knob - 2)^2"}}}
    result = solved(trap(control, parameters={"knob": 1}, optimize={"knob": [0, 9]}, **friction, **changes))
    assert result.protocol.ends is None
    assert result.knob == pytest.approx(2, abs=1e-4)
    assert result.objective == pytest.approx(solved(trap(control, **changes)).objective, rel=1e-7)


def test_a_parameter_on_its_bound_is_mentioned():
    friction = {"x": {"friction": "drag"}}
    result = solved(trap({}, steps=4, parameters={"drag": 1}, optimize={"drag": [0.5, 9]}, coordinates=friction))
    assert result.drag == 0.5
    assert "The best drag is the lowest allowed, 0.5." in result.message


def test_a_free_duration_that_leaves_some_of_the_bandwidth_unused_is_mentioned():
    problem = trap({"bandwidth": 1}, steps=4, duration_bounds=[0.5, 10], minimize="work + duration")
    assert "frequencies in this duration, but the shortest duration limits it to 1." in solved(problem).message


# Simulators


def simulated(control, **keys):
    controls = {"u": {"initial": 0, "final": 1, "bounds": WIDE} | control}
    parameters = {"kT": 1, "tau": 1, "size": 1} | keys.pop("parameters", {})
    return st.SimulatorProblem(
        simulator=MeanInTrap, deterministic=True, duration=1, controls=controls, parameters=parameters, **keys
    )


def work_of_steps(values, rate=1.0):
    jumps = np.diff([0, *values, 1])
    times = np.linspace(0, 1, len(jumps))
    return STIFFNESS / 2 * jumps @ np.exp(-rate * np.abs(times[:, None] - times)) @ jumps


def test_a_simulator_gets_the_middle_of_each_ramp():
    result = solved(simulated({"bandwidth": 1}, steps=6))
    assert result.objective == pytest.approx(work_of_steps(result.protocol.along(0.5)[:, 0]), rel=1e-12)


# The worst case


class Pulled:
    """Its cost is (u − `side`)²."""

    def __init__(self, side):
        self.side = side

    def reset(self, controls, rng):
        return controls[:, 0]

    def step(self, state, controls, t, dt, rng):
        return controls[:, 0], (controls[:, 0] - self.side) ** 2

    def finish(self, state, controls, rng):
        return np.zeros(len(state)), None


def pulled(**keys):
    return st.SimulatorProblem(
        simulator=Pulled,
        deterministic=True,
        duration=1,
        steps=1,
        controls={"u": {"initial": 0, "final": 0, "bounds": [-9, 9]}},
        parameters={"side": 0.0},
        uncertain={"side": [-1.0, 2.5, 3.0]},
        robust="worst",
        **keys,
    )


def test_the_worst_case_of_a_simulator_lies_where_two_members_tie():
    result = solved(pulled())
    assert result.protocol["u"] == pytest.approx([1], abs=1e-7)
    assert result.objective == result.objective_worst == pytest.approx(4, rel=1e-7)


def test_a_simulators_condition_holds_in_every_member():
    result = solved(pulled(minimize="cost * (side + 1)", conditions=[{"quantity": "cost", "at_most": 9}]))
    assert result.protocol["u"] == pytest.approx([2], abs=1e-6)
    assert result.condition_values == pytest.approx([9], rel=1e-6)
    assert result.objective == pytest.approx(4, rel=1e-5)


def test_a_models_condition_holds_in_every_member():
    """The slowest bead ends furthest behind, and a quicker one takes the most work when the trap overshoots for it."""
    drags = [0.5, 1, 2]
    times = np.linspace(0, 1, 5)
    kernels = np.exp(-np.abs(times[:, None] - times) / np.reshape(drags, (-1, 1, 1)))

    def slacks(variables):
        """The variables are the steps' values, and a bound on the work."""
        jumps = np.diff([0, *variables[:-1], TRAVEL])
        final_means = TRAVEL - kernels[:, -1] @ jumps
        return np.append(variables[-1] - jumps @ kernels @ jumps / 2, final_means - 3)

    limits = {"type": "ineq", "fun": slacks}
    best = minimize(lambda variables: variables[-1], [8, 8, 8, 8, 60], method="SLSQP", constraints=limits, tol=1e-12)
    ensemble = {"parameters": {"drag": 1}, "uncertain": {"drag": drags}, "robust": "worst"}
    conditions = [{"observable": "x", "at_least": 3}]
    result = solved(trap({}, steps=4, coordinates={"x": {"friction": "drag"}}, conditions=conditions, **ensemble))
    assert result.objective == pytest.approx(best.fun, rel=1e-6)
    assert result.condition_values == pytest.approx([3], rel=1e-6)


@SLOW
def test_the_worst_flip_has_members_that_tie():
    result = solved(PROBLEMS / "apparatus" / "worst_flip.toml", starts=5)
    objectives = np.sort(result.members["objective"].to_numpy())
    assert objectives[-2:] == pytest.approx(result.objective, rel=1e-5)
    assert result.objective == pytest.approx(OPTIMA["worst_flip.toml"][0], rel=1e-3)
