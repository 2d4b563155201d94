"""Waiting for a cluster's nodes and CPUs. A trial that finds too few would wait for ever."""

import time
from collections.abc import Callable
from pathlib import Path

import ray

from shortcut_train.distributed.cluster.cluster_file import HEADS_COPY, worker_wait
from shortcut_train.distributed.slurm.step import JOINING_SECONDS
from shortcut_train.errors import RunError


def wait_for_nodes(others: int, note: Callable[[str], None]) -> None:
    """Wait until a Slurm job's `others` nodes have joined Ray.

    If some never do, the sweep goes on without them: one faulty node among many is not worth another wait in the queue.
    """
    deadline = time.monotonic() + JOINING_SECONDS
    while (joined := len(ray.nodes()) - 1) < others and time.monotonic() < deadline:
        time.sleep(0.2)
    if not joined:
        raise RunError(
            f"No other node of the job joined Ray within {JOINING_SECONDS} s. The nodes must reach one another on all "
            "ports. tune/driver.log in the run folder has more."
        )
    if joined < others:
        note(
            f"Warning: {others - joined} of the job's nodes did not join Ray within {JOINING_SECONDS} s, and are idle."
        )


def wait_for_cpus(needed: int, note: Callable[[str], None], error: type[Exception]) -> None:
    """Wait until the cluster has the CPUs that one trial needs, and raise `error` if they do not come in time."""
    if _cpus() >= needed:
        return
    seconds = worker_wait(Path(HEADS_COPY).expanduser())
    deadline = time.monotonic() + seconds
    if needed == 1:
        need = "a CPU"
        remedy = "Add workers."
    else:
        need = f"{needed} CPUs, one for each actor"
        remedy = "Use fewer actors, or add workers."
    # The autoscaler adds nodes for a group that waits. Unlike `request_resources`, a group ends with this process
    # however that ends, so no rented machine is kept for a sweep that is gone.
    demand = ray.util.placement_group([{"CPU": 1.0}] * needed)
    try:
        while (cpus := _cpus()) < needed:
            shortage = f"Each trial needs {need}, and the cluster has {cpus}."
            if time.monotonic() > deadline:
                raise error(f"{shortage} {remedy}")
            note(f"{shortage} Waiting up to {seconds} s for workers.")
            time.sleep(1)
    finally:
        ray.util.remove_placement_group(demand)


def _cpus() -> int:
    return int(ray.cluster_resources().get("CPU", 0))
