"""What a command shows while it refines."""

import contextlib
import os
import pty
import subprocess

import pytest

from tests import commands

pytestmark = pytest.mark.slow

SIMULATOR = """
import time
import numpy as np
import shortcut_train as st

class Sleepy:
    def reset(self, controls, rng):
        time.sleep(0.15)
        return np.zeros(len(controls))

    def step(self, x, controls, t, dt, rng):
        return x + controls[:, 0] * dt, (1 + t) * controls[:, 0] ** 2 * dt

    def finish(self, x, controls, rng):
        return np.zeros(len(x)), x - 2

controls = {"u": st.Control(initial=0, final=0, bounds=(-10, 10))}
problem = st.SimulatorProblem(simulator=Sleepy(), duration=1.0, steps=3, controls=controls, deterministic=True)
"""


@pytest.fixture
def arguments(tmp_path):
    (tmp_path / "sleepy.py").write_text(SIMULATOR)
    return [str(tmp_path / "sleepy.py"), "--episodes", "0", "--out", str(tmp_path / "run")]


def test_a_log_shows_what_a_trial_under_ray_is_refining(arguments):
    done = commands.run("sweep", *arguments, "--local")
    assert "0_seed=0: best objective " in done.stderr and "best objective" not in done.stdout


def test_a_terminal_shows_what_a_trial_is_refining(arguments):
    (screen, terminal), shown = pty.openpty(), b""
    command, environment = [*commands.COMMAND, "train", *arguments], os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=terminal, env=environment) as process:
        os.close(terminal)
        with contextlib.suppress(OSError):  # which is how Linux tells that the terminal has closed
            while more := os.read(screen, 4096):
                shown += more
    os.close(screen)
    assert process.returncode == 0 and b"0_seed=0: best objective " in shown and b" starts, " in shown
