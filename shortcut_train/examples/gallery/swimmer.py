"""Take a trapped swimmer from rest to its active steady state in the time 0.44, and extract work on the way.

This restates a task of NESTbench25 (Whitelam, Casert, Engel and Tamblyn, arXiv:2506.15122). It is not their code.
"""

import numpy as np

import shortcut_train as st

LONGEST_MOVE = 0.005
POWERS = np.array([1, 2, 3])


def move(position, angle, stiffness, speed, duration, rng):
    moves = int(np.ceil(duration / LONGEST_MOVE))
    h = duration / moves
    kept = np.exp(-stiffness * h)
    for turn, east, north in rng.standard_normal((moves, 3, len(angle))):
        heading = np.exp(1j * (angle + np.sqrt(h / 2) * turn))
        noise = np.sqrt((1 - kept**2) / stiffness) * (east + 1j * north)
        position = kept * position + (1 - kept) / stiffness * speed * heading + noise
        angle = angle + np.sqrt(2 * h) * turn
    return position, angle


def moments(position):
    """r², r⁴ and r⁶, each over its size."""
    return np.abs(position[:, None]) ** (2 * POWERS) / [2, 5, 20]


class Swimmer:
    def __init__(self):
        rng, count = np.random.default_rng(0), 100_000
        self.target = moments(move(np.zeros(count), rng.uniform(0, 2 * np.pi, count), 4.0, 5.0, 2.0, rng)[0]).mean(
            axis=0
        )

    def reset(self, controls, rng):
        east, north = rng.standard_normal((2, len(controls))) / np.sqrt(controls[:, 0])
        return east + 1j * north, rng.uniform(0, 2 * np.pi, len(controls)), controls[:, 0]

    def step(self, state, controls, t, dt, rng):
        position, angle, before = state
        stiffness, speed = controls.T
        return (*move(position, angle, stiffness, speed, dt, rng), stiffness), (stiffness - before) * np.abs(
            position
        ) ** 2 / 2

    def finish(self, state, controls, rng):
        position, _, before = state
        return (controls[:, 0] - before) * np.abs(position) ** 2 / 2, moments(position) - self.target


problem = st.SimulatorProblem(
    simulator=Swimmer(),
    duration=0.44,
    steps=50,
    controls={
        "stiffness": st.Control(initial=4, final=4, bounds=(1, 7)),
        "speed": st.Control(initial=0, final=5, bounds=(0, 11)),
    },
)
