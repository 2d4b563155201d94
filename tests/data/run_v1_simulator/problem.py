"""x drifts at the speed u, with noise, at the cost u² dt. Its mean must end at 2, which costs at least 4/duration."""

import numpy as np

import shortcut_train as st


class Drift:
    def reset(self, controls, rng):
        return np.zeros(len(controls))

    def step(self, x, controls, t, dt, rng):
        u = controls[:, 0]
        return x + u * dt + 0.3 * np.sqrt(dt) * rng.standard_normal(len(x)), u**2 * dt

    def finish(self, x, controls, rng):
        return np.zeros(len(x)), x - 2


controls = {"u": st.Control(initial=0, final=0, bounds=(-10, 10))}
problem = st.SimulatorProblem(simulator=Drift(), duration=1.0, steps=10, controls=controls)
