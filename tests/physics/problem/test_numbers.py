"""Formulas in place of numbers, and names as physicists write them."""

import json

import numpy as np
import pytest

import shortcut_train as st
from shortcut_train.options import read_values
from tests.physics.problem.test_models import changed
from tests.references import PROBLEMS


def dot(**keys):
    control = st.Control(operator=[0, "J"], initial="J / 2", final="level_i * 4", bounds=(0, "top"), max_slew="1e3 * J")
    usual = {
        "kind": "markov",
        "beta": "1 / kelvin",
        "duration": "2 * π / J",
        "steps": "floor(duration)",
        "parameters": {"top": "10 * kelvin", "kelvin": "4²/8", "J": 1},
        "controls": {"level": control},
        "baths": [st.Bath(links=[[0, 1]], spectrum="ohmic", cutoff="top")],
        "initial_state": ["1 - J / 10", "J / 10"],
    }
    return st.Problem(**usual | keys)


def test_any_number_may_be_a_formula_and_follows_the_parameters_that_are_set():
    stored = st.Problem(**json.loads(json.dumps(dot().to_data())))
    for problem in (dot(), stored):
        assert (problem.beta, problem.duration, problem.steps) == (0.5, 2 * np.pi, 6)
        other = st.load_problem(problem, J=2, kelvin=4)
        level = other.controls["level"]
        assert (level.initial, level.final, level.bounds, level.max_slew) == (1, 4, (0, 40), 2000)
        assert (other.beta, other.steps, other.baths[0].cutoff, other.parameters["top"]) == (0.25, 3, 40, 40)
        assert level.operator[1, 1] == 2 and other.initial_state[1, 1] == pytest.approx(0.2)
    assert stored == dot()


def test_a_number_that_is_set_takes_the_place_of_its_formula():
    assert dot().with_parameters(duration=9).with_parameters(J=2).duration == 9


def test_a_ring_may_be_two_pi_long():
    assert st.load_problem(PROBLEMS / "ring_of_two_pi.toml").domain == (0, 2 * np.pi)
    assert read_values("phase", "0:pi:pi/2,10⁻³") == [0, np.pi / 2, np.pi, 1e-3]


def test_a_start_serves_trials_whose_steps_follow_a_parameter(tmp_path):
    from shortcut_train.api.publishing import Publisher
    from shortcut_train.api.runs import Where, launch
    from shortcut_train.api.starts import read_starts
    from shortcut_train.trial.defaults import resolve_options

    problem = dot(initial_state=None)
    options = resolve_options(problem, episodes=0, starts=read_starts(st.train(problem, episodes=0), problem))
    run = launch(problem, {"J": [1, 2]}, options, tmp_path, Where(), Publisher())
    assert [(len(result.protocol.values), result.status) for result in run.results] == [(6, "reached"), (3, "reached")]
    assert "2 * π / J" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"beta": "1 / kelvn"}, "beta is '1 / kelvn', a formula that has the unknown name 'kelvn'.*kelvin"),
        ({"beta": "2 K"}, r"beta has '2 K', which is no number.*Write \* between factors"),
        ({"beta": "-kelvin"}, "beta is -2. Give a number above 0"),
        ({"beta": "1 / (J - 1)"}, "beta overflows"),
        ({"beta": "level"}, "has the control 'level', but must not change in time"),
        ({"beta": "e^J"}, r"Write exp\(x\) for e\^x"),
        ({"duration": "top", "parameters": {"top": "duration", "kelvin": 1, "J": 1}}, "duration → parameters.top →"),
        ({"steps": "duration"}, "steps is 6.28"),
        ({"hamiltonian": "J*X"}, r"\[\[terms\]\] with operator = .X. and coefficient = .J."),
    ],
)
def test_a_faulty_formula_is_refused_by_key(keys, cause):
    with pytest.raises(st.InputError, match=cause):
        dot(**keys)


def test_a_run_of_superscripts_is_one_exponent():
    scored = st.evaluate(PROBLEMS / "superscript.toml", st.Protocol(["level"], [0, 1], [4e-21]))
    assert scored.work * 1e21 == pytest.approx(3.224, abs=5e-4)


def test_both_forms_of_a_greek_letter_are_one_name(tmp_path):
    micro, mu, epsilon, lunate = "\u00b5", "\u03bc", "\u03b5", "\u03f5"
    problem = st.Problem(
        kind="markov",
        beta=1,
        duration=1,
        parameters={micro: 1},
        controls={epsilon: st.Control(initial=0, final=1, bounds=(0, 3))},
        terms=[st.Term(operator=[0, 1], coefficient=f"{lunate} - {mu}")],
        baths=[st.Bath(links=[[0, 1]])],
    )
    (tmp_path / "held.csv").write_text(f"t,{lunate}\n0,2\n")
    assert st.evaluate(st.load_problem(problem, **{mu: 2}), tmp_path / "held.csv").heat == 0


def test_a_parameter_that_nothing_uses_is_named(recwarn):
    dot()
    assert not recwarn
    changed("tunnel_rate", parameters__spare="2 * helper", parameters__helper=1)
    assert [str(one.message).split()[0] for one in recwarn] == ["parameters.spare", "parameters.helper"]
    assert "changes nothing" in str(recwarn[0].message)


@pytest.mark.parametrize("shape", ["constant", "linear"])
def test_a_control_may_be_called_t_in_upper_case(shape, tmp_path):
    from shortcut_train.results.protocol_file import protocol_csv, read_protocol

    problem, file = st.load_problem(PROBLEMS / "control_named_T.toml", steps=2, shape=shape), tmp_path / "cycle.csv"
    protocol = st.Protocol.on_equal_steps(problem, np.array([[2, 1.5], [1, 0.5]]))
    file.write_bytes(protocol_csv(protocol))
    assert read_protocol(file, problem) == protocol
    for header in ("T,K,t", "T (K),k,Time"):
        file.write_text(f"{header}\n1.5,2,0\n0.5,1,2\n0.5,1,4\n")
        assert list(read_protocol(file, problem)["T"]) == [1.5, 0.5]
    for header, cause in (("T,k,T", "'T' appears twice"), ("t,k,t", "'t' appears twice"), ("t,k,x", "'T' is missing")):
        file.write_text(f"{header}\n0,2,1.5\n")
        with pytest.raises(st.InputError, match=cause):
            read_protocol(file, problem)
