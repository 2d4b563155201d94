"""Drag a trap for the least work, measuring the particle before each step. Train it with --recipe feedback."""

import shortcut_train as st
from shortcut_train.examples.trap import Trap  # `shortcut-train example trap` prints it


class WatchedTrap(Trap):
    def observe(self, state, rng):
        position, _ = state
        return position[:, None]


problem = st.SimulatorProblem(
    simulator=WatchedTrap(), duration=5, steps=20, controls={"centre": st.Control(initial=0, final=2, bounds=(-10, 10))}
)
