"""Machines that are shared, cluttered, short of memory, without file locks, or not Linux."""

import errno
import fcntl
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import shortcut_train as st
from shortcut_train.distributed.private_ray import make_scratch, private_environment
from shortcut_train.results.lock import hold
from tests import commands
from tests.commands import numbers
from tests.systems import Drift, simulated

REPOSITORY = Path(__file__).parents[2]
# As the installed command does, and unlike `python -m`, this leaves the working folder off the path.
COMMAND = [sys.executable, "-P", "-m", "shortcut_train"]

KILLED_ELSEWHERE = """
import errno, fcntl, os, pathlib, socket, sys
def flock(*arguments):
    raise OSError(errno.ENOSYS, "no locks")
fcntl.flock, socket.gethostname = flock, lambda: "node17"
from shortcut_train.results.lock import hold
with hold(pathlib.Path(sys.argv[1])):
    print(os.getpid(), flush=True)
    os._exit(0)
"""

SCRIPT = """
import json, os, sys, tempfile
import numpy as np
import shortcut_train as st

class Mine:
    def reset(self, controls, rng):
        import ray
        assert ray.cluster_resources()["CPU"] == 1
        assert tempfile.gettempdir() == os.environ["EXPECTED_TMPDIR"] and "PYTHONSAFEPATH" not in os.environ

    def step(self, state, controls, t, dt, rng):
        import own_module
        return None, np.full(len(controls), dt * own_module.COST * float(open("in_working_folder").read()))

problem = st.SimulatorProblem(
    simulator=Mine(), duration=1, steps=2, controls={"u": st.Control(initial=0, final=1, bounds=(-2, 2))}
)
print(json.dumps(st.sweep(problem, episodes=128, batch=64, cpus=1, local=True).to_pylist()))
"""

RESTARTED_ACTOR = """
import os, sys, time
import ray
from ray._common.utils import get_system_memory
from ray._private.utils import get_used_memory
from shortcut_train.distributed.deaths import cause_of_death

os.environ["RAY_memory_usage_threshold"] = str(min(0.9, (get_used_memory() + 1.5e9) / get_system_memory()))
ray.init(address="local", num_cpus=1, include_dashboard=False, _temp_dir=sys.argv[1], object_store_memory=2**27)

@ray.remote(max_restarts=-1, max_task_retries=1)
class Hog:
    def grow(self):
        kept = []
        for _ in range(30):
            kept.append(b"1" * 200_000_000)
            time.sleep(0.1)

hog = Hog.remote()
try:
    ray.get(hog.grow.remote())
except ray.exceptions.RayError as error:
    print(cause_of_death(str(error)))
"""


def clutter(folder):
    """Files that stop whichever process imports them."""
    for name in ("qutip.py", "torch.py", "ray.py", "selectors.py", "shortcut_train/__init__.py"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"raise SystemExit('the stray {name} was imported')")
    return folder


def test_windows_is_refused_before_anything_is_made(tmp_path, monkeypatch):
    monkeypatch.setattr("shortcut_train.distributed.cluster.place.sys", type("sys", (), {"platform": "win32"}))
    with pytest.raises(st.InputError, match=r"WSL.*`train`"):
        st.sweep(out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_only_the_tested_series_of_ray_is_admitted():
    needs = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]["dependencies"]
    (admitted,) = [need.specifier for need in map(Requirement, needs) if need.name == "ray"]
    major, minor = map(
        int, re.search(r"^ray==(\d+)\.(\d+)", (REPOSITORY / "constraints.txt").read_text(), re.M).groups()
    )
    assert [f"{major}.{minor + step}.0" in admitted for step in (-1, 0, 1)] == [False, True, False]


def test_without_flock_a_killed_writer_on_another_host_is_named_with_the_way_out(tmp_path, monkeypatch):
    def flock(*arguments):
        raise OSError(errno.ENOSYS, "no locks")

    pid = subprocess.run([sys.executable, "-c", KILLED_ELSEWHERE, tmp_path], capture_output=True, text=True).stdout
    monkeypatch.setattr(fcntl, "flock", flock)
    with pytest.raises(st.InputError, match=f"process {int(pid)} on node17") as refusal, hold(tmp_path):
        pass
    Path(re.search(r"delete (\S+)", str(refusal.value))[1]).unlink()
    with hold(tmp_path):
        assert socket.gethostname() in (tmp_path / ".lock").read_text()


def test_files_of_a_simulator_that_no_file_defines_are_refused_for_a_cluster(tmp_path):
    (tmp_path / "lab.yaml").write_text("{provider: {type: local, head_ip: 127.0.0.1}, auth: {ssh_user: me}}")
    problem = st.SimulatorProblem(**dict(simulated(Drift())) | {"files": ["table.csv"]})
    with pytest.raises(st.InputError, match="files go to a cluster only with a problem's file"):
        st.sweep(problem, cluster=tmp_path / "lab.yaml", out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_a_scripts_simulator_runs_on_one_cpu_in_a_cluttered_folder_with_a_long_tmpdir(tmp_path):
    working, temporary = clutter(tmp_path / "working"), tmp_path / ("t" * 100)
    temporary.mkdir()
    (working / "in_working_folder").write_text("2")
    (tmp_path / "own_module.py").write_text("COST = 3")
    (tmp_path / "ray.py").write_text("raise SystemExit('the ray.py beside the script was imported')")
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"TMPDIR": str(temporary), "EXPECTED_TMPDIR": str(temporary)}
    command = [sys.executable, tmp_path / "script.py"]
    done = subprocess.run(command, cwd=working, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    assert [row["objective"] for row in json.loads(done.stdout)] == pytest.approx([6]), done.stdout
    assert "Ray dashboard: " in done.stderr


@pytest.mark.long
def test_the_numba_example_of_the_docs_runs_on_actors_from_a_run_whose_originals_are_gone(tmp_path):
    page = (REPOSITORY / "docs/simulators.md").read_text()
    files = dict(re.findall(r"^`([\w.]+)` [^\n]*:\n\n```\w+\n(.*?)```", page, re.M | re.S))
    assert list(files) == ["dragged.py", "kernel.py", "force.csv"]
    project = clutter(tmp_path / "project")
    for name, text in files.items():
        (project / name).write_text(text)

    def run(*arguments, cwd):
        done = subprocess.run([*COMMAND, *arguments, "--json"], cwd=cwd, capture_output=True, text=True, timeout=900)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    train, sweep = (line.split() for line in re.findall(r"^shortcut-train (.*)", page, re.M))
    alone, rows = run(*train, cwd=project), run(*sweep, "--local", "--cpus", "1", "--out", "../run", cwd=project)
    assert numbers(rows[0]) == numbers(alone) | {"duration": 1}
    # A sudden jump costs 2, and more time makes it cheaper.
    assert rows[1]["objective"] < rows[0]["objective"] < 1.8

    shutil.rmtree(project)
    moved = (tmp_path / "run").rename(tmp_path / "moved")
    next(moved.glob("trials/1_*/result.json")).unlink()
    # What a driver that was killed on another host leaves where there are no locks.
    marker = moved / "tune/ray/.lock"
    marker.write_text("4321\nnode17\n")
    with marker.open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        again = run("resume", moved, "--local", "--cpus", "1", cwd=tmp_path)
    assert list(map(numbers, again)) == list(map(numbers, rows))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Ray watches memory only on Linux")
def test_a_trial_that_ray_kills_for_memory_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_memory_usage_threshold", "0.001")
    done = commands.run("sweep", "--lambda-f", 1, "--local", "--cpus", 1, "--json", "--out", tmp_path, status=1)
    assert "this machine ran out of memory" in json.loads(done.stdout)[0]["message"]


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="Ray watches memory only on Linux")
def test_so_does_one_whose_rollout_actor_ray_kills_and_restarts():
    scratch = make_scratch()
    try:
        command = [sys.executable, "-c", RESTARTED_ACTOR, scratch]
        done = subprocess.run(command, env=private_environment(scratch), capture_output=True, text=True, timeout=900)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    assert "this machine ran out of memory" in done.stdout, done.stderr
