import os
import subprocess

import pytest

from tests.commands import COMMAND

# Each process that runs the simulator notes how many threads gRPC's pool has there.
COUNTING = """
import os
from pathlib import Path

import shortcut_train as st


class Counting:
    def reset(self, controls, rng):
        names = [file.read_text().strip() for file in Path("/proc/self/task").glob("*/comm")]
        note = Path(os.environ["NOTES"], f"{os.getpid()}.threads")
        note.write_text(f"{os.cpu_count()} {names.count('event_engine')}")
        return controls

    def step(self, state, controls, t, dt, rng):
        return state, controls[:, 0] ** 2


controls = {"u": st.Control(initial=0, final=1, bounds=(-5, 5))}
problem = st.SimulatorProblem(simulator=Counting(), duration=1, steps=2, controls=controls)
"""
ON_128_CORES = """
    echo 0-127 > cores
    for file in possible online; do mount --bind cores /sys/devices/system/cpu/$file || exit; done
    "$@" sweep counting.py --episodes 1024 --local
"""


@pytest.mark.long
@pytest.mark.skipif(os.geteuid() != 0, reason="showing other cores needs root")
def test_a_workers_threads_do_not_grow_with_the_cores_of_its_node(tmp_path):
    (tmp_path / "counting.py").write_text(COUNTING)
    command = ["unshare", "--mount", "bash", "-c", ON_128_CORES, "bash", *COMMAND]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"NOTES": str(tmp_path)}, check=True, timeout=900)
    cores, threads = max(tuple(map(int, note.read_text().split())) for note in tmp_path.glob("*.threads"))
    assert cores == 128 and 0 < threads < 16  # left alone, the pool starts with 16
