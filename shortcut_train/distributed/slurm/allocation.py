"""The CPUs and memory that Slurm has given this command, read from its environment variables."""

import os
import re
import shutil
import subprocess
from dataclasses import dataclass

from shortcut_train.errors import RunError

JOB_ID = "SLURM_JOB_ID"
_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # Slurm's ids for a batch script and for the shell of `salloc` lie above this
USE_ONE_NODE = "With --local, the command uses this machine alone."


@dataclass(frozen=True)
class Share:
    """What the job has on one node."""

    cpus: int
    megabytes: int | None  # None if the job has all of the node's memory, or the site allocates none


def job_id() -> str | None:
    return os.environ.get(JOB_ID) or None


def in_step() -> bool:
    """Whether `srun` started this command. It is then one task, and the rest of the job may be other tasks'."""
    step = _number("SLURM_STEP_ID")
    # A job that was submitted from within a step inherits that step's variables. Only `srun` makes these two agree.
    inherited = _counts("SLURM_STEP_TASKS_PER_NODE") != _counts("SLURM_TASKS_PER_NODE")
    return step is not None and step < _FIRST_SPECIAL_STEP and not inherited


def own_share() -> Share | None:
    """What this command may use on this machine.

    It is None outside a job, and on a login node, where `salloc` may leave its shell.
    """
    cpus = _number("SLURM_CPUS_ON_NODE")
    if not (job_id() and os.environ.get("SLURMD_NODENAME") and cpus):
        return None
    whole = _share(cpus)
    tasks = _tasks_on_this_node()
    megabytes = None if whole.megabytes is None else whole.megabytes // tasks
    return Share(max(1, whole.cpus // tasks), megabytes)


def other_shares() -> dict[str, Share]:
    """What this command may use on other machines, by Slurm's names for them."""
    if not job_id() or in_step():
        return {}
    cpus = _counts("SLURM_JOB_CPUS_PER_NODE")
    nodes_here = 0 if own_share() is None else 1
    if len(cpus) <= nodes_here:
        return {}
    names = ask_slurm("scontrol", "show", "hostnames", os.environ.get("SLURM_JOB_NODELIST", "")).split()
    if len(names) != len(cpus):
        raise RunError(
            f"SLURM_JOB_NODELIST names {len(names)} nodes, but SLURM_JOB_CPUS_PER_NODE describes {len(cpus)}. "
            f"Leave both as Slurm sets them. {USE_ONE_NODE}"
        )
    here = os.environ.get("SLURMD_NODENAME") if own_share() else None
    return {name: _share(count) for name, count in zip(names, cpus, strict=True) if name != here}


def program(name: str) -> str:
    """The path of one of Slurm's programs."""
    if path := shutil.which(name):
        return path
    raise RunError(f"This is Slurm job {job_id()}, but Slurm's `{name}` is not on the PATH. {USE_ONE_NODE}")


def ask_slurm(name: str, *arguments: str) -> str:
    """Run one of Slurm's programs, and return its output."""
    # These variables hold a user's own filters and formats.
    environment = {key: value for key, value in os.environ.items() if not key.startswith("SQUEUE_")}
    try:
        done = subprocess.run([program(name), *arguments], env=environment, capture_output=True, text=True, timeout=120)
    except subprocess.TimeoutExpired:
        raise RunError(f"Slurm's `{name}` did not answer. Try again later.") from None
    if done.returncode:
        raise RunError(f"Slurm's `{name}` failed: {done.stderr.strip().rstrip('.')}. {USE_ONE_NODE}")
    return done.stdout


def _share(cpus: int) -> Share:
    """The job's share of a node on which it has so many CPUs."""
    if megabytes := _number("SLURM_MEM_PER_NODE"):
        return Share(cpus, megabytes)
    megabytes_per_cpu = _number("SLURM_MEM_PER_CPU") or 0
    return Share(cpus, cpus * megabytes_per_cpu or None)


def _tasks_on_this_node() -> int:
    tasks = _counts("SLURM_STEP_TASKS_PER_NODE") if in_step() else []
    node = _number("SLURM_NODEID") or 0
    return max(1, tasks[node]) if node < len(tasks) else 1


def _number(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else None


def _counts(variable: str) -> list[int]:
    """Read a variable that has a number for each node. Slurm writes 32, 32, 32, 16 as "32(x3),16"."""
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get(variable, ""))
    return [int(count) for count, repeats in groups for _ in range(int(repeats or 1))]
