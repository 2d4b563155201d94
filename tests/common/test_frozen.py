"""Costs and derivatives at fixed protocols are still those that were stored."""

import numpy as np
import pytest

from tests.common import frozen
from tests.common.cells import for_each

STORED = frozen.read()
TOLERANCE = 1e-9  # as a share of the largest entry
# The package takes second derivatives by finite differences, so their rounding noise can exceed the tolerance. Another
# processor rounds otherwise. Each entry therefore has its measured noise, of which this many times is allowed.
NOISE_MARGIN = 10
# So it is with a particle's first derivatives, whose noise is about the tolerance. They may never be off by more.
NOISIEST_SLOPES = 1e-8
SLOPES = ("gradient", "residual_jacobian_product", "excess_jacobian_product")


def assert_as_stored(cell):
    entry = STORED[cell.name]
    for name, share in frozen.changes_since(cell, entry).items():
        noise = entry["hessian_noise"] if name == "hessian_product" else 0
        if name in SLOPES and TOLERANCE < share <= NOISIEST_SLOPES:
            variables = np.array(entry["variables"])
            noise = frozen.noise_of(name, cell, variables, frozen.numbers_at(cell, variables))
        assert share <= max(TOLERANCE, NOISE_MARGIN * noise), name


def test_every_frozen_cell_is_stored_and_no_other():
    assert set(STORED) == {cell.name for cell in frozen.FROZEN_CELLS}


@for_each([cell for cell in frozen.FROZEN_CELLS if not cell.kind.sampled])
def test_the_cost_and_its_derivatives_are_as_stored(cell):
    assert_as_stored(cell)


@pytest.mark.slow
@for_each([cell for cell in frozen.FROZEN_CELLS if cell.kind.sampled])
def test_a_sampled_score_is_as_stored(cell):
    assert_as_stored(cell)
