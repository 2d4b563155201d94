"""The gallery's watched trap: its optimum, and the exact mean work of a feedback rule."""

from collections.abc import Callable

import numpy as np

from shortcut_train.examples.gallery.watched_trap import WatchedTrap, problem

__all__ = ["OPTIMUM", "WatchedTrap", "excess", "mean_work", "problem"]

OPTIMUM = -1.669637  # by the Riccati recursion


def excess(work: float) -> float:
    return (work - OPTIMUM) / abs(OPTIMUM)


def mean_work(rule: Callable[[np.ndarray, float], np.ndarray], final: float = 2.0) -> float:
    """Of a rule from positions (points, 1) and the time to centres, by carrying the density along on a grid."""
    x, dt = np.arange(-12, final + 12, 0.1), problem.duration / problem.steps
    kept, density = np.exp(-dt), np.exp(-(x**2) / 2)
    density /= density.sum()
    work = -density @ x**2 / 2
    for step in range(problem.steps):
        centre = rule(x[:, None], step * dt)[:, 0]
        moves = np.exp(-((x - (centre + kept * (x - centre))[:, None]) ** 2) / (2 * (1 - kept**2)))
        # The particle relaxes in the trap, and what that takes from its energy was put in as work.
        work += density @ ((1 - kept**2) * ((x - centre) ** 2 - 1)) / 2
        density = density @ (moves / moves.sum(axis=1, keepdims=True))
    return float(work + density @ (x - final) ** 2 / 2)
