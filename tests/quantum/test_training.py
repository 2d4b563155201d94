"""Whole trials of the large quantum problems, beside independent optima."""

import pytest

import shortcut_train as st
from tests.references import PROBLEMS, QUANTUM_OPTIMA

pytestmark = pytest.mark.long


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("file", QUANTUM_OPTIMA)
def test_the_defaults_meet_the_reference(file, seed):
    """Where that is only the best known, a better one is welcome."""
    best, share, is_settled = QUANTUM_OPTIMA[file]
    problem = st.load_problem(PROBLEMS / file)
    result = st.train(problem, seed=seed)
    assert result.status == "reached"
    assert result.replay_error < 1e-6
    shortfall = (best - result.objective if problem.maximize else result.objective - best) / abs(best)
    assert (abs(shortfall) if is_settled else shortfall) <= share
