"""Antithetic sampling with common random numbers.

A group is four episodes with the exploration noise +ξ₁, −ξ₁, +ξ₂, −ξ₂, and the same random numbers of the simulator.
Within a pair, the difference of the costs shows the slope. Between the pairs, it shows the curvature. A simulator
draws for a whole call at once, so a group is the same row of four successive calls.
"""

import numpy as np

from shortcut_train.physics.arrays import Array
from shortcut_train.physics.control.environment import Environment
from shortcut_train.policy.adaptive.modes import Modes
from shortcut_train.policy.rollouts import NOISE_STREAM, SIMULATOR_STREAM, Request, Rollouts, Trajectories

GROUP = 4
_KEPT_BY_MALLOC = 30 * 2**20  # bytes


class AntitheticRollouts(Rollouts):
    """The policy's snapshot is its mean protocol, and the sizes of `Modes.deviations` in widths of the bounds."""

    def __init__(self, environment: Environment, call: int) -> None:
        """`call` is the number of episodes that the simulator gets at a time."""
        super().__init__(environment)
        self.block = call
        self._modes = Modes(environment.space.steps.rows)
        self._widths = self._for_each_episode(environment.exploration.widths)
        # glibc's malloc gives freed blocks back to the system unless a larger one has been freed before. Without this
        # one, the page faults of each update's arrays take a sixth of the time of cheap episodes.
        np.empty(_KEPT_BY_MALLOC, dtype=np.uint8)

    def _for_each_episode(self, values: Array) -> Array:
        """Laid out as the deviations are: NumPy broadcasts slowly along a last axis as short as the controls'."""
        return np.broadcast_to(values, self.shape)[:, None].repeat(self.block, axis=1).swapaxes(0, 1)

    def _run(self, request: Request, first: int, last: int, rng: np.random.Generator) -> Trajectories:
        mean, root, fine = request.policy
        space = self.environment.space
        mean = self._for_each_episode(mean)
        parts: list[Trajectories] = []
        for call in range(first // self.block, last // self.block):
            sign = -1 if call % 2 else 1
            if sign > 0 or not parts:
                seed = [request.seed, NOISE_STREAM, request.update, call // 2]
                noise = self.environment.exploration.noise(seed, (self.block, self.shape[1], self._modes.count))
                deviations = self._modes.deviations(noise, root, float(fine))
                deviations *= self._widths
            common = np.random.default_rng([request.seed, SIMULATOR_STREAM, request.update, call // GROUP])
            end = self.environment.run(space.project(mean + deviations if sign > 0 else mean - deviations), common)
            parts.append(
                Trajectories.of(
                    noise if sign > 0 else -noise, noise[..., :0], end.cost[:, None], np.zeros(self.block), end
                )
            )
        return Trajectories.join(parts)


def group_means(values: Array, call: int) -> Array:
    """For each episode, the mean of `values` (episodes, ...) over its group."""
    grouped = values.reshape(len(values) // (GROUP * call), GROUP, call, *values.shape[1:])
    # In two halves, so that four equal numbers give that very number and leave no advantage.
    means = ((grouped[:, 0] + grouped[:, 1]) + (grouped[:, 2] + grouped[:, 3])) / GROUP
    return np.repeat(means[:, None], GROUP, axis=1).reshape(values.shape)
