"""The shapes in time along which the policy explores."""

import numpy as np

from shortcut_train.physics.arrays import Array

_BROAD_COSINES = 12
_MOST_COSINES = 256


class Modes:
    """The shapes, which are the same for each control. The broad come first, and together have a mean square of 1.

    Broad: slow cosines, a ramp, and a spike at each end, where least-work protocols jump or kick. Their whole
    covariance is learned. Fine: the remaining cosines, which share one size. Each direction that is explored takes
    its share of the episodes' evidence, so these stay faint unless they pay.
    """

    def __init__(self, steps: int) -> None:
        times = (np.arange(steps) + 0.5) / steps
        frequencies = np.arange(min(steps, _MOST_COSINES))
        shapes = np.cos(np.pi * times[:, None] * frequencies) / np.sqrt(1 + frequencies)
        self.broad = min(steps, _BROAD_COSINES + 3)
        if steps > self.broad:  # else the cosines alone make every protocol
            ends = np.zeros((steps, 2))
            ends[0, 0] = ends[-1, 1] = 1
            shapes = np.column_stack([2 * times - 1, ends, shapes])
        self.shapes: Array = shapes / np.sqrt(np.sum(shapes[:, : self.broad] ** 2) / steps)  # (steps, modes)
        self.count = shapes.shape[1]

    def deviations(self, noise: Array, root: Array, fine: float) -> Array:
        """From standard normal numbers (episodes, controls, modes) to (episodes, steps, controls).

        `root` is a square root of the broad modes' covariance, all controls together. `fine` is the others' size.
        """
        episodes, controls, _ = noise.shape
        heights = np.multiply(fine, noise, dtype=float)
        broad = noise[..., : self.broad].reshape(episodes, -1) @ root.T
        heights[..., : self.broad] = broad.reshape(episodes, controls, -1)
        # Each step's controls lie together in memory, as the simulator takes them.
        by_step = self.shapes @ heights.reshape(-1, self.count).T
        return by_step.reshape(-1, episodes, controls).swapaxes(0, 1)
