"""Features of the time, (steps, features), from which an open-loop policy builds its protocol."""

import functools

import numpy as np

from shortcut_train.physics.arrays import Array


def hats(steps: int) -> Array:
    """Hat functions from the whole duration down to a single step, each a little lower than the wider ones.

    Wide hats move the protocol quickly and average the gradient's noise; narrow ones let it jump.
    """
    times, knots, levels = np.linspace(0, 1, steps), 2, []
    finest = steps if steps <= 1000 else 122  # the table grows as the square
    while True:
        knots = min(knots, finest)
        levels.append(np.maximum(1 - np.abs(times[:, None] * (knots - 1) - np.arange(knots)), 0) * (2 / knots) ** 0.3)
        if knots == finest:
            return np.hstack(levels)
        knots = 3 * knots - 1


@functools.lru_cache(maxsize=4)
def cosines(steps: int, decay: int) -> Array:
    """As many orthogonal cosines as steps, with heights that fall as this power of their frequency.

    A stochastic simulator's policy is built from these, and explores along them. Noise that is independent from step
    to step would spread each episode's evidence over every wiggle, where the cost lies mostly in the slow shape.
    """
    modes = np.arange(steps)
    return np.cos(np.pi * (modes[:, None] + 0.5) * modes / steps) / (1 + modes) ** decay
