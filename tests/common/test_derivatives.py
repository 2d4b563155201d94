"""The slopes that a search follows are those of the values that it sees."""

import numpy as np
import pytest

from tests.common import internals
from tests.common.cells import OFFERED_WITH_PAIRS, for_each, wavy_variables
from tests.common.sampling import EPISODES, assert_within_errors, standard_error

pytestmark = pytest.mark.slow

STEP = 1e-3
DIFFERENCE_ERROR = 10 * STEP**2  # of a central difference, as a share of the largest slope
REFINED = [cell for cell in OFFERED_WITH_PAIRS if not cell.kind.sampled]
SAMPLED = [cell for cell in OFFERED_WITH_PAIRS if cell.kind.sampled]


def either_side(problem, variables, direction):
    return [
        internals.linearisation(problem, variables + shift * direction, fitted_to=variables) for shift in (-STEP, STEP)
    ]


def slope(before, after):
    return (after - before) / (2 * STEP)


def assert_close(found, expected, share):
    assert found.shape == expected.shape
    if expected.size:
        size = np.abs(expected).max()
        assert size > 1e-3, "A slope of 0 would prove nothing."
        assert found == pytest.approx(expected, abs=share * size)


@for_each(REFINED)
def test_the_gradient_and_the_jacobians_agree_with_finite_differences(cell):
    problem = cell.problem()
    variables = wavy_variables(problem)
    here = internals.linearisation(problem, variables, fitted_to=variables)
    pairs = [either_side(problem, variables, axis) for axis in np.eye(len(variables))]

    def differences(name):
        return np.transpose([slope(getattr(before, name), getattr(after, name)) for before, after in pairs])

    assert_close(here.gradient, differences("cost"), DIFFERENCE_ERROR)
    assert_close(here.residual_jacobian, differences("residual"), DIFFERENCE_ERROR)
    assert_close(here.excess_jacobian, differences("excess"), DIFFERENCE_ERROR)


@for_each([cell for cell in REFINED if cell.has_hessian])
def test_a_hessian_product_agrees_with_finite_differences(cell):
    problem = cell.problem()
    variables = wavy_variables(problem)
    here = internals.linearisation(problem, variables, fitted_to=variables)
    rng = np.random.default_rng(0)
    direction = rng.uniform(-1, 1, len(variables))
    residual_weights = rng.uniform(0.5, 1.5, len(here.residual))
    excess_weights = rng.uniform(0.5, 1.5, len(here.excess))

    def lagrangian_gradient(at):
        return at.gradient + residual_weights @ at.residual_jacobian + excess_weights @ at.excess_jacobian

    before, after = either_side(problem, variables, direction)
    product = internals.hessian_product(problem, variables, direction, residual_weights, excess_weights)
    assert_close(product, slope(lagrangian_gradient(before), lagrangian_gradient(after)), 1e-4)


@for_each(SAMPLED)
def test_sampled_slopes_on_common_random_numbers_agree_with_the_exact_ones(cell):
    """A sampled kind has no derivatives. Learning takes differences of episodes that share their noise."""
    problem = cell.kind.make(**cell.keys() | cell.kind.without_step_error)
    variables = wavy_variables(problem)
    exact = internals.linearisation(cell.twin.problem(), variables, fitted_to=variables)
    exact_slopes = np.vstack([exact.gradient, exact.excess_jacobian])
    sizes = np.abs(exact_slopes).max(axis=1)
    for index, axis in enumerate(np.eye(len(variables))):
        before = internals.learning_episodes(problem, variables - STEP * axis, EPISODES)
        after = internals.learning_episodes(problem, variables + STEP * axis, EPISODES)
        slopes = np.column_stack([slope(before.cost, after.cost), slope(before.excess, after.excess)])
        errors = standard_error(slopes)
        assert np.all(errors < 0.02 * sizes), "The noise is not shared."
        assert_within_errors(slopes.mean(axis=0), errors, exact_slopes[:, index], bias=DIFFERENCE_ERROR * sizes)
