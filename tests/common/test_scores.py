"""One protocol has one score: by a second method, for learning, for refinement, and in any units."""

import functools

import numpy as np
import pytest

import shortcut_train as st
from tests.common import internals
from tests.common.cells import OFFERED_WITH_PAIRS, for_each, wavy_protocol, wavy_variables
from tests.common.features import DETUNING, ENSEMBLE, members_of, merged, without
from tests.common.sampling import EPISODES, assert_within_errors, standard_error
from tests.common.units import OTHER_UNITS, PLAIN

pytestmark = pytest.mark.slow

REFINED = [cell for cell in OFFERED_WITH_PAIRS if not cell.kind.sampled]
SAMPLED = [cell for cell in OFFERED_WITH_PAIRS if cell.kind.sampled]


@functools.cache
def score(cell):
    problem = cell.problem()
    return st.evaluate(problem, wavy_protocol(problem), episodes=EPISODES)


def excess_of(cell, scored):
    """By how much each inequality is broken."""
    excess = []
    for index, condition in enumerate(cell.keys().get("conditions", [])):
        above = scored.condition_values[index] - scored.condition_targets[index]
        if "at_most" in condition:
            excess.append(above)
        if "at_least" in condition:
            excess.append(-above)
    return np.array(excess)


def assert_seen_as_scored(cell, scored, cost, distance, excess, tolerance):
    assert cost == pytest.approx(scored.objective, rel=tolerance)
    assert distance == pytest.approx(scored.distance or 0, abs=tolerance)
    assert excess == pytest.approx(excess_of(cell, scored), abs=tolerance)


@for_each([cell for cell in OFFERED_WITH_PAIRS if not cell.kind.twin])
def test_the_replay_confirms_the_score(cell):
    scored = score(cell)
    assert scored.replay_error is not None
    assert scored.disagreement is None
    assert scored.violations == ()


@for_each([cell for cell in REFINED if cell.kind.twin])
def test_the_exact_model_confirms_a_score_without_noise(cell):
    scored = score(cell)
    assert scored.disagreement is None
    excess = excess_of(cell, scored)
    assert_seen_as_scored(cell.twin, score(cell.twin), scored.objective, scored.distance or 0, excess, 1e-9)


@for_each(REFINED)
def test_refinement_sees_the_score(cell):
    problem = cell.problem()
    variables = wavy_variables(problem)
    seen = internals.linearisation(problem, variables, fitted_to=variables)
    assert_seen_as_scored(cell, score(cell), seen.cost, seen.distance, seen.excess, 1e-8)


@for_each(REFINED)
def test_learning_sees_the_score(cell):
    problem = cell.problem()
    seen = internals.learning_episodes(problem, wavy_variables(problem), episodes=2)
    assert_seen_as_scored(cell, score(cell), seen.cost[0], seen.distance, seen.excess[0], cell.learning_error)


@for_each(SAMPLED)
def test_a_sampled_score_and_what_learning_sees_agree_with_the_exact_model(cell):
    problem = cell.problem()
    scored = score(cell)
    seen = internals.learning_episodes(problem, wavy_variables(problem), EPISODES)
    exact = score(cell.twin)
    assert scored.disagreement is None
    assert exact.disagreement is None

    assert scored.objective_error < 0.01 * exact.objective
    assert scored.objective_error == pytest.approx(standard_error(seen.cost), rel=0.3, abs=1e-9)
    assert_within_errors(scored.objective, scored.objective_error, exact.objective)
    assert_within_errors(seen.cost.mean(), scored.objective_error, exact.objective)

    assert_within_errors(scored.distance or 0, scored.distance_error, exact.distance)
    assert_within_errors(seen.distance, scored.distance_error, exact.distance)

    excess_error = standard_error(seen.excess)
    exact_excess = excess_of(cell.twin, exact)
    assert_within_errors(excess_of(cell, scored), excess_error, exact_excess)
    assert_within_errors(seen.excess.mean(axis=0), excess_error, exact_excess)


@for_each([cell for cell in REFINED if cell.features == (ENSEMBLE,)])
def test_an_ensemble_scores_the_weighted_mean_of_its_members(cell):
    keys = cell.keys()
    detunings, weights = members_of(DETUNING)
    objectives = []
    for detuning in detunings:
        member = cell.kind.make(**merged(without(keys, "uncertain"), {"parameters": {"detuning": detuning}}))
        objectives.append(st.evaluate(member, wavy_protocol(member)).objective)
    scored = score(cell)
    assert scored.objective == pytest.approx(np.average(objectives, weights=weights), rel=1e-9)
    assert scored.objective_worst == pytest.approx(max(objectives), rel=1e-9)


@for_each(OFFERED_WITH_PAIRS)
@pytest.mark.parametrize("units", OTHER_UNITS)
def test_other_units_give_the_same_score(cell, units):
    """A sampled score has the same random numbers in both, so it too must agree to rounding."""
    plain = score(cell)
    protocol = cell.scaled(wavy_protocol(cell.problem()), units)
    other = st.evaluate(cell.problem(units), protocol, episodes=EPISODES)
    assert other.disagreement is None
    assert other.violations == ()
    expected = plain.objective / cell.objective_unit(PLAIN)
    assert other.objective / cell.objective_unit(units) == pytest.approx(expected, rel=1e-8)
    excess = excess_of(cell, other) / cell.kind.condition_unit(units)
    assert excess == pytest.approx(excess_of(cell, plain), rel=1e-8)
