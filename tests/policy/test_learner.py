from dataclasses import replace

import numpy as np
import pytest
import torch

import shortcut_train as st
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.policy.closed_loop import network_mean
from shortcut_train.policy.recipes import Adaptive, Fast, Paper
from shortcut_train.policy.rollouts import Request, Trajectories
from tests.references import PROBLEMS
from tests.systems import Drift, simulated

CASES = {
    "fast": (st.load_problem("coherent", steps=6), Fast()),
    "paper": (st.load_problem("coherent", steps=6), Paper()),
    "simulator": (simulated(Drift()), Adaptive(call=25, batch=200)),
}


def start(case, seed=0):
    problem, recipe = CASES[case]
    environment = system_of(problem).environment()
    return recipe.learner(environment, seed), recipe.rollouts(environment)


@pytest.mark.parametrize("case", ["fast", "paper"])
def test_the_policy_gradient_points_along_finite_differences(case):
    learner, rollouts = start(case)
    parameter = learner.policy.biases[-1] if case == "paper" else learner.policy.weight
    with torch.no_grad():
        parameter += 0.1 * torch.arange(parameter.numel()).reshape(parameter.shape).cos()

    def costs(episodes):
        return rollouts.collect(Request(0, 0, episodes, 0.1, learner.policy.snapshot()))

    batch = costs(8192)
    returns = -np.cumsum(batch.costs[:, ::-1], axis=1)[:, ::-1]
    gradients = learner.policy.gradient(batch, returns - returns.mean(axis=0), 0.1)
    estimate = next(g for g, p in zip(gradients, learner.policy.parameters(), strict=True) if p is parameter)

    differences = []
    for entry in parameter.detach().view(-1):
        totals = []
        for shift in (1e-3, -2e-3):
            entry += shift
            totals.append(-costs(512).costs.sum(axis=1).mean())
        entry += 1e-3
        differences.append((totals[0] - totals[1]) / 2e-3)
    assert np.linalg.norm(estimate.numpy().ravel() - differences) < 0.1 * np.linalg.norm(differences)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("actors", [2, 3])
def test_the_number_of_actors_does_not_change_the_episodes(case, actors):
    learner, rollouts = start(case)
    request = Request(7, 3, 200, 0.1, learner.policy.snapshot())
    whole = rollouts.collect(request)
    joined = Trajectories.join([rollouts.collect(request, part, actors) for part in range(actors)])
    assert np.array_equal(joined.noise, whole.noise)
    assert joined.costs == pytest.approx(whole.costs, abs=1e-6)
    assert joined.residual == pytest.approx(whole.residual, abs=1e-6)
    assert not np.array_equal(rollouts.collect(replace(request, update=4)).noise, whole.noise)


@pytest.mark.parametrize("case", CASES)
def test_a_restored_learner_goes_on_exactly(case):
    learner, rollouts = start(case)
    for _ in range(3):
        learner.update(rollouts)
    restored, _ = start(case)
    restored.restore(learner.checkpoint())
    for _ in range(3):
        assert restored.update(rollouts).reward == learner.update(rollouts).reward


@pytest.mark.parametrize("case", ["fast", "simulator"])
def test_a_learner_begins_from_a_given_protocol(case):
    problem, recipe = CASES[case]
    environment = system_of(problem).environment()
    given = np.random.default_rng(0).uniform(-1, 1, (problem.steps, len(problem.controls)))
    learner = recipe.learner(environment, 0, given)
    mean = learner.weights()["mean"] if case == "simulator" else recipe.review(learner, given, None).controller
    assert mean == pytest.approx(given, abs=1e-5)


def test_the_actors_forward_pass_is_the_networks():
    learner, _ = start("paper")
    observations = np.random.default_rng(0).random((5, 4), dtype=np.float32)
    expected = learner.policy(torch.tensor(observations)).detach().numpy()
    assert network_mean(learner.policy.snapshot(), observations) == pytest.approx(expected, abs=1e-5)


def test_the_paper_recipe_has_the_published_reward_and_baseline():
    learner, rollouts = start("paper")
    assert [tuple(w.shape) for w in learner.policy.weights] == [(100, 4), (100, 100), (100, 100), (2, 100)]
    assert learner.policy.limit.tolist() == [10, 10]
    batch = rollouts.collect(Request(0, 0, 32, 0.1, learner.policy.snapshot()))
    before = learner.baseline.state["baseline"].copy()
    credit = learner.baseline.assess(batch, 0.1, 0.0)
    total = -0.1 * batch.entropy_production - 0.9 * np.linalg.norm(batch.residual, axis=1)
    assert credit.advantages[:, 0] == pytest.approx(total - before)
    assert learner.baseline.state["baseline"] == pytest.approx(before + 1e-4 * credit.advantages.sum())


def test_the_paper_recipe_learns():
    rewards = st.train("classical", recipe="paper", episodes=16_000, steps=5, refine=False).learning_curve["reward"]
    assert np.mean(rewards[-50:]) > np.mean(rewards[:50]) + 5 * np.std(rewards[:50])


def test_every_episode_keeps_to_bounds_and_slew_limits():
    problem = st.load_problem(PROBLEMS / "slow_source.toml")
    space = system_of(problem).environment().space
    for wished in np.random.default_rng(0).normal(scale=5, size=(20, 20, 1)):
        assert space.violations(st.Protocol.on_equal_steps(problem, wished))
        assert not space.violations(st.Protocol.on_equal_steps(problem, space.project(wished)))
