"""What an apparatus can play, from the problem file to the run folder: keys, errors, learning, starts and files."""

import json

import numpy as np
import pytest
from scipy.signal import lsim

import shortcut_train as st
from shortcut_train.gym import GymEnvironment
from tests.apparatus.trap import TRAVEL, knots_of, least_work, ramps, sines, trap
from tests.commands import run
from tests.common.traps import BeadInTrap
from tests.references import PROBLEMS

LINE = np.linspace(0, TRAVEL, 9)


def optimising(**keys):
    return {"parameters": {"knob": 1}, "optimize": {"knob": [0.5, 2]}} | keys


FRICTION = {"coordinates": {"x": {"friction": "knob"}}}


@pytest.mark.parametrize(
    ("control", "changes", "message"),
    [
        ({"bandwidth": 0.4}, {}, r"bandwidth is 0.4, too low for one sine.*at least 0.5"),
        ({"bandwidth": 2}, {"duration_bounds": [0.1, 5]}, "too low for one sine in the shortest duration of 0.1"),
        ({"bandwidth": 20}, {"steps": 20}, r"steps is 20, too few for controls.centre.bandwidth.*at least 41"),
        ({"bandwidth": 2}, {"shape": "constant"}, "shape is 'constant', but controls.centre.bandwidth needs ramps"),
        ({"response_time": 1, "bounds": (0, 6)}, {}, r"too slow to get from 0 to 5 in time. That takes 1.79"),
        ({"response_time": 0.1, "bounds": (0, 5)}, {}, "let the bounds reach beyond the final value"),
        ({"response_time": 0.5, "bounds": (0, 5.9), "bandwidth": 0.5}, {}, "bandwidth and response_time together"),
        ({"form": "5 * t + 30 * sin(pi * t)"}, {}, r"form is 32.5\d* at t = 0.53\d*, outside the bounds \[-20, 25\]"),
        ({"form": "1 / t"}, {}, "form is inf at t = 0"),
        ({"form": "5 * t + typo"}, {}, "form has the unknown name 'typo'"),
        ({"form": 3}, {}, "Write a formula as text"),
        ({"form": "5 * t", "bandwidth": 3}, {}, "does not go with its bandwidth"),
        ({"form": "5 * t", "max_slew": 2}, {}, "form changes too quickly"),
        ({"bandwidth": 1e6}, {}, r"bandwidth is 1e\+06, which allows 2,000,000 frequencies.*Lower it"),
        ({"form": "5 * (t > 0.3)", "max_slew": 9999}, {}, "form jumps at t = 0.3, and its max_slew allows no jump"),
        (
            {"form": "5 * t + (knob - 1) * (0.2 < t < 0.7)", "response_time": 0.001},
            optimising(),
            "form jumps at t = 0.2, and its response_time allows no jump",
        ),
        ({}, optimising(quantities={"unasked": {"integral": "knob"}}), "optimize.knob acts nowhere"),
        ({"form": "1 + 4 * t", "response_time": 0.1}, {}, "initial is 0, but the form has 1 there"),
        ({"form": "5 * (t > knob / 3)"}, optimising(), "the place of a jump in controls.centre.form depends on it"),
        ({}, {"optimize": {"knob": [0, 1]}}, r"optimize.knob is not among the \[parameters\]"),
        ({}, optimising(optimize={"knob": [2, 3]}), r"parameters.knob is 1, outside \[2, 3\]"),
        ({}, optimising(), "optimize.knob acts nowhere"),
        ({}, optimising(potential="knob * (x - centre)^2 / 2"), "the start, which is a steady state, depends on it"),
        ({}, optimising(initial_state="exp(-knob * x^2)", **FRICTION), "the start depends on it"),
        ({"final": "5 * knob"}, optimising(**FRICTION), "controls.centre.final depends on it"),
        ({"max_slew": "9 * knob"}, optimising(**FRICTION), "controls.centre.max_slew depends on it"),
        ({}, optimising(conditions=[{"observable": "x", "equals": "knob"}], **FRICTION), "limit depends on it"),
        ({}, optimising(minimize="work + knob", **FRICTION), "minimize has it. Use its integral"),
        (
            {},
            {"parameters": {"knob": 1}, "uncertain": {"knob": {"mean": 1, "sd": 0.1}}, "robust": "worst", **FRICTION},
            "uncertain.knob is a normal distribution, which has no worst member",
        ),
    ],
)
def test_a_fault_is_refused_by_a_message_that_names_it(control, changes, message):
    with pytest.raises(st.InputError, match=message):
        trap(control, **changes)


def test_an_optimised_parameter_cannot_take_the_place_of_a_column():
    problem = trap({"form": "distance * t"}, parameters={"distance": 1}, optimize={"distance": [0, 9]})
    with pytest.raises(st.InputError, match="distance cannot be optimised, since the results have a column"):
        st.train(problem)


def test_whoever_chooses_one_step_at_a_time_refuses_a_bandwidth():
    problem = trap({"bandwidth": 2})
    with pytest.raises(st.InputError, match="bandwidth"):
        st.train(problem, recipe="paper")
    with pytest.raises(st.InputError, match="bandwidth"):
        GymEnvironment(problem)


def test_the_keys_imply_ramps_and_enough_steps_which_follow_a_parameter():
    problem = trap({"bandwidth": "highest"}, parameters={"highest": 2})
    assert (problem.shape, problem.steps) == ("linear", 32)
    assert problem.with_parameters(highest=10).steps == 160
    assert st.Problem(**json.loads(json.dumps(problem.to_data()))).with_parameters(highest=10).steps == 160


def test_a_forms_ends_are_the_default():
    control = trap({"form": "1 + 3 * t^2", "initial": None, "final": None}).controls["centre"]
    assert (control.initial, control.final) == (1, 4)


@pytest.mark.parametrize(
    ("control", "knots", "violation"),
    [
        ({"bandwidth": 1}, LINE + sines(8, 3) @ [1, 1, 0], None),
        ({"bandwidth": 1}, LINE + sines(8, 3) @ [1, 1, 0.01], "frequencies above its bandwidth of 1"),
        ({"bandwidth": 1}, LINE + 0.5, "jumps by 0.5 at t = 0"),
        ({"response_time": 0.2, "bounds": (0, 6)}, LINE, None),
        ({"response_time": 0.2, "bounds": (0, 6)}, LINE**2 / 5, "needs the command 6.875 at t = 1"),
        ({"form": "5 * t^2"}, LINE**2 / 5, None),
        ({"form": "5 * t^2"}, LINE, "is 2.5 at t = 0.5, where its form gives 1.25"),
    ],
)
def test_evaluate_lists_what_a_protocol_breaks(control, knots, violation):
    violations = st.evaluate(trap(control, steps=8), ramps(knots)).violations
    assert len(violations) == (violation is not None)
    assert violation is None or violation in violations[0]


@pytest.mark.parametrize("control", [{"bandwidth": 1}, {"response_time": 0.3, "bounds": (-1, 7)}])
def test_a_start_is_fitted_into_the_space(control):
    problem = trap(control, steps=8)
    zigzag = ramps(LINE + 2 * (-1) ** np.arange(9))
    with pytest.warns(UserWarning, match="The start is fitted to the limits"):
        result = st.train(problem, start=zigzag, starts=1)
    limits = {"sine_count": 2} if "bandwidth" in control else control
    assert (result.status, result.start) == ("reached", "given")
    assert result.work == pytest.approx(least_work(8, **limits), rel=1e-8)


class Recording(BeadInTrap):
    """It keeps the controls of all its episodes."""

    def __init__(self):
        super().__init__(kT=1, tau=1, size=1)
        self.calls = []

    def reset(self, controls, rng):
        self.calls.append([])
        return super().reset(controls, rng)

    def step(self, state, controls, t, dt, rng):
        self.calls[-1].append(controls[:, 0].copy())
        return super().step(state, controls, t, dt, rng)

    def knots(self):
        """(episodes, steps + 1), from the middles of the ramps."""
        middles = np.hstack([np.array(call) for call in self.calls if len(call) == 8])
        knots = [np.zeros(middles.shape[1])]
        for middle in middles:
            knots.append(2 * middle - knots[-1])
        return np.transpose(knots)


@pytest.mark.slow
def test_no_episode_of_learning_breaks_a_limit():
    simulator = Recording()
    control = {"initial": 0, "final": 1, "bounds": [-0.2, 1.4], "bandwidth": 1.5, "response_time": 0.3}
    st.train(st.SimulatorProblem(simulator=simulator, duration=1, steps=8, controls={"u": control}), episodes=8192)
    knots = simulator.knots()
    assert len(np.unique(knots[:, 1])) > 1000
    assert np.abs((knots - np.linspace(0, 1, 9)) @ sines(8, 7)[:, 3:]).max() < 1e-12
    lead = 0.3 * 8 * np.diff(knots)
    command = np.hstack([knots[:, :-1] + lead, knots[:, 1:] + lead])
    assert command.min() >= -0.2 - 1e-12
    assert command.max() == pytest.approx(1.4, abs=1e-12)


def played_through_a_lag(command, response_time, initial):
    """The knots of u, where T du/dt = v − u. The rows of the `command` are t_start, t_end and v at both."""
    knots = [initial]
    for began, ended, *ramp in command:
        lag = ([[-1 / response_time]], [[1 / response_time]], [[1]], [[0]])
        knots.append(lsim(lag, ramp, [0, ended - began], X0=[knots[-1]])[1][-1])
    return np.array(knots)


@pytest.mark.slow
def test_the_command_played_through_the_lag_gives_the_protocol_and_the_report_draws_both(tmp_path):
    problem = tmp_path / "lagging.toml"
    problem.write_text((PROBLEMS / "apparatus" / "lagging_trap.toml").read_text().replace("steps = 40", ""))
    run("train", problem, "--episodes", 0, "--out", tmp_path / "run")
    (folder,) = (tmp_path / "run" / "trials").iterdir()
    command, felt = (np.loadtxt(folder / name, delimiter=",", skiprows=1) for name in ("command.csv", "protocol.csv"))
    assert played_through_a_lag(command, 0.1, 0) == pytest.approx(np.append(felt[:, 2], felt[-1, 3]), abs=1e-10)
    assert command[:, 2:].min() >= -2
    assert command[:, 2:].max() == pytest.approx(8, abs=1e-6)
    assert len(command) == 40
    assert "lags behind the command" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


FORM = """
kind = "langevin"
beta = 1
duration = 1
steps = 4
target = "free"
minimize = "work"
potential = "(x - centre)^2 / 2"
coordinates = { x = {} }
parameters = { first = 0, slope = 5 }
optimize = { first = [-9, 9], slope = [-9, 9] }
controls.centre = { initial = 0, final = 5, bounds = [-9, 9], form = "first + slope * t / duration" }
"""


@pytest.mark.slow
def test_optimised_parameters_are_columns_which_evaluate_and_a_start_take(tmp_path):
    file = tmp_path / "line.toml"
    file.write_text(FORM, encoding="utf-8")
    st.train(file, episodes=0, out=tmp_path / "run")
    stored = st.load_run(tmp_path / "run")
    (row,) = stored.table.to_pylist()
    assert [row["first"], row["slope"]] == pytest.approx([5 / 3, 5 / 3], rel=1e-3)

    (protocol,) = tmp_path.glob("run/trials/*/protocol.csv")
    assert "Give the optimised first and slope of this protocol with --set" in st.evaluate(file, protocol).violations[0]
    best = [word for name in ("first", "slope") for word in ("--set", f"{name}={row[name]!r}")]
    scored = json.loads(run("evaluate", file, protocol, *best, "--json").stdout)
    assert not scored["violations"]
    assert scored["work"] == pytest.approx(row["work"], rel=1e-12)

    again = st.train(file, start=tmp_path / "run", starts=1)
    assert knots_of(again.protocol) == pytest.approx(knots_of(stored.results[0].protocol), abs=1e-4)


@pytest.mark.long
def test_a_sweep_on_actors_optimises_the_parameters_of_each_trial(tmp_path):
    file = tmp_path / "line.toml"
    file.write_text(FORM, encoding="utf-8")
    run("sweep", file, "--vary", "duration=1,1.5", "--cpus", 1, "--out", tmp_path / "run")
    for result in st.load_run(tmp_path / "run").results:
        duration = result.protocol.duration
        assert result.work == pytest.approx(25 / (duration + 2), rel=1e-8)
        assert result.first == pytest.approx(5 / (duration + 2), rel=1e-3)
