"""Keeping within a job's memory. Ray sees only the whole node's, and Slurm kills without a word to the process."""

import contextlib
import math
import re
import socket
import time
from pathlib import Path

import psutil

from shortcut_train.distributed.slurm.allocation import Share

# Megabytes that cannot be paged out, measured on a qubit's sweep and rounded up. A larger problem takes more.
_HEAD = 800  # the command, the driver, and Ray's services with its dashboard
_OTHER_NODE = 300
_LEARNER = 300
_ACTOR = 100
_NEARLY_FULL = 0.95
_CHECK_SECONDS = 2.0
MORE_MEMORY = "Ask Slurm for more, with --mem or --mem-per-cpu."


def megabytes_needed(cpus: int, actors: int, *, head: bool) -> int:
    """The memory that a node needs to run trials of `actors` rollout actors each on this many CPUs."""
    megabytes = _HEAD if head else _OTHER_NODE
    learners = math.ceil(cpus / max(1, actors))
    megabytes += learners * _LEARNER
    if actors:
        megabytes += cpus * _ACTOR
    return megabytes


def cpus_within_memory(share: Share, actors: int, *, head: bool) -> int:
    """How many of a node's CPUs its memory can keep busy."""
    if share.megabytes is None:
        return share.cpus
    return sum(megabytes_needed(cpus, actors, head=head) <= share.megabytes for cpus in range(1, share.cpus + 1))


class MemoryWatch:
    """Compares the memory of this process and its descendants with the job's, on this node."""

    def __init__(self, megabytes: int | None) -> None:
        self._megabytes = megabytes
        self._kills = out_of_memory_kills()
        self._checked = -math.inf

    def warnings(self, *, now: bool = False) -> list[str]:
        """Warn if memory has run out, or nearly. Unless asked to look `now`, this looks only every few seconds."""
        if not now and time.monotonic() - self._checked < _CHECK_SECONDS:
            return []
        self._checked = time.monotonic()
        host = socket.gethostname()
        if out_of_memory_kills() > self._kills:
            return [f"Warning: the job ran out of memory on {host}, and a process was killed. {MORE_MEMORY}"]
        if self._megabytes and uses_more_than(_NEARLY_FULL * self._megabytes):
            return [
                f"Warning: the job is running out of memory on {host}, where it has {self._megabytes} MB, "
                f"so Slurm may kill it. {MORE_MEMORY}"
            ]
        return []


def uses_more_than(megabytes: float) -> bool:
    """Whether this process and its descendants together use more memory than this.

    The pages of libraries are not counted, since the system can read them again.
    """
    this = psutil.Process()
    family = [this, *this.children(recursive=True)]

    def exceeds(file: str, field: str) -> bool:
        return sum(_kilobytes(f"/proc/{process.pid}/{file}", field) for process in family) > 1024 * megabytes

    # The first count is quick, but counts twice what forked processes share. The second divides that among them.
    return exceeds("status", "RssAnon") and exceeds("smaps_rollup", "Pss_Anon|Pss")


def _kilobytes(file: str, field: str) -> int:
    """The number on the last line of `file` named `field`. Older kernels have `Pss`, but no `Pss_Anon` after it."""
    try:
        text = Path(file).read_text(errors="replace")
        return int(re.findall(rf"^(?:{field}):\s+(\d+)", text, re.MULTILINE)[-1])
    except (OSError, IndexError):  # the process has just ended
        return 0


def out_of_memory_kills(membership: Path = Path("/proc/self/cgroup"), mounts: Path = Path("/sys/fs/cgroup")) -> int:
    """How many processes of this control group the kernel has killed for memory. A step has a group of its own."""
    files = {"": "memory.events", "memory": "memory.oom_control"}  # cgroup v2, and v1
    kills = 0
    with contextlib.suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller not in files:
                continue
            file = mounts / controller / group.lstrip("/") / files[controller]
            if file.exists():
                kills += sum(map(int, re.findall(r"^oom_kill (\d+)", file.read_text(), re.MULTILINE)))
    return kills
