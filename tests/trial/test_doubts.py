"""A message is about a change that matters, and its figures show that change."""

from types import SimpleNamespace

import numpy as np
import pytest

import shortcut_train as st
from shortcut_train.physics.control.scoring.checks import _what_changes
from shortcut_train.physics.control.scoring.evaluation import Evaluation
from shortcut_train.physics.control.scoring.score import Score
from shortcut_train.refinement.refined import Refined
from shortcut_train.trial.doubts import doubts_about_the_optimum


def score(dissipation):
    return Score(Evaluation(objective=1.084), lambda _: dissipation)


@pytest.mark.parametrize(
    ("dissipation", "gain", "words"),
    [
        (0.1, 0.02, "save about 20 % of the dissipation."),
        (0.1, 0.0005, None),
        (1e-8, 5e-9, None),
        (0, 1e-7, None),
        (1e-9, 0.02, "save about 0.02."),
    ],
)
def test_a_gain_is_named_if_it_is_resolved_and_never_as_more_than_all(dissipation, gain, words):
    result = SimpleNamespace(problem=st.load_problem("classical"), objective=1.084, exact=None, finer_gain=gain)
    doubts = list(doubts_about_the_optimum(result, Refined(np.zeros(1), "ramp"), score(dissipation)))
    assert [words in doubt for doubt in doubts] == ([True] if words else [])


def test_two_objectives_are_shown_with_the_digits_in_which_they_differ():
    assert _what_changes(score(1e-4), Evaluation(objective=1.08402)) == "the objective is 1.08402, and not 1.084"
    assert _what_changes(score(0), Evaluation(objective=1.084 + 1e-7)) is None


def test_a_tiny_bound_that_is_broken_by_a_factor_within_the_tolerance_is_named():
    problem = st.Problem(
        kind="markov",
        beta=1,
        duration=24,
        steps=1,
        controls={"u": {"operator": [0, 1], "initial": 0, "final": 0, "bounds": [-50, 50]}},
        baths=[{"links": [[0, 1]]}],
        minimize="work",
        conditions=[{"observable": [0, 1], "at_most": 1e-13}],
    )
    result = st.train(problem, episodes=0)
    assert result.condition_values[0] > 1e-11 and "it asks for 1e-13, and the protocol delivers" in result.message
