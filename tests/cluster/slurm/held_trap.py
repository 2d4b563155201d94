"""The dragged trap, whose trials of a duration above 1 dawdle while the file $HOLD exists.

Each batch leaves a line in ~/notes, which shows in which job and on which host it ran, and with how many threads.
"""

import os
import socket
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

import shortcut_train as st

STEPS = 4


class Trap:
    threads = None

    def reset(self, controls, rng):
        self.threads = self.threads or max(pool["num_threads"] for pool in threadpool_info())
        with (
            Path.home().joinpath("notes", f"{os.environ.get('SLURM_JOB_ID')}-{socket.gethostname()}").open("a") as file
        ):
            file.write(f"{socket.gethostname()} {self.threads} {os.environ['OMP_NUM_THREADS']}\n")
        return rng.normal(controls[:, 0]), controls[:, 0]

    def step(self, state, controls, t, dt, rng):
        # The probe, before learning, has batches of other sizes.
        if dt * STEPS > 1 and len(controls) == 32 and Path(os.environ.get("HOLD", "/nowhere")).exists():
            time.sleep(0.15)
        position, before = state
        centre = controls[:, 0]
        work = ((position - centre) ** 2 - (position - before) ** 2) / 2
        position = position + (centre - position) * dt + rng.normal(0, np.sqrt(2 * dt), len(position))
        return (position, centre), work


problem = st.SimulatorProblem(
    simulator=Trap(),
    duration=1.0,
    steps=STEPS,
    controls={"centre": st.Control(initial=0, final=1, bounds=(-2, 2))},
)
