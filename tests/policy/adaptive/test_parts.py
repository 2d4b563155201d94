import numpy as np
import pytest

import shortcut_train as st
from shortcut_train.options import Trial
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.policy.adaptive.antithetic import group_means
from shortcut_train.policy.recipes import Adaptive
from shortcut_train.policy.rollouts import Request, Trajectories
from shortcut_train.trial.defaults import recipe_for, resolve_options
from shortcut_train.trial.training import Training, run_trial
from tests.commands import numbers
from tests.systems import Drift, simulated


class Counted(Drift):
    def __init__(self):
        self.calls = []

    def reset(self, controls, rng):
        self.calls.append((len(controls), rng.random()))
        return super().reset(controls, rng)


def first_update(problem, recipe, start=None):
    environment = system_of(problem).environment()
    policy = recipe.learner(environment, 0, start).policy
    return policy, recipe.rollouts(environment), Request(0, 0, recipe.batch, 0.0, policy.snapshot())


def test_the_scores_give_the_slope_and_the_curvature_of_a_quadratic_cost():
    steps, recipe = 20, Adaptive(batch=40_000, call=10_000)
    start = np.linspace(-1, 3, steps)[:, None]
    policy, rollouts, request = first_update(simulated(Drift(), steps), recipe, start)
    batch = rollouts.collect(request)
    advantages = group_means(batch.costs, recipe.call) - batch.costs
    shift, _, reshaping, _ = (part.numpy() for part in policy.gradient(batch, advantages, 0.0))

    directions = 20 * policy.directions().numpy()[0]  # the cost is the mean of u², and the bounds are 20 wide
    slope, curvature = 2 * start[:, 0] @ directions / steps, 2 * directions.T @ directions / steps
    assert np.linalg.norm(shift + slope) < 0.05 * np.linalg.norm(slope)
    assert np.linalg.norm(2 * reshaping + curvature) < 0.15 * np.linalg.norm(curvature)


def test_the_four_calls_of_a_group_share_random_numbers_and_no_others_do():
    simulator = Counted()
    _, rollouts, request = first_update(simulated(simulator), Adaptive(batch=64, call=8))
    noise = rollouts.collect(request).noise.reshape(4, 2, 8, -1)
    draws = np.reshape(simulator.calls, (2, 4, 2))[..., 1]
    assert np.all(draws == draws[:, :1]) and draws[0, 0] != draws[1, 0]
    assert np.array_equal(noise[:, 0], -noise[:, 1]) and len(np.unique(noise[:, 0, 0, 0])) == 4


@pytest.mark.parametrize("actors", [2, 3, 8])
def test_the_episodes_are_the_same_to_the_last_bit_for_any_number_of_actors(actors):
    _, rollouts, request = first_update(simulated(Drift(), 20), Adaptive(batch=64, call=8))
    whole = rollouts.collect(request)
    joined = Trajectories.join([rollouts.collect(request, part, actors) for part in range(actors)])
    assert all(np.array_equal(getattr(joined, name), getattr(whole, name)) for name in ("noise", "costs", "residual"))


@pytest.mark.parametrize(
    ("episodes", "batch", "update", "call"),
    [
        (None, None, 1024, 256),
        (10**6, None, 5120, 1280),
        (20_000, None, 512, 128),
        (None, 64, 1024, 16),
        (10**6, 65_536, 65_520, 1260),
        (100, 6, 4, 1),
        (2, None, 4, 1),
    ],
)
def test_the_batch_sets_the_calls_and_the_budget_the_least_update(episodes, batch, update, call):
    problem = simulated(Drift())
    recipe = recipe_for(problem, resolve_options(problem, episodes=episodes, batch=batch))
    assert (recipe.batch, recipe.call) == (update, call)


@pytest.mark.parametrize("batch", [2, 66, 130, 512, 4096, 5122, 65_536])
def test_as_many_actors_as_the_first_release_took_are_accepted(batch):
    actors = -(-batch // 64)
    assert resolve_options(simulated(Drift()), batch=batch, actors=actors).actors == actors


def test_a_simulator_gets_hundreds_of_episodes_at_a_time():
    simulator = Counted()
    result = st.train(simulated(simulator))
    sizes = [size for size, _ in simulator.calls][7:]  # after the probe
    assert result.episodes == 102_400 and sizes[:400] == [256] * 400 and np.mean(sizes) > 256


def test_a_trial_that_resumes_from_its_checkpoint_equals_an_undisturbed_one():
    problem, trial = simulated(Drift(), 20), Trial("0", 3, {})
    options = resolve_options(problem, episodes=20_480)
    training = Training(problem, options, trial)
    while training.learning.learner.updates < 25:  # into the averaging
        training.learn(seconds=1e-4)
    resumed, whole = (run_trial(problem, options, trial, point) for point in (training.snapshot().checkpoint, None))
    assert numbers(resumed.row()) == numbers(whole.row()) and resumed.protocol == whole.protocol
    assert resumed.learning_curve == whole.learning_curve
