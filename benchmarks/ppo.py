"""Stable-Baselines3's PPO on `coherent`, through the Gymnasium adapter."""

import time
from dataclasses import dataclass

import numpy as np
import torch
from gymnasium.wrappers import RescaleAction
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from benchmarks.measure import OPTIMUM, good_enough
from shortcut_train.gym import GymEnvironment

_ENVIRONMENTS = 32


@dataclass(frozen=True)
class Attempt:
    seconds: float
    arrived: bool
    excess: float  # over the optimum, as a share
    distance: float


def _environment() -> RescaleAction:
    # Actions in the controls' own units, and a weight on Δd that is above the true multiplier but not by much.
    return RescaleAction(GymEnvironment("coherent", arrival_weight=2.0), np.float32(-10), np.float32(10))


def time_to_optimum(seed: int, limit: float) -> Attempt:
    """The noise-free policy is checked after every update, off the clock, and its first success counts.

    The clock is the CPU time of one thread, so that a busy machine cannot count against PPO.
    ."""
    torch.set_num_threads(1)
    environments = VecNormalize(DummyVecEnv([_environment] * _ENVIRONMENTS), gamma=1.0)
    model = PPO(
        "MlpPolicy",
        environments,
        n_steps=60,
        batch_size=480,
        gamma=1.0,
        learning_rate=1e-3,
        policy_kwargs={"log_std_init": np.log(0.3)},
        seed=seed,
        device="cpu",
    )
    judge, spent = _environment(), 0.0
    while True:
        began = time.process_time()
        model.lr_schedule = lambda _, rate=1e-3 * 0.05 ** (spent / limit): rate
        model.learn(1, reset_num_timesteps=False)
        spent += time.process_time() - began
        observation, done = judge.reset()[0], False
        while not done:
            action = model.predict(environments.normalize_obs(observation), deterministic=True)[0]
            observation, _, done, _, info = judge.step(action)
        arrived = good_enough(info["objective"], info["distance"])
        if arrived or spent >= limit:
            return Attempt(spent, arrived, info["objective"] / OPTIMUM - 1, info["distance"])
