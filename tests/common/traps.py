"""Simulators of an overdamped bead in a harmonic trap whose centre is the control. The cost is the work.

Each step is exact, so they must agree with the linear `langevin` model of the same trap.
"""

import numpy as np

STIFFNESS = 9  # in k_B T over the squared unit of the control


class MeanInTrap:
    """The bead's mean position. With a `goal`, it must end there."""

    def __init__(self, kT, tau, size, detuning=0.0, goal=None, knob=0.0):
        self.stiffness = STIFFNESS * kT / size**2
        self.spread = size / STIFFNESS**0.5
        self.rate = (1 + knob / (1 + knob**2)) / (1 + detuning**2) / tau
        self.goal = goal

    def noise(self, episodes, rng):
        return np.zeros(episodes)

    def reset(self, controls, rng):
        centre = controls[:, 0]
        return centre + self.spread * self.noise(len(centre), rng), centre

    def step(self, state, controls, t, dt, rng):
        position, _ = state
        centre = controls[:, 0]
        decay = np.exp(-self.rate * dt)
        kick = self.spread * np.sqrt(1 - decay**2) * self.noise(len(centre), rng)
        moved = centre + decay * (position - centre) + kick
        return (moved, centre), self.work_of_jump(state, centre)

    def finish(self, state, controls, rng):
        position, _ = state
        residual = None if self.goal is None else position - self.goal
        return self.work_of_jump(state, controls[:, 0]), residual

    def work_of_jump(self, state, new_centre):
        position, centre = state
        return self.stiffness * ((position - new_centre) ** 2 - (position - centre) ** 2) / 2


class BeadInTrap(MeanInTrap):
    """One bead with its thermal noise."""

    def noise(self, episodes, rng):
        return rng.standard_normal(episodes)
