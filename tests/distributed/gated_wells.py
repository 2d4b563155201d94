"""A simulator without noise that has many minima. It notes who runs it, and waits while a test holds its gate shut.

The notes and the gate are in the folder WATCHED_NOTES, or else in the home folder.
"""

import os
import time
from pathlib import Path

import numpy as np

import shortcut_train as st

NOTES = Path(os.environ.get("WATCHED_NOTES") or Path.home())
CALLS_BEFORE_THE_GATE = 150


class Wells:
    calls = 0

    def reset(self, controls, rng):
        Wells.calls += 1
        if Wells.calls > CALLS_BEFORE_THE_GATE and not (NOTES / f"{os.getpid()}.solves").exists():
            (NOTES / f"{os.getpid()}.solves").touch()
        if Wells.calls > CALLS_BEFORE_THE_GATE and (NOTES / "slow").exists():
            time.sleep(0.05)
        return np.zeros(len(controls))

    def step(self, state, controls, t, dt, rng):
        speed = controls[:, 0]
        return state + speed * dt, (0.1 * speed**2 + np.cos(3 * speed + 2 * t)) * dt

    def finish(self, state, controls, rng):
        return np.zeros(len(state)), state - controls[:, 0]


problem = st.SimulatorProblem(
    simulator=Wells(),
    deterministic=True,
    duration=1,
    steps=4,
    controls={"u": st.Control(initial=0, final=1, bounds=(-5, 5))},
)
