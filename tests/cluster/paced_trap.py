"""A user's simulator, a particle in a dragged trap, whose pace the tests control from outside.

It dawdles while its host has a file ~/slow, so a fault always lands mid-sweep on a machine of any
speed. It also tallies its batches in ~/batches, which shows where episodes really ran.
"""

import time
from pathlib import Path

import numpy as np

import shortcut_train as st


class Trap:
    def reset(self, controls, rng):
        with (Path.home() / "batches").open("a") as tally:
            tally.write(".")
        if (Path.home() / "slow").exists():
            time.sleep(2)
        return rng.normal(controls[:, 0]), controls[:, 0]

    def step(self, state, controls, t, dt, rng):
        position, before = state
        centre = controls[:, 0]
        work = ((position - centre) ** 2 - (position - before) ** 2) / 2
        position = position + (centre - position) * dt + rng.normal(0, np.sqrt(2 * dt), len(position))
        return (position, centre), work


problem = st.SimulatorProblem(
    simulator=Trap(),
    duration=1.0,
    steps=4,
    controls={"centre": st.Control(initial=0, final=1, bounds=(-2, 2))},
)
