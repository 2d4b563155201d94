"""How many of this machine's CPUs a run may use."""

import contextlib
import os
from collections.abc import Iterator
from numbers import Integral
from pathlib import Path, PurePosixPath

from shortcut_train.distributed.slurm.allocation import own_cpus
from shortcut_train.errors import InputError


def available_cpus() -> int:
    """The least of this process's CPU affinity, its control groups' quota and its share of a Slurm job."""
    affinity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [affinity or 1]
    if cpus := own_cpus():  # a site need not bind a job to its CPUs
        limits.append(cpus)
    if quota := cpu_quota():
        limits.append(quota)
    return min(limits)


def checked_cpus(cpus: object) -> int | None:
    """Validate the user's limit on CPUs, which is None if there is no limit."""
    if cpus is None:
        return None
    if isinstance(cpus, bool) or not isinstance(cpus, Integral) or int(cpus) < 1:
        raise InputError(f"cpus is {cpus!r:.40}. Give a whole number, 1 or more.")
    if int(cpus) > available_cpus():
        raise InputError(f"cpus is {cpus}, but this machine has {available_cpus()} for this command. Give no more.")
    return int(cpus)


def cpu_quota(membership: Path = Path("/proc/self/cgroup"), mounts: Path = Path("/sys/fs/cgroup")) -> int | None:
    """The tightest quota of a container or a batch job, in whole CPUs."""
    quotas = []
    for group in _control_groups(membership, mounts):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # cgroup v2, and v1
            with contextlib.suppress(OSError, ValueError):  # with no quota, v2 says "max" and v1 says -1
                quota, period = (int(word) for name in files for word in (group / name).read_text().split())
                if quota > 0:
                    quotas.append(max(1, quota // period))
    return min(quotas, default=None)


def _control_groups(membership: Path, mounts: Path) -> Iterator[Path]:
    """This process's groups and all above them: a parent's quota binds too, and a container sees its own as the top."""
    yield mounts
    with contextlib.suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers:  # cgroup v2 has one hierarchy, at the top
                hierarchies = {""}
            elif "cpu" in controllers.split(","):
                hierarchies = {controllers, "cpu"}
            else:
                continue
            group = PurePosixPath(name.lstrip("/"))
            for hierarchy in hierarchies:
                for level in (group, *group.parents):
                    yield mounts / hierarchy / level
