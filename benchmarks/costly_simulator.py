"""The dragged trap with a cloud of particles in each episode, so that the simulator is the expensive part."""

import numpy as np

import shortcut_train as st


class Cloud:
    def reset(self, controls, rng):
        return controls + rng.standard_normal((len(controls), 2000)), controls

    def step(self, state, controls, t, dt, rng):
        x, before = state
        work = np.mean((x - controls) ** 2 - (x - before) ** 2, axis=1) / 2
        kept = np.exp(-dt)
        return (controls + kept * (x - controls) + np.sqrt(1 - kept**2) * rng.standard_normal(x.shape), controls), work


problem = st.SimulatorProblem(
    simulator=Cloud(), duration=1.0, controls={"centre": st.Control(initial=0, final=5, bounds=(-20, 20))}
)
