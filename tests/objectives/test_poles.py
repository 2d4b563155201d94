"""An objective that improves without limit is called unbounded, and an honest ratio is left alone."""

import numpy as np
import pytest

import shortcut_train as st
from shortcut_train.physics.control.goals.poles import poles_at_hand
from shortcut_train.physics.systems.catalogue import system_of
from tests.langevin.problems import control, langevin
from tests.objectives.test_simulator_goals import dragged, least_work


def trap(objective, **changes):
    """Its work can be anything from about 0.9 to 19."""
    return langevin(controls={"k": control(1, 4)}, duration=2, steps=2, minimize=objective, **changes)


def is_unbounded(result, where):
    return result.status == "failed" and "objective is unbounded" in result.message and where in result.message


@pytest.mark.parametrize(
    ("objective", "work", "is_pole"),
    [
        ("1/(work - 1.2)", 1.2 - 2e-16, True),
        ("-(work - 1.2)^-2", 1.2 + 1e-13, True),
        ("log(abs(work - 1.2))", 1.2 + 2e-16, True),
        ("log10(work)", 1e-17, True),
        ("tan(work)", np.pi / 2 + 1e-15, True),
        ("coth(work - 3)", 3 - 1e-15, True),
        ("1/(work - 1.2)", 1.2 - 1e-8, False),
        ("log(work + 1e-12)", 1e-17, False),
        ("1/(work - 1.2)^2", 1.2 + 2e-16, False),  # it repels the search
        ("sin(work - 1.2)/(work - 1.2)", 1.2 + 2e-16, False),
        ("sqrt(abs(work - 1.2))/work", 1.2, False),
    ],
)
def test_a_pole_is_told_from_a_small_denominator_and_from_a_harmless_zero(objective, work, is_pole):
    goals = system_of(trap(objective)).goals
    assert bool(list(poles_at_hand(goals, {"work": work}, {}))) == is_pole


@pytest.mark.slow
def test_a_search_that_ends_on_a_pole_fails():
    assert is_unbounded(st.train(trap("1/(work - 1.2)"), episodes=0), "work = 1.2")


def test_the_pole_of_one_member_is_the_ensembles():
    protocol = st.Protocol(["k"], [0, 2], [2])
    pole = st.evaluate(trap("work"), protocol).work + 1e-13
    ensemble = trap("1/(work - g)", parameters={"g": 30}, uncertain={"g": [30, pole]})
    assert any("unbounded" in doubt for doubt in st.evaluate(ensemble, protocol).doubts)


@pytest.mark.slow
def test_a_condition_that_keeps_away_from_the_pole_gives_an_optimum():
    result = st.train(trap("1/(work - 1.2)", conditions=[{"quantity": "work", "at_most": 1.19}]), episodes=0)
    assert result.status == "reached" and result.objective == pytest.approx(-100)


@pytest.mark.slow
def test_the_logarithm_of_an_infidelity_is_unbounded_only_if_a_pi_pulse_is_allowed():
    def trained(bound):
        keys = {"kind": "lindblad", "duration": 1, "steps": 1, "initial_state": [1, 0], "target": "free"}
        controls = {"u": control(0, 0, -bound, bound, operator="X/2")}
        problem = st.Problem(**keys, minimize="log(e)", quantities={"e": {"final": [1, 0]}}, controls=controls)
        return st.train(problem, episodes=0)

    assert is_unbounded(trained(4), "e = 0")
    honest = trained(3)
    assert honest.status == "reached" and honest.objective == pytest.approx(np.log(np.cos(1.5) ** 2))


@pytest.mark.slow
def test_a_cycles_efficiency_is_unbounded_where_work_goes_in_and_no_heat():
    baths = [{"name": "hot", "links": [[0, 1]], "rate": "c"}, {"links": [[0, 1]], "beta": 3, "rate": "1 - c"}]
    controls = {"u": {"bounds": [0.5, 3], "operator": [0, 1]}, "c": {"bounds": [0, 1]}}
    keys = {"kind": "markov", "beta": 1, "duration": 1, "steps": 2, "maximize": "power / heat_hot"}
    assert is_unbounded(st.train(st.Problem(**keys, controls=controls, baths=baths), episodes=0), "heat_hot = 0")


@pytest.mark.slow
@pytest.mark.parametrize(("deterministic", "episodes"), [(True, 0), (False, 60_000)])
def test_a_simulators_pole_is_found_although_the_search_does_not_end_on_it(deterministic, episodes):
    def trained(objective):
        return st.train(dragged(deterministic=deterministic, minimize=objective), episodes=episodes)

    assert is_unbounded(trained("1/(cost - 3)"), "cost = 3")
    honest = trained("-1/cost")
    assert honest.status == "reached"
    assert honest.objective == pytest.approx(-1 / least_work(2), abs=1e-6 + 4 * honest.objective_error)
