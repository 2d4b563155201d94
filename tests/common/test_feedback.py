"""Each kind's filter agrees with a simulation of the hidden system, and gives the same in other units."""

from dataclasses import replace

import numpy as np
import pytest

import shortcut_train as st
from shortcut_train.physics.control.feedback.runs import Run, Span
from shortcut_train.physics.control.goals.of_models import HEAT_MEASUREMENT, INFORMATION
from shortcut_train.physics.control.sampled.episodes import Scoring, follow
from shortcut_train.physics.systems.catalogue import system_of
from tests.common.measured import MEASURED, SAMPLED, Scales, fixed_rule

MARKS = {"dot": (), "qubit": (), "linear": (), "ring": pytest.mark.long, "particle": pytest.mark.long}
OTHER_UNITS = Scales(energy=1e-9, time=1e5, control=1e7, reading=1e-6)


CASES = [
    pytest.param(measured, id=measured.name, marks=MARKS.get(measured.name, pytest.mark.slow)) for measured in MEASURED
]


def totals_of(problem, rule, plant, episodes):
    span = Span(0, problem.steps) if problem.steps > 1 else Span(0, 4)
    environment = system_of(problem).environment()
    return Run(rule, (7, len(plant)), episodes, span, plant=plant, all_books=True).shared_out(environment, None).totals


@pytest.mark.parametrize("measured", CASES)
def test_the_books_of_the_conditional_state_are_those_of_the_hidden_system(measured):
    problem = measured.problem(stationary=False)
    rule = fixed_rule(problem)
    filtered, hidden = totals_of(problem, rule, "usual", 3000), totals_of(problem, rule, "hidden", 6000)
    assert {"work", "control_work", "heat", HEAT_MEASUREMENT, "area"} <= filtered.keys() & hidden.keys()
    for name in filtered.keys() & hidden.keys():
        error = np.hypot(*(side[name].std() / np.sqrt(len(side[name])) for side in (filtered, hidden)))
        assert hidden[name].mean() == pytest.approx(filtered[name].mean(), abs=4 * error + 1e-9), name
    if "entropy_production" in filtered and problem.baths:
        assert filtered["entropy_production"].min() > -1e-9


@pytest.mark.parametrize("measured", CASES)
def test_other_units_give_the_same_episodes(measured):
    plain, other = measured.problem(stationary=False), measured.problem(stationary=False, scales=OTHER_UNITS)
    expected = totals_of(plain, fixed_rule(plain), "usual", 64)
    found = totals_of(other, fixed_rule(other, OTHER_UNITS.control), "usual", 64)
    assert found["work"] / OTHER_UNITS.energy == pytest.approx(expected["work"], abs=1e-4)
    assert found.get(INFORMATION) == pytest.approx(expected.get(INFORMATION), abs=1e-4)


@pytest.mark.parametrize("measured", CASES)
def test_innovations_have_the_mean_zero_whatever_came_before(measured):
    """Learning takes multiples of them off the costs, so any other mean would move the optimum."""
    problem = measured.problem(stationary=False)
    environment = system_of(problem).environment()
    deviations = np.zeros((1000, problem.steps, len(problem.controls)))
    episodes, end = follow(environment, fixed_rule(problem), deviations, np.random.default_rng(0))
    assert end.innovations.std(axis=0).max(axis=0).all()
    before = episodes.controls[:, :-1, :1] - episodes.controls[:, :-1, :1].mean(axis=0)
    for products in (end.innovations, end.innovations[:, 1:] * before):
        assert np.all(np.abs(products.mean(axis=0)) <= 4.5 * products.std(axis=0) / np.sqrt(1000) + 1e-9)


@pytest.mark.long
@pytest.mark.parametrize("measured", [*MEASURED, SAMPLED], ids=lambda measured: measured.name)
def test_a_stationary_rule_is_confirmed_by_its_replay_and_keeps_the_first_law(measured):
    problem = measured.problem(stationary=True)
    scored = st.evaluate(problem, fixed_rule(problem), episodes=1500)
    assert scored.replay_error is not None and scored.disagreement is None
    if not problem.collapse:
        assert scored.power == pytest.approx(sum(scored.heats.values()) + scored.heat_measurement, abs=1e-9)


def test_the_replay_notices_a_filter_with_the_wrong_rates():
    dot = MEASURED[0]
    problem = dot.problem(stationary=True)
    slower = dot.problem(stationary=True, baths=[{"links": [[0, 1]], "rate": "0.7 / tau"}])
    system = system_of(problem)
    environment = system.environment()
    environment.loop = replace(environment.loop, hidden=system_of(slower).environment().loop.hidden)
    scored = system.score(fixed_rule(problem), Scoring(0, 1000, None)).evaluation
    assert "Do not use these numbers" in scored.disagreement


@pytest.mark.long
@pytest.mark.parametrize("measured", MEASURED, ids=lambda measured: measured.name)
def test_a_filter_tells_its_own_readings_from_impossible_ones(measured):
    environment = system_of(measured.problem(stationary=True)).environment()
    batch = environment.reset(200, np.random.default_rng(0))
    before = batch.state
    readings = environment.read(batch)
    assert not environment.estimator.impossible_among(before, readings, batch.held, 0)
    assert len(environment.estimator.impossible_among(before, readings + 1e4, batch.held, 0)) == readings.shape[1]
