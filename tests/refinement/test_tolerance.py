import pytest

import shortcut_train as st
from tests import systems


@pytest.mark.parametrize("episodes", [0, pytest.param(None, marks=pytest.mark.slow)])
def test_a_loose_tolerance_spares_the_price_of_the_weak_directions(episodes):
    result = st.train(systems.oscillator(), tolerance=1e-3, episodes=episodes)
    assert result.status == "reached" and result.objective < 0.0565  # with the strong direction alone held exact
    assert "arriving exactly" in result.message and "--tolerance" not in result.message


def test_the_price_of_exact_arrival_is_named_where_it_is_paid():
    result = st.train(systems.oscillator(), episodes=0)
    assert result.status == "reached" and result.objective < 0.241
    assert "4.2" in result.message and "--tolerance 0.001" in result.message


@pytest.mark.slow
def test_the_cost_falls_as_the_tolerance_loosens():
    costs = [st.train(systems.oscillator(), episodes=0, tolerance=10.0**power).objective for power in (-13, -6, -5, -4)]
    assert costs == sorted(costs, reverse=True) and costs[0] == pytest.approx(0.43591045, rel=1e-6)


def test_a_loose_tolerance_buys_nothing_where_arrival_is_easy():
    result = st.train("coherent", episodes=0, tolerance=1e-2)
    assert result.distance < 1e-10 and result.message is None


def test_a_miss_that_no_control_can_mend_does_not_make_the_rest_dear():
    parts = {"controls": {"u": systems.control("0.5 Z")}, "baths": [{"coupling": "X"}], "steps": 5}
    near = st.train(systems.problem(**parts, target=[[0.2, 2e-4], [2e-4, 0.8]]), episodes=0, tolerance=1e-3)
    exact = st.train(systems.problem(**parts, target=[0.2, 0.8]), episodes=0)
    assert near.status == "reached" and 0.95 * exact.objective < near.objective <= exact.objective * (1 + 1e-9)
