"""A stationary rule for noisy_demon.toml, beside Stable-Baselines3's PPO and SAC on the same conditional state.

Each learner's noise-free rule is checked off the clock, and its first success counts. The clock is the CPU time of one
thread. The rivals get the same batched filter as we do, so that no slow environment counts against them.
"""

import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import gymnasium
import numpy as np
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

import shortcut_train as st
from benchmarks.measure import PROBLEMS, Row, duration
from benchmarks.noisy_demon import OPTIMUM, power_of
from benchmarks.release import timed_command
from shortcut_train.options import Trial
from shortcut_train.physics.systems.catalogue import system_of
from shortcut_train.trial.defaults import resolve_options
from shortcut_train.trial.training import Training

FILE = PROBLEMS / "feedback" / "noisy_demon.toml"
_BOUND = 6.0
_SOONER = 20
_LONGER = 12


class Chains(VecEnv):
    """They never end. An action from −1 to 1 spans the bounds, and the reward is the power."""

    def __init__(self, count: int, seed: int) -> None:
        self.render_mode = None
        super().__init__(count, gymnasium.spaces.Box(0, 1, (1,)), gymnasium.spaces.Box(-1, 1, (1,)))
        self._loop = system_of(st.load_problem(FILE)).environment()
        self._rng = np.random.default_rng(seed)

    def reset(self) -> np.ndarray:
        self._batch = self._loop.reset(self.num_envs, self._rng)
        return self._loop.measure(self._batch)

    def step_async(self, actions: np.ndarray) -> None:
        self._loop.act(self._batch, _BOUND * actions.astype(float))

    def step_wait(self) -> tuple:
        power = self._loop.rates(self._batch.taken())[:, 0]
        return self._loop.measure(self._batch), power, np.zeros(self.num_envs, dtype=bool), [{}] * self.num_envs

    def get_attr(self, attr_name: str, indices: object = None) -> list:
        return [getattr(self, attr_name)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: object, indices: object = None) -> list[bool]:
        return [False] * self.num_envs

    def close(self) -> None:
        """There is nothing to release, and the two methods below are never called."""

    set_attr = env_method = None


def _until_good(learn: Callable[[], object], level_at: Callable[[np.ndarray], np.ndarray], limit: float) -> float:
    spent = 0.0
    while spent < limit:
        began = time.process_time()
        learn()
        spent += time.process_time() - began
        if power_of(level_at) >= 0.98 * OPTIMUM:
            break
    return spent


def ours(seed: int, limit: float) -> float:
    problem = st.load_problem(FILE)
    learning = Training(problem, resolve_options(problem), Trial("demon", seed, {})).learning
    return _until_good(lambda: learning.update(None), lambda seen: learning.learner.policy.rule().wish(seen, 0), limit)


def _rival(model: PPO | SAC, steps: int, limit: float) -> float:
    chains = model.get_vec_normalize_env()
    return _until_good(
        lambda: model.learn(steps, reset_num_timesteps=False),
        lambda seen: _BOUND * model.predict(chains.normalize_obs(seen), deterministic=True)[0],
        limit,
    )


def by_ppo(seed: int, limit: float, chains: int = 256, **changes: object) -> float:
    settings = {"n_steps": 32, "batch_size": 1024, "n_epochs": 4, "gamma": 0.9, "learning_rate": 3e-3} | changes
    environments = VecNormalize(Chains(chains, seed), gamma=settings["gamma"])
    model = PPO("MlpPolicy", environments, policy_kwargs={"log_std_init": -2.0}, seed=seed, device="cpu", **settings)
    return _rival(model, 1, limit)


def by_sac(seed: int, limit: float, chains: int = 64, **changes: object) -> float:
    settings = {"gamma": 0.9, "learning_rate": 3e-3, "tau": 0.05, "ent_coef": "auto_0.05"} | changes
    environments = VecNormalize(Chains(chains, seed), gamma=settings["gamma"])
    model = SAC("MlpPolicy", environments, policy_kwargs={"net_arch": [32, 32]}, seed=seed, device="cpu", **settings)
    return _rival(model, 20 * chains, limit)


def against_ppo_and_sac(limit: float, seeds: int) -> Iterator[Row]:
    ours(0, limit)  # which loads all that is needed
    own, ppo, sac = (
        statistics.median(learner(seed, limit) for seed in range(seeds)) for learner in (ours, by_ppo, by_sac)
    )
    ratio = min(ppo, sac) / own
    beside = f"PPO {duration(ppo)}, SAC {duration(sac)}"
    yield Row(
        "The noisy demon to within 2 %", duration(own), beside, f"{ratio:.3g}×", f"≥ {_SOONER}×", ratio >= _SOONER
    )


def whole_trial() -> Iterator[Row]:
    code = Path(st.__file__).parents[1]
    demon, coherent = (timed_command(code, "train", str(problem))[1] for problem in (FILE, "coherent"))
    ratio = demon / coherent
    beside = f"`train coherent` {duration(coherent)}"
    yield Row("`train noisy_demon.toml`", duration(demon), beside, f"{ratio:.3g}×", f"≤ {_LONGER}×", ratio <= _LONGER)
