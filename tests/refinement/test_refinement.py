import numpy as np
import pytest
import qutip

import shortcut_train as st
from tests import systems
from tests.references import PROBLEMS


def solve(problem, **parameters):
    return st.train(st.load_problem(problem, **parameters), episodes=0)


@pytest.mark.long
def test_two_controls_turn_the_vector_where_one_cannot_pull_it_through():
    assert solve("classical", lambda_i=2, lambda_f=-1).status == "unreachable"
    result = solve("quantum", lambda_i=2, lambda_f=-1)
    assert (result.status, result.exact) == ("reached", None)


def test_turning_can_cost_less_than_the_classical_optimum():
    assert solve("quantum", lambda_i=1, lambda_f=-0.8).objective == pytest.approx(1.01, abs=0.005)
    assert solve("classical", lambda_i=1, lambda_f=-0.8).exact == pytest.approx(1.10, abs=0.005)


@pytest.mark.parametrize("name", ["classical", "quantum"])
def test_staying_put_costs_nothing(name):
    result = st.train(st.load_problem(name, lambda_f=0))
    assert (result.status, result.entropy_production) == ("reached", 0)


def test_an_unreachable_target_gets_its_closest_approach():
    result = solve("classical", lambda_f=1.5)
    assert result.protocol["lambda"] == pytest.approx(10)
    assert result.distance == pytest.approx(np.tanh(0.75) - np.tanh(5) * (1 - np.exp(-1)), rel=1e-6)


def test_a_direction_that_no_control_moves_is_named():
    controls = {"u": systems.control("0.5 Z")}
    result = solve(systems.problem(controls=controls, baths=[{"coupling": "X"}], target=[[0.3, 0.2], [0.2, 0.7]]))
    assert result.status == "not_reached"
    assert result.distance == pytest.approx(0.4)
    assert "cannot move the state" in result.message and '"free"' in result.message


def test_two_identical_qubits_cost_twice_what_one_does():
    controls = {"u": systems.control("0.5 ZI + 0.5 IZ", 1, 1.6)}
    pair = solve(systems.problem(controls=controls, baths=[{"coupling": "XI"}, {"coupling": "IX"}], steps=8))
    assert pair.distance < 1e-10
    assert pair.objective == pytest.approx(2 * solve("classical", lambda_i=1, lambda_f=1.6, steps=8).objective)


def test_an_oscillator_that_can_barely_change_shape_arrives_without_waste():
    a = qutip.destroy(6)
    controls, baths = (
        {"w": systems.control(a.dag() * a, 3, 4, (0.5, 12))},
        [{"coupling": a + a.dag(), "spectrum": "ohmic"}],
    )
    problem = systems.problem(controls=controls, baths=baths, steps=10)
    result, learned = solve(problem), st.train(problem, refine=False, batch=32, episodes=4096)
    assert result.status == "reached"
    assert result.objective == pytest.approx(learned.objective, rel=0.01)


def test_refined_protocols_keep_to_their_limits():
    result = solve(PROBLEMS / "slow_source.toml")
    assert st.evaluate(result.problem, result.protocol).violations == ()
    assert np.abs(np.diff([0, *result.protocol["lambda"], 0.8])).max() == pytest.approx(0.3)


@pytest.mark.slow
def test_long_protocols_find_the_kick_that_coarse_ones_lack():
    result = solve("coherent", steps=200)
    assert result.distance < 1e-10
    assert result.objective < 0.29919  # IPOPT's answer; the smooth protocol costs 0.30047


def test_a_single_step_is_solved():
    result = solve("classical", steps=1)
    expected = 2 * np.arctanh(np.tanh(0.5) / (1 - np.exp(-1)))
    assert (result.status, result.protocol["lambda"][0]) == ("reached", pytest.approx(expected))
