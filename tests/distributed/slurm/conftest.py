import os

import psutil
import pytest


@pytest.fixture
def job(monkeypatch, tmp_path):
    """Sets the variables of Slurm job 7 on a node of 64 CPUs. The cluster tests run real Slurm."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr("shortcut_train.distributed.cpus.cpu_quota", lambda: None)
    monkeypatch.setattr(psutil, "process_iter", lambda attributes: [])
    (programs := tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", str(programs))
    for name, script in {
        "scontrol": '[ $2 = job ] && { echo $JOB_RECORD; exit ${RECORD_FAILS:-0}; }; IFS=,; printf "%s\\n" $3',
        "squeue": "[ $1 = --steps ] && echo $STEPS || echo $QUEUE; exit ${QUEUE_FAILS:-0}",
        "srun": 'echo "$@" >> "$0.calls"; export -p >> "$0.calls"',
    }.items():
        (programs / name).write_text(f"#!/bin/sh\n{script}\n")
        (programs / name).chmod(0o755)

    def enter(**variables):
        usual = {"JOB_ID": 7, "JOB_NODELIST": "a", "JOB_CPUS_PER_NODE": 8, "CPUS_ON_NODE": 8}
        monkeypatch.setenv("SLURMD_NODENAME", "a")
        for name, value in (usual | variables).items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))

    return enter
