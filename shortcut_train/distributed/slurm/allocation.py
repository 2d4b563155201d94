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


@dataclass(frozen=True)
class JobNode:
    """A node of the job. Two components of a heterogeneous job may each have a share of one machine."""

    name: str
    component: int | None = None  # None unless the job is heterogeneous


def job_id() -> str | None:
    return os.environ.get(JOB_ID) or None


def in_step() -> bool:
    """Whether `srun` started this command. It is then one task, and the rest of the job may be other tasks'."""
    if not _has_step_variables():
        return False
    if os.environ.get("SLURM_GTIDS") != "0":
        return True
    # A step's first task, alone on its node, has the same variables as a batch script that inherited them.
    try:
        steps = ask_slurm("squeue", "--steps", f"--jobs={job_id()}", "--noheader", "--format=%i").split()
    except RunError:
        return True  # which takes no CPUs that may be another task's
    return any(step.endswith(f".{_number('SLURM_STEP_ID')}") for step in steps)


def own_cpus() -> int | None:
    """How many CPUs this command may use on this machine.

    It is None outside a job, and on a login node, where `salloc` may leave its shell.
    """
    cpus = _number("SLURM_CPUS_ON_NODE")
    if not (job_id() and os.environ.get("SLURMD_NODENAME") and cpus):
        return None
    return max(1, cpus // _tasks_on_this_node())


def own_share() -> Share | None:
    """The CPUs of `own_cpus`, with the memory that goes with them."""
    cpus = own_cpus()
    if cpus is None:
        return None
    (whole,) = _shares([int(os.environ["SLURM_CPUS_ON_NODE"])], component=None)
    return Share(cpus, None if whole.megabytes is None else whole.megabytes // _tasks_on_this_node())


def other_shares() -> dict[JobNode, Share]:
    """What the job has besides `own_share`."""
    components = _components()
    # A batch script runs in the first component.
    here = JobNode(os.environ["SLURMD_NODENAME"], components[0]) if own_cpus() else None
    if components == [None] and len(_counts("SLURM_JOB_CPUS_PER_NODE")) <= (1 if here else 0):
        return {}
    shares = {node: share for component in components for node, share in _nodes_of(component).items()}
    return {node: share for node, share in shares.items() if node != here}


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


def _components() -> list[int | None]:
    """The numbers of a heterogeneous job's components, or [None] for any other job."""
    # A job that was submitted from a heterogeneous one inherits its variables, but has another id.
    if os.environ.get(_variable(JOB_ID, 0)) != job_id():
        return [None]
    return list(range(_number("SLURM_HET_SIZE") or 1))


def _variable(name: str, component: int | None) -> str:
    return name if component is None else f"{name}_HET_GROUP_{component}"


def _nodes_of(component: int | None) -> dict[JobNode, Share]:
    list_variable = _variable("SLURM_JOB_NODELIST", component)
    cpus_variable = _variable("SLURM_JOB_CPUS_PER_NODE", component)
    names = ask_slurm("scontrol", "show", "hostnames", os.environ.get(list_variable, "")).split()
    cpus = _counts(cpus_variable)
    if len(names) != len(cpus):
        raise RunError(
            f"{list_variable} names {len(names)} nodes, but {cpus_variable} describes {len(cpus)}. "
            f"Leave both as Slurm sets them. {USE_ONE_NODE}"
        )
    return {JobNode(name, component): share for name, share in zip(names, _shares(cpus, component), strict=True)}


def _shares(cpus: list[int], component: int | None) -> list[Share]:
    """The job's share of each node, given its CPUs there."""
    per_node = _number(_variable("SLURM_MEM_PER_NODE", component)) or 0
    per_cpu = _number(_variable("SLURM_MEM_PER_CPU", component)) or 0
    if per_node and per_cpu:
        # Slurm sets only one of them. The other was inherited from the job in which `sbatch` was typed.
        description = _describe_job(component)
        if "MinMemoryCPU=" in description:
            per_node = 0
        elif "MinMemoryNode=" in description:
            per_cpu = 0
    # If Slurm does not say which, the larger counts: a guess must not refuse a job or leave CPUs idle.
    return [Share(count, max(per_node, count * per_cpu) or None) for count in cpus]


def _describe_job(component: int | None) -> str:
    """Slurm's record of the job or of one component, or nothing if Slurm does not answer."""
    job = f"{job_id()}" if component is None else f"{job_id()}+{component}"
    try:
        return ask_slurm("scontrol", "show", "job", job)
    except RunError:
        return ""


def _has_step_variables() -> bool:
    """Whether the variables describe a step in which this command could be a task.

    A job that was submitted from within a step inherits that step's variables. Slurm sets SLURM_TASKS_PER_NODE and
    SLURM_GTIDS, which lists this node's tasks, anew for a batch script. So they seldom agree with an inherited step.
    """
    step = _number("SLURM_STEP_ID")
    if step is None or step >= _FIRST_SPECIAL_STEP:
        return False
    if _counts("SLURM_STEP_TASKS_PER_NODE") != _counts("SLURM_TASKS_PER_NODE"):
        return False
    task_ids = os.environ.get("SLURM_GTIDS")
    return task_ids is None or len(task_ids.split(",")) == _step_tasks_here()


def _step_tasks_here() -> int:
    tasks = _counts("SLURM_STEP_TASKS_PER_NODE")
    node = _number("SLURM_NODEID") or 0
    return max(1, tasks[node]) if node < len(tasks) else 1


def _tasks_on_this_node() -> int:
    return _step_tasks_here() if _has_step_variables() else 1


def _number(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else None


def _counts(variable: str) -> list[int]:
    """Read a variable that has a number for each node. Slurm writes 32, 32, 32, 16 as "32(x3),16"."""
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get(variable, ""))
    return [int(count) for count, repeats in groups for _ in range(int(repeats or 1))]
