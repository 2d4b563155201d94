"""Each problem has one optimum, within its bounds. Neither its units nor generous bounds may hide that."""

import functools

import numpy as np
import pytest

import shortcut_train as st
from tests.common.cells import OFFERED, OFFERED_APPARATUS, for_each
from tests.common.features import CYCLE
from tests.common.sampling import assert_within_errors
from tests.common.units import OTHER_UNITS, PLAIN, WIDE_BOUNDS

pytestmark = pytest.mark.slow

SEARCHED = OFFERED + OFFERED_APPARATUS
REFINED = [cell for cell in SEARCHED if not cell.kind.sampled]
SAMPLED = [cell for cell in SEARCHED if cell.kind.sampled]
SAME_COST = 1e-5  # as a share; refinement meets its conditions to 1e-6, and they have a price


def search(cell, units):
    episodes = cell.kind.episodes.get(cell.feature.name) if cell.kind.sampled else 0
    result = st.train(cell.problem(units), episodes=episodes)
    assert result.status == "reached", result.message
    return result


@functools.cache
def plain_optimum(cell):
    return search(cell, PLAIN)


def cost_of(cell, result, units):
    return result.objective / cell.objective_unit(units)


def largest_difference(first, second, *, cyclic):
    """A cycle that does not follow the time may begin at any of its steps."""
    shifts = range(len(first.values)) if cyclic else [0]
    return min(np.abs(np.roll(first.values, shift, axis=0) - second.values).max() for shift in shifts)


@for_each(SEARCHED)
def test_the_optimum_is_interior_and_the_feature_acts_on_it(cell):
    result = plain_optimum(cell)
    for name, control in cell.keys()["controls"].items():
        lowest, highest = control["bounds"]
        assert lowest + 0.1 < result.protocol[name].min()
        assert result.protocol[name].max() < highest - 0.1
    cell.feature.assert_it_acted(result)


@for_each(REFINED)
@pytest.mark.parametrize("units", OTHER_UNITS)
def test_other_units_give_the_same_optimum(cell, units):
    plain = plain_optimum(cell)
    other = search(cell, units)
    assert cost_of(cell, other, units) == pytest.approx(cost_of(cell, plain, PLAIN), rel=SAME_COST)
    protocol = cell.unscaled(other.protocol, units)
    assert protocol.duration == pytest.approx(plain.protocol.duration, rel=1e-3)
    assert largest_difference(protocol, plain.protocol, cyclic=cell.feature is CYCLE) < 1e-3


@for_each(REFINED)
def test_wider_bounds_give_no_worse_an_optimum(cell):
    plain = cost_of(cell, plain_optimum(cell), PLAIN)
    wide = cost_of(cell, search(cell, WIDE_BOUNDS), WIDE_BOUNDS)
    assert wide <= plain + SAME_COST * abs(plain)


@for_each([cell for cell in REFINED if cell.twin])
def test_the_optimum_is_that_of_the_exact_model(cell):
    assert plain_optimum(cell).objective == pytest.approx(search(cell.twin, PLAIN).objective, rel=SAME_COST)


def best_for_what_is_delivered(cell, scored):
    """The optimum with each condition's limit moved to the value that it has in `scored`."""
    keys = cell.keys()
    conditions = []
    for condition, value in zip(keys.get("conditions", []), scored.condition_values or [], strict=True):
        limit = next(name for name in ("equals", "at_most", "at_least") if name in condition)
        conditions.append(condition | {limit: value})
    result = st.train(cell.kind.make(**keys | {"conditions": conditions}), episodes=0)
    assert result.status == "reached", result.message
    return result.objective


STATEMENTS = [pytest.param(PLAIN, id="plain"), *OTHER_UNITS, pytest.param(WIDE_BOUNDS, id="wide-bounds")]


@for_each(SAMPLED)
@pytest.mark.parametrize("units", STATEMENTS)
def test_learning_finds_the_exact_optimum_in_any_units_and_bounds(cell, units):
    """The exact model scores the learned protocol, so the noise of a scoring plays no part in the comparison."""
    result = plain_optimum(cell) if units is PLAIN else search(cell, units)
    optimised = {name: result.quantities[name] for name in result.problem.optimize}
    exact = st.evaluate(cell.twin.problem().with_parameters(**optimised), cell.unscaled(result.protocol, units))
    unit = cell.objective_unit(units)
    assert_within_errors(result.objective / unit, result.objective_error / unit, exact.objective)
    # The noisiest condition is on a variance, which a scoring knows to 1 %.
    assert (exact.condition_values or []) == pytest.approx(exact.condition_targets or [], rel=0.04)
    # A scoring knows the objective to about 0.5 %.
    assert exact.objective <= 1.005 * best_for_what_is_delivered(cell.twin, exact)
