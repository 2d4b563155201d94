"""The Ray nodes that run on this machine, found without importing Ray or opening a connection."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path

import psutil

from shortcut_train.distributed.private_ray import SCRATCH
from shortcut_train.distributed.slurm.allocation import JOB_ID


@dataclass(frozen=True)
class LocalNode:
    address: str  # of its cluster, as HOST:PORT
    dashboard: str | None  # HOST:PORT, if this node is the head and has one
    lasting: bool  # made by `ray start`, and not some program's own Ray that will end with it
    job: str | None  # the Slurm job that it runs in


def ray_temp_folder() -> Path:
    """Where Ray keeps its state, by Ray's own rule."""
    system = os.environ.get("TMPDIR", "/tmp") if sys.platform == "linux" else "/tmp"
    return Path(os.environ.get("RAY_TMPDIR", system)) / "ray"


def local_nodes() -> list[LocalNode]:
    """This user's nodes. Another user's cluster has another token, and is not ours to fill."""
    nodes = []
    user = psutil.Process().username()
    for process in psutil.process_iter(["name"]):
        try:
            if process.info["name"] == "raylet" and process.username() == user:
                node = _node(process.cmdline(), process.environ())
                if node:
                    nodes.append(node)
        except psutil.Error:
            continue
    return nodes


def _node(command: list[str], environment: dict[str, str]) -> LocalNode | None:
    """Describe a node from its raylet's command line and environment."""
    flags = _flags(command)
    address = flags.get("--gcs-address")
    if not address:
        return None
    worker_flags = _flags(flags.get("--python_worker_command", "").split())
    dashboard = worker_flags.get("--webui", "")
    has_dashboard = "--head" in flags and ":" in dashboard
    # Only `ray start` leaves its address in a file; `ray.init()` does not. The file outlives a crash,
    # which is why a running process has to agree with it.
    folders = [ray_temp_folder(), Path(flags.get("--temp_dir", ray_temp_folder()))]
    lasting = SCRATCH not in environment and any(_announced_address(folder) == address for folder in folders)
    return LocalNode(address, dashboard if has_dashboard else None, lasting, environment.get(JOB_ID) or None)


def _flags(words: list[str]) -> dict[str, str]:
    """The value of each word of the form --name=value, by --name. A word without a value has ""."""
    flags = {}
    for word in words:
        name, _, value = word.partition("=")
        flags[name] = value
    return flags


def _announced_address(folder: Path) -> str | None:
    try:
        return (folder / "ray_current_cluster").read_text(encoding="utf-8").strip()
    except OSError:
        return None
