import pytest

import shortcut_train as st
from shortcut_train.results.protocol_file import protocol_csv
from tests import systems
from tests.results.test_protocol_file import read

HELD, RAMPED = st.load_problem("classical"), st.load_problem("classical", shape="linear")
RAMPS = st.Protocol(("lambda",), [0, 0.25, 1], [1, 2], ends=[2, 0.5])


@pytest.mark.parametrize("problem", [HELD, RAMPED])
@pytest.mark.parametrize(
    "text",
    [
        protocol_csv(RAMPS),
        "Lambda End;T_start;t_end;LAMBDA_START\n2;0;0,25;1\n0,5;0,25;1;2\n",
        "t lambda_start lambda_end\n0 1 2\n0.25 2 0.5\n1 0 0\n",
    ],
)
def test_a_file_of_ramps_is_read_whatever_the_problems_shape(tmp_path, problem, text):
    assert read(tmp_path, text, problem) == RAMPS


def test_ramps_are_written_in_place_of_held_values():
    assert protocol_csv(RAMPS).decode().split() == [
        "t_start,t_end,lambda_start,lambda_end",
        "0.0,0.25,1.0,2.0",
        "0.25,1.0,2.0,0.5",
    ]


def test_points_are_joined_only_for_the_linear_shape(tmp_path):
    text = "t,lambda\n0,1\n0.25,2\n1,0.5\n"
    assert read(tmp_path, text, RAMPED) == RAMPS
    assert read(tmp_path, text, HELD).ends is None
    assert read(tmp_path, "t_start,t_end,lambda\n0,0.5,1\n0.5,1,2\n", RAMPED).ends is None


def test_a_time_that_comes_twice_is_a_jump(tmp_path):
    assert read(tmp_path, "t,lambda\n0,0\n0,1\n0.25,2\n1,0.5\n1,1\n", RAMPED) == RAMPS


def test_points_with_no_times_are_equally_spaced(tmp_path):
    with pytest.warns(UserWarning, match="equally spaced points"):
        assert read(tmp_path, "lambda\n1\n2\n0.5\n", RAMPED).times.tolist() == [0, 0.5, 1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t,lambda\n0,1\n0.9,2\n", "line 3: the protocol ends at t = 0.9"),
        ("t,lambda\n0.1,1\n1,2\n", "starts at t = 0.1"),
        ("t,lambda\n0,1\n0.6,1\n0.5,1\n1,2\n", "line 4.*Times must rise"),
        ("t,lambda\n0,1\n0,2\n", "Times must rise"),
        ("t_start,t_end,lambda_start\n0,1,2\n", "'lambda_end' is missing"),
    ],
)
def test_broken_ramps_are_refused_by_line(tmp_path, text, cause):
    with pytest.raises(st.InputError, match=cause):
        read(tmp_path, text, RAMPED)


@pytest.mark.parametrize("shape", ["constant", "linear"])
def test_controls_named_like_the_ends_of_ramps_come_back(tmp_path, shape):
    controls = {name: systems.control(word) for name, word in zip(("a", "a_start", "=a_end"), "XYZ", strict=True)}
    problem = systems.problem(controls=controls, baths=[{"coupling": "X"}], steps=2, shape=shape)
    protocol = systems.random_protocol(problem, 0)
    assert read(tmp_path, protocol_csv(protocol), problem) == protocol


def test_a_jump_between_ramps_breaks_a_slew_limit():
    controls = {"lambda": systems.control("0.5 Z", 1, 0.5, max_slew=5)}
    problem = systems.problem(controls=controls, baths=[{"coupling": "X"}])
    assert st.evaluate(problem, RAMPS).violations == ()
    (broken,) = st.evaluate(problem, st.Protocol(("lambda",), [0, 0.25, 1], [1, 2.5], ends=[2, 0.5])).violations
    assert "jumps by 0.5 at t = 0.25" in broken
