"""Features of the time, (steps, features), from which an open-loop policy builds its protocol."""

import numpy as np

from shortcut_train.physics.arrays import Array


def hats(steps: int, fall: float = 0.3) -> Array:
    """Hat functions from the whole duration down to a single step, each a little lower than the wider ones.

    Wide hats move the protocol quickly and average the gradient's noise; narrow ones let it jump. A hat's height
    is its width to the power `fall`.
    """
    times = np.linspace(0, 1, steps)
    knots = 2
    levels = []
    finest = steps if steps <= 1000 else 122  # the table grows as the square
    while True:
        knots = min(knots, finest)
        distances = np.abs(times[:, None] * (knots - 1) - np.arange(knots))  # to each knot, in spacings of the knots
        height = (2 / knots) ** fall
        levels.append(np.maximum(1 - distances, 0) * height)
        if knots == finest:
            return np.hstack(levels)
        knots = 3 * knots - 1
