import pytest

import shortcut_train as st
from shortcut_train.options import Trial
from shortcut_train.trial.defaults import resolve_options
from shortcut_train.trial.training import Training
from tests.commands import numbers


def test_learning_ends_early_only_if_refinement_follows_and_no_budget_was_given():
    early = st.train()
    assert early.episodes < 51_200 / 3 and early.learning_curve["episodes"][-1].as_py() == early.episodes
    assert early.rl_objective == pytest.approx(early.objective, rel=1e-3) and early.rl_distance < 1e-4
    assert st.train(episodes=51_200).episodes == st.train(refine=False).episodes == 51_200


def test_a_trial_that_is_resumed_after_every_update_settles_as_an_undisturbed_one():
    problem = st.load_problem("classical", steps=5)
    parts = problem, resolve_options(problem), Trial("0_lambda_f=1_seed=0", 0, {"lambda_f": 1.0})
    training = Training(*parts)
    while not training.learned:
        training.learn(seconds=1e-5)
        training = Training(*parts, training.snapshot().checkpoint)
    resumed, undisturbed = training.finish(), st.train(problem)
    assert numbers(resumed.row()) == numbers(undisturbed.row()) and resumed.episodes < 51_200
    assert resumed.learning_curve["reward"] == undisturbed.learning_curve["reward"]
