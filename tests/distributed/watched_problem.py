"""A simulator that notes which processes run it, and that waits for as long as a test holds its gate shut."""

import os
import time
from pathlib import Path

import numpy as np

import shortcut_train as st

NOTES = Path(os.environ["WATCHED_NOTES"])


class Watched:
    batches = 0

    def reset(self, controls, rng):
        (NOTES / f"{os.getpid()}.home").write_text(os.environ["HOME"])
        (NOTES / f"{os.getpid()}.grpc").write_text(os.environ.get("RAY_worker_num_grpc_internal_threads", ""))  # noqa: SIM112
        if len(controls) == 32:  # training, and three calls before it
            self.batches += 1
            if self.batches == 9:
                time.sleep(1.1)  # long enough for the trial to report
            while self.batches > 15 and (NOTES / "gate").exists():
                time.sleep(0.1)
        return np.zeros(len(controls))

    def step(self, state, controls, t, dt, rng):
        print("a simulator's own chatter")
        return state + controls[:, 0] * dt + 0.1 * rng.standard_normal(len(state)), controls[:, 0] ** 2 * dt

    def finish(self, state, controls, rng):
        return np.zeros(len(state)), state - controls[:, 0]


problem = st.SimulatorProblem(
    simulator=Watched(), duration=1, steps=3, controls={"u": st.Control(initial=0, final=1, bounds=(-5, 5))}
)
