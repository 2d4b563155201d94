"""The driver's check that every node would run the same code as it does."""

import socket
from pathlib import Path
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from shortcut_train.distributed.cluster import installation
from shortcut_train.distributed.cluster.installation import Installation, this_installation
from shortcut_train.errors import RunError


def check_nodes() -> None:
    """Raise RunError if any node has other code than the driver.

    A command typed on a node may come from any checkout, and a node may have been joined by hand.
    """

    # Nested, so that it is sent whole, and runs even on a node that lacks this module.
    def describe(script: str) -> dict[str, Any]:
        names: dict[str, Any] = {"__name__": "builtins"}
        exec(script, names)
        return vars(names["this_installation"]())

    script = Path(installation.__file__).read_text(encoding="utf-8")
    task = ray.remote(num_cpus=0, max_retries=0)(describe)
    answers = {}
    for node in ray.nodes():
        if node["Alive"]:
            on_this_node = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
            answers[node["NodeManagerHostname"]] = task.options(scheduling_strategy=on_this_node).remote(script)
    here = this_installation()
    for host, answer in answers.items():
        try:
            there = Installation(**ray.get(answer))
        except ray.exceptions.RayTaskError:
            raise
        except ray.exceptions.RayError:
            continue  # the node has just died, and will run nothing
        if mismatch := here.mismatch(there, f"the driver on {socket.gethostname()}"):
            raise RunError(f"The node {host} {mismatch}. Install one version on all, as `ray up` does.")
