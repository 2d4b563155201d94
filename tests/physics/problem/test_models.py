"""Formulas, terms, general baths, initial states and conditions in a problem."""

import json
import tomllib

import numpy as np
import pytest
import qutip

import shortcut_train as st
from shortcut_train.gym import GymEnvironment
from tests import systems
from tests.references import PROBLEMS


def changed(file, **changes):
    """`changes` may have paths as keys, such as baths__0__rate. None takes a key out."""
    data = tomllib.loads((PROBLEMS / f"{file}.toml").read_text())
    for path, value in changes.items():
        *parents, key = [int(part) if part.isdigit() else part for part in path.split("__")]
        table = data
        for parent in parents:
            table = table[parent]
        table.pop(key) if value is None else table.__setitem__(key, value)
    return st.Problem(**data)


SPARE = {"initial": 0, "final": 1, "bounds": [0, 1]}


@pytest.mark.parametrize(
    ("file", "changes", "cause"),
    [
        ("tunnel_rate", {"baths__0__rate": "1 + slop * energy"}, r"baths\[0\].rate has the unknown name 'slop'.*slope"),
        (
            "tunnel_rate",
            {"baths__0__rate": "1 - slope * energy"},
            r"baths\[0\].rate is -0.5 at energy = 15.*at least 0",
        ),
        (
            "tunnel_rate",
            {"baths__0__rate": "sqrt(9 - level)"},
            r"baths\[0\].rate is not a number \(NaN\) at level = 15",
        ),
        ("tunnel_rate", {"baths__0__rate": "9**9**9"}, r"baths\[0\].rate overflows"),
        ("tunnel_rate", {"baths__0__rate": lambda energy: 1}, "is a function. Write a formula"),
        ("tunnel_rate", {"baths__0__beta": "1 - level"}, r"baths\[0\].beta is -14 at level = 15.*above 0"),
        ("tunnel_rate", {"baths__0__beta": "energy"}, r"baths\[0\].beta has the unknown name 'energy'"),
        ("tunnel_rate", {"baths__0__name": "left lead"}, r"baths\[0\].name"),
        ("tunnel_rate", {"controls__spare": SPARE}, "controls.spare.operator is missing.*acts nowhere"),
        ("tunnel_rate", {"parameters__level": 1}, "parameters.level has a name with two meanings"),
        ("tunnel_rate", {"parameters__duration": 1}, "parameters.duration has a name with two meanings"),
        ("tunnel_rate", {"parameters__energy": 1}, "'energy', which is both a parameter and the energy"),
        ("tunnel_rate", {"parameters__slope": "steep"}, "parameters.slope is 'steep'"),
        ("tunnel_rate", {"initial_state": [0.5, 0.5, 0.5]}, "initial_state is no state"),
        ("tunnel_rate", {"initial_state": [0.5, 0.5]}, "initial_state has 2 states"),
        ("tunnel_rate", {"conditions": [{"observable": [1, 0, 0], "equals": 0.5}]}, "conditions come beside a target"),
        ("tunnel_rate", {"sites": 100}, "sites is for kind"),
        ("turn_and_cool", {"terms__0__coefficient": "1 / angle"}, r"terms\[0\].coefficient overflows at angle = 0"),
        ("turn_and_cool", {"baths__0__force": 1}, r"baths\[0\].force is not for a lindblad system"),
        ("turn_and_cool", {"conditions__0__equals": -1.2}, r"conditions\[0\].equals is -1.2, which no state meets"),
        ("turn_and_cool", {"conditions__0__equals": "angle"}, "must not change in time"),
        ("turn_and_cool", {"conditions__0__observable": "x > 0"}, r"conditions\[0\].observable cannot be read"),
        (
            "turn_and_cool",
            {"conditions": [{"observable": "Z", "equals": 0.72}, {"observable": "X", "equals": 0.72}]},
            "conditions contradict one another",
        ),
        ("double_well", {"potential": "hieght * x**2 - lambda * x"}, "potential has the unknown name 'hieght'.*height"),
        ("double_well", {"potential": "exp(x**8) - lambda * x"}, "potential overflows at .*x = -2.8"),
        ("double_well", {"potential": "exp(x**4) - lambda * x"}, "potential overflows: it spans"),
        ("double_well", {"potential": "log(x) - lambda * x"}, "potential is not a number"),
        ("double_well", {"potential": "x**2"}, "controls.lambda acts nowhere"),
        ("double_well", {"parameters__x": 1}, "both a parameter and the position"),
        ("double_well", {"domain": None}, "domain is missing"),
        ("double_well", {"domain": [2, -2]}, "left end first"),
        ("double_well", {"boundary": "periodic"}, "between the ring's ends"),
        ("double_well", {"baths": [{"force": 1}]}, "force is for a ring"),
        ("double_well", {"baths": [{"rate": "t"}, {"rate": "t", "beta": 2}]}, "are all off at the initial controls"),
        ("double_well", {"baths": [{"rate": "energy"}]}, "unknown name 'energy'"),
        ("double_well", {"controls__lambda__operator": "Z"}, "means nothing to a particle"),
        ("double_well", {"target": [0.5, 0.5]}, "target is .*Write a formula"),
        ("double_well", {"initial_state": "x > 5"}, "initial_state is 0 all over the domain"),
        ("bit_reset", {"conditions__0__equals": 1.5}, "no state meets: the observable lies between 0 and 1"),
        (
            "bit_reset",
            {"conditions": [{"observable": "x", "equals": 1}, {"observable": "x^2", "equals": 0.9}]},
            "conditions contradict one another",
        ),
    ],
)
def test_a_fault_is_refused_on_loading_by_key_and_cause(file, changes, cause):
    with pytest.raises(st.InputError, match=f"(?s){cause}"):
        changed(file, **changes)


def test_conditions_that_only_just_agree_are_accepted():
    near = [{"observable": "Z", "equals": 0.7}, {"observable": "X", "equals": 0.7}]
    assert changed("turn_and_cool", conditions=near, target=None).target == "free"


def test_a_parameter_is_checked_again_when_it_is_set():
    assert st.load_problem(PROBLEMS / "tunnel_rate.toml", slope=0.3).parameters["slope"] == 0.3
    with pytest.raises(st.InputError, match=r"slope=-1: baths\[0\].rate is"):
        st.load_problem(PROBLEMS / "tunnel_rate.toml", slope=-1)


@pytest.mark.parametrize("file", ["tunnel_rate", "driven_ring", "turn_and_cool", "bit_reset"])
def test_a_problem_is_data_and_a_gymnasium_environment(file):
    problem = st.load_problem(PROBLEMS / f"{file}.toml", steps=3)
    assert st.Problem(**json.loads(json.dumps(problem.to_data()))) == problem
    environment, done = GymEnvironment(problem), False
    environment.reset(seed=0)
    while not done:
        observation, _, done, _, info = environment.step(np.full(len(problem.controls), 0.1))
    assert observation in environment.observation_space
    assert info["objective"] == pytest.approx(st.evaluate(problem, info["protocol"]).objective, rel=0.03)


@pytest.mark.parametrize("episodes", [0, pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("file", "least"), [("tunnel_rate", 0.160082991), ("driven_ring", 2.792921939), ("turn_and_cool", 0.045093394)]
)
def test_the_fields_problems_meet_their_references(file, least, episodes):
    result = st.train(PROBLEMS / f"{file}.toml", episodes=episodes)
    assert result.status == "reached" and result.distance < 1e-9 and result.replay_error < 1e-9
    assert result.objective == pytest.approx(least, rel=1e-7) and result.exact is None
    assert result.rl_objective is None or result.rl_objective == pytest.approx(least, rel=0.02)


@pytest.mark.parametrize("file", ["tunnel_rate", "driven_ring", "turn_and_cool"])
def test_mesolve_runs_them(file):
    result = st.train(PROBLEMS / f"{file}.toml", episodes=0, steps=2)
    final = qutip.mesolve(**result.to_qutip()).final_state
    assert final[0, 0].real == pytest.approx(result.trajectory["p_0"][-1].as_py(), abs=1e-8)


@pytest.mark.parametrize("shape", ["constant", "linear"])
def test_a_rate_that_reaches_zero_on_a_bound_can_sit_there(shape):
    controls = {"gap": systems.control([0, 1], 2, 2, (0, 5)), "contact": {"initial": 1, "final": 1, "bounds": [0, 1]}}
    baths = [{"links": [[0, 1]], "rate": "contact"}, {"links": [[0, 1]], "beta": 0.2, "rate": "(1 - contact)^1.5"}]
    result = st.train(
        systems.problem("markov", controls=controls, baths=baths, target=[0.92, 0.08], steps=4), episodes=0, shape=shape
    )
    assert result.status == "reached" and result.protocol["contact"] == pytest.approx(1, abs=1e-4)


def test_a_rate_may_be_infinite_for_a_jump_that_does_not_exist():
    problem = systems.problem(
        controls={"u": systems.control("Z", bounds=(0.5, 4))}, baths=[{"coupling": "X", "rate": "1 / energy"}]
    )
    assert st.evaluate(problem, st.Protocol(("u",), [0, 1], [2])).replay_error < 1e-10


def test_a_leads_chemical_potential_is_a_force():
    baths = [{"links": [[0, 1]], "force": 2}, {"links": [[1, 0]], "force": 1, "rate": 3}]
    problem = systems.problem("markov", controls={"u": systems.control([0, 1], 0.5, 0.5)}, baths=baths, duration=2)
    scored, (left, right) = st.evaluate(problem, st.Protocol(("u",), [0, 2], [0.5])), 1 / (1 + np.exp([-1.5, 1.5]))
    assert scored.trajectory["p_1"] == pytest.approx((left + 3 * right) / 4)
    assert scored.work == pytest.approx(3 * 0.75 * (left - right) * 2) == scored.entropy_production


def test_a_ket_may_be_the_start():
    parts = {"controls": {"u": systems.control("0.5 Z")}, "baths": [{"coupling": "X"}], "target": "free"}
    for ket in (qutip.Qobj([[0.6], [0.8j]]), [[0.6], ["0.8j"]], np.array([[0.6], [0.8j]])):
        scored = st.evaluate(systems.problem(**parts, initial_state=ket), st.Protocol(("u",), [0, 1], [1]))
        assert scored.trajectory["sigma_y"][0] == pytest.approx(0.96) and scored.replay_error < 1e-10


def test_formulas_of_parameters_alone_keep_the_theory():
    data = st.load_problem("classical").to_data() | {"parameters": {"gamma": 2}, "duration": 0.5}
    problem = st.Problem(**data | {"baths": [{"links": [[0, 1]], "rate": "gamma", "beta": "beta"}]})
    assert st.theory(problem).exact == pytest.approx(st.theory("classical").exact)
    for bath in ({"rate": "2 + 0 * energy"}, {"force": 0.1}, {"beta": "1 + 0 * lambda"}, {"spectrum": "arrhenius"}):
        known = st.theory(
            st.Problem(**data | {"baths": [{"links": [[0, 1]], **bath}], "parameters": {}}).with_parameters(lambda_f=3)
        )
        assert (known.exact, known.reachable) == (None, None)


def test_arrhenius_rates_may_be_many_decades_apart():
    problem = systems.problem(
        "markov",
        controls={"u": systems.control([0, 1, 0], bounds=(-90, 90))},
        baths=[{"links": [[0, 1], [1, 2]], "spectrum": "arrhenius"}],
        target="free",
    )
    scored = st.evaluate(problem, st.Protocol(("u",), [0, 0.5, 1], [-30, 1]))
    assert scored.trajectory["p_1"][1] == pytest.approx(1, abs=1e-12) and scored.replay_error < 1e-6
